"""What SQP carries from one pass to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._problem import Point
from jqn._pytree import select, stored
from jqn.solvers.constrained.sequential.merit import Arc
from jqn.solvers.constrained.sequential.model import Model

# What the next pass does: try a point on the arc, measure the Hessian, or perturb x.
SEARCH, MEASURE, PERTURB = map(np.int32, range(3))
# A multiplier may at first be this many times what would balance the objective's scale.
FIRST_PENALTY = 100.0
# A distance beyond the size of x fades by this in each iteration, down to this part of the path.
_FADING, _LEAST_DISTANCE = 0.7, 1e-3


@stored
class SQPState(NamedTuple):
    columns: Array  # the transposed Jacobian at x
    multipliers: Array
    model: Model
    arc: Arc
    distance: Array  # that each variable has travelled, with any old excursion fading
    task: Array
    age: Array  # iterations since the Hessian was measured; -1 if it never was
    drift: Array  # how far x has moved since then, relative to its size
    is_consistent: Array  # The step meets the linearised constraints.
    is_newton_step: Array  # The step is as good as one from the true Hessian at x.
    is_trusted: Array  # It is also so short that the merit function cannot judge it.
    last_size: Array  # of the step, relative to that of x
    shortest: Array  # of the last few steps near a solution, in the same terms
    idle: Array  # steps since that last fell
    penalty: Array  # the limit on the multipliers, relative to the scales
    perturbations: Array

    @classmethod
    def initial(cls, start: Point, previous: "SQPState | None") -> "SQPState":
        x, multipliers = start.x, start.detail.multipliers
        zero, infinite = jnp.zeros((), np.int32), jnp.full_like(start.value, jnp.inf)
        learnt = multipliers, Model.initial(x), zero - 1
        if previous is not None:
            if previous.multipliers.shape != multipliers.shape:
                raise ValueError(
                    "warm_start comes from a problem with another number of constraints."
                )
            old = previous.multipliers, previous.model, jnp.where(previous.age < 0, -1, 1)
            old = jax.tree.map(lambda a, like: a.astype(like.dtype), old, learnt)
            is_sound = jnp.isfinite(jnp.sum(previous.multipliers) + jnp.sum(previous.model.hessian))
            learnt = select(is_sound, old, learnt)
        return cls(
            columns=jnp.zeros((x.size, multipliers.size), x.dtype),
            multipliers=learnt[0],
            model=learnt[1],
            arc=Arc.initial(x, multipliers),
            distance=jnp.zeros_like(x),
            task=zero + SEARCH,
            age=learnt[2],
            drift=infinite,
            is_consistent=zero == 0,
            is_newton_step=zero > 0,
            is_trusted=zero > 0,
            last_size=infinite,
            shortest=infinite,
            idle=zero,
            penalty=jnp.full_like(start.value, FIRST_PENALTY),
            perturbations=zero,
        )

    def after_move(self, old: Array, new: Array, path: Array | float, moved: Array) -> "SQPState":
        """Early steps may go far astray, which must not loosen the tolerances for ever."""
        least = jnp.maximum(jnp.minimum(abs(new), path), _LEAST_DISTANCE * path)
        faded = jnp.where(moved, _FADING * self.distance, self.distance)
        return self._replace(distance=jnp.maximum(faded, least) + abs(new - old))
