"""How far each variable has come, which is a length that no choice of unit or origin affects.

The magnitude of x is a good first guess at its length in most problems. At default tolerances, the
distances here correct that guess where they contradict it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import inf_norm
from jqn._problem import Box, Point
from jqn._pytree import stored
from jqn.solvers.constrained.constraints import Constraints

# A length stays between these multiples of the distance. The range is wide, so that a problem in
# ordinary units keeps its first guess.
_SHORTEST, _LONGEST = 0.01, 10.0
# x may pass near its start by chance, so a distance falls by no more than this in one iteration.
_MOST_FALL = 0.1
# A minimiser cuts each entry of the gradient to far less than this part of its largest.
_UNBALANCED = 0.1

Rmatvec = Callable[[Array], Array]  # It sums the constraints' gradients at the new point.


@stored
class Travel(NamedTuple):
    start: Array
    distance: Array  # from the start; 0 if nothing is known of the variable
    slopes: Array  # the largest that the objective has had
    effect: Array  # the most that one variable's move has changed the objective
    first_value: Array  # of the objective
    first_violations: Array

    @classmethod
    def unknown(cls, x: Any, multipliers: Any, scalar: Any) -> "Travel":
        """The arguments but x only give shapes. They may be NumPy's arrays, and of a batch."""
        zeros, zero = 0 * abs(x), 0 * scalar
        return cls(x, zeros, zeros, zero, zero + float("inf"), 0 * abs(multipliers))

    def begun_at(self, constraints: Constraints, point: Point) -> "Travel":
        violations = constraints.violations(point.detail.values)
        return self._replace(first_value=point.value, first_violations=violations)

    def to(self, point: Point) -> "Travel":
        moves, slopes = abs(point.x - self.start), jnp.maximum(self.slopes, abs(point.grad))
        # A slope that was all but infinite, as a root's is at 0, held for a very short way only.
        most = jnp.maximum(inf_norm(point.grad * moves), abs(point.value - self.first_value))
        new = self._replace(slopes=slopes, effect=jnp.minimum(inf_norm(slopes * moves), most))
        # A variable whose solution is its start has not shown that its unit is small.
        least = jnp.clip(new.equivalents, _MOST_FALL * self.distance, self.distance)
        return new._replace(distance=jnp.maximum(moves, least))

    @property
    def equivalents(self) -> Array:
        """How far each variable must move to have that effect; 0 if it has had no slope."""
        equivalents = self.effect / self.slopes
        return jnp.where(equivalents < jnp.inf, equivalents, 0)

    def only_if(self, is_wanted: Array | bool) -> "Travel":
        """Otherwise, one that corrects no length."""
        start, distance = (jnp.where(is_wanted, a, 0) for a in (self.start, self.distance))
        return self._replace(start=start, distance=distance)

    def toward_feasibility(self, constraints: Constraints, point: Point, rmatvec: Rmatvec) -> Array:
        """For a variable that has not moved: how far it would have to go to end the violation."""
        distance = _to_end_violation(constraints, point.detail.values, rmatvec)
        return jnp.where((point.x == self.start) & (distance < jnp.inf), distance, 0)

    def with_guesses_revised(
        self, constraints: Constraints, old: Point, new: Point, rmatvec: Rmatvec
    ) -> "Travel":
        """For a variable that has just left its start, with the constraints' slopes where it is.

        They may have been all but flat at the start, which made `toward_feasibility` far too long.
        """
        distance = _to_end_violation(constraints, old.detail.values, rmatvec)
        has_left = (old.x == self.start) & (new.x != self.start)
        is_shorter = has_left & (distance < self.distance)
        return self._replace(distance=jnp.where(is_shorter, distance, self.distance))

    def toward_stationarity(self, box: Box, point: Point) -> Array:
        """The `equivalents` of the variables whose gradient has not fallen.

        Otherwise one that has barely moved would get a short length, and its constraints huge
        weights. Those would hold it in a valley too narrow for the curvature check to see along.
        """
        residual = abs(box.reduced_gradient(point._replace(grad=point.detail.gradient)))
        return jnp.where(residual > _UNBALANCED * self.slopes, self.equivalents, 0)

    def limit(self, lengths: Array) -> Array:
        """These lengths, as far as the distances bear them out."""
        # Among many variables, some move very little by chance.
        longest = jnp.maximum(_LONGEST * self.distance, self.equivalents)
        limited = jnp.clip(lengths, _SHORTEST * self.distance, longest)
        # A length that is too long does more harm: a subproblem may then run away.
        is_too_long = (self.start != 0) & (_SHORTEST * lengths > abs(self.start))
        return jnp.where(
            self.distance > 0, limited, jnp.where(is_too_long, abs(self.start), lengths)
        )

    def of_moved(self, lengths: Array) -> Array:
        """With 0 for a variable that has stayed while others moved: its unit is still unknown."""
        return jnp.where((self.distance > 0) | (inf_norm(self.distance) == 0), lengths, 0)


def _to_end_violation(constraints: Constraints, values: Array, rmatvec: Rmatvec) -> Array:
    """How far each variable alone must move to end the violation in these values."""
    weights = jnp.where(constraints.violations(values) > 0, 1 / values, 0)
    return 1 / abs(rmatvec(weights))
