"""Units in which the entries of a quadratic program, and its solution, are all near 1.

The lengths of the variables bring the logarithms of the entries nearest to 0, as in Curtis and Reid
(1972). Unlike Ruiz's scaling, that does not depend on the units in which the program was written.
Huber's loss takes the place of their least squares, so that a few tiny entries have no say.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.dense import diagonal_of, matvec, row_norms
from jqn._linalg.vectors import inf_norm, total
from jqn._problem import Box
from jqn._pytree import stored
from jqn.solvers.constrained.quadratic.program import Program

# In each sweep, an entry counts as at most this many binary digits too small.
_HUBER = (256.0, 32.0, 16.0, 8.0, 4.0, 4.0, 4.0, 4.0)
# Many formats write 1e20 for infinity, and such a limit says nothing of the size of x.
_AS_GOOD_AS_INFINITE = 1e19


@stored
class Units(NamedTuple):
    """Each is a power of two, so that scaling rounds nothing."""

    lengths: Array  # of the variables
    rows: Array
    # The objective's unit is length times slope. That product could underflow, so is never formed.
    slopes: Array  # of the objective by each variable
    multipliers: Array
    is_void: Array  # for each row: it reads 0 ≤ d, which is true, and so it is left out

    @classmethod
    def of(cls, program: Program) -> "Units":
        P, q, C, d, _, _ = program
        present, roots = jnp.where(d[:, None] < jnp.inf, C, 0), jnp.sqrt(abs(diagonal_of(P)))
        lengths = relative_lengths(jnp.concatenate([present, q[None], roots[None]]))
        rows = matvec(abs(C), lengths)
        rows = rows * row_norms(C * lengths[None] / jnp.where(rows > 0, rows, 1)[:, None])
        slope, curvature = inf_norm(q * lengths), inf_norm(roots * lengths)
        to_minimum = inf_norm(jnp.where(q == 0, 0, q / roots / (roots * lengths)))
        size = _size_of_x(program, jnp.concatenate([rows, lengths, lengths]), to_minimum)
        size = jnp.maximum(size, float(jnp.finfo(size.dtype).tiny) ** 0.75)
        slope = jnp.maximum(slope, curvature * size * curvature)
        is_void = (rows == 0) & (d >= 0) & ~program.split(program.is_equality)[0]
        rows = jnp.where(rows > 0, rows, abs(d) / size)
        lengths, rows, size, slope = map(_power_of_two, (lengths, rows, size, slope))
        return cls(size * lengths, size * rows, slope / lengths, slope / rows, is_void)

    def apply(self, program: Program) -> Program:
        (P, q, C, d, box, equalities), (lengths, rows, slopes, _, is_void) = program, self
        return Program(
            P * (1 / slopes)[:, None] * lengths[None],
            q / slopes,
            C * lengths[None] * (1 / rows)[:, None],
            jnp.where(is_void, jnp.inf, d / rows),
            Box(box.lower / lengths, box.upper / lengths),
            equalities,
        )

    def scale(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x / self.lengths, y / self.multipliers

    def unscale(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x * self.lengths, y * self.multipliers


def relative_lengths(matrix: Array) -> Array:
    is_entry = (abs(matrix) > 0) & (abs(matrix) < jnp.inf)
    logs = _log2(jnp.where(is_entry, abs(matrix), 1))
    down, across = jnp.ones_like(logs[:, 0]), jnp.ones_like(logs[0])
    present = is_entry.astype(logs.dtype)
    in_row, in_column = (
        jnp.maximum(matvec(present, across), 1),
        jnp.maximum(matvec(down, present), 1),
    )

    def sweep(shifts: tuple[Array, Array], least: Array) -> tuple[tuple[Array, Array], None]:
        def excess(rows: Array, columns: Array) -> Array:
            return present * jnp.maximum(logs + rows[:, None] + columns[None], -least)

        rows, columns = shifts
        rows -= matvec(excess(rows, columns), across) / in_row
        return (rows, columns - matvec(down, excess(rows, columns)) / in_column), None

    start = 0 * in_row, 0 * in_column
    return jnp.exp2(lax.scan(sweep, start, jnp.asarray(_HUBER, logs.dtype))[0][1])


def _size_of_x(program: Program, norms: Array, to_minimum: Array) -> Array:
    """x must go as far as the origin is infeasible, and may go on to a minimum or a constraint."""
    limits = program.limits
    distances = jnp.where((norms > 0) & (abs(limits) < _AS_GOOD_AS_INFINITE), limits / norms, 0)
    needed = inf_norm(jnp.where(program.is_equality, distances, jnp.minimum(distances, 0)))
    is_room = ~program.is_equality & (distances > 0)
    # Bounds that are meant never to be met would raise the mean, so a second one leaves them out.
    room = _geometric_mean(distances, is_room)
    room = _geometric_mean(distances, is_room & (distances <= 16 * room))
    further = jnp.minimum(room, jnp.where(to_minimum + needed > 0, to_minimum, jnp.inf))
    size = jnp.maximum(needed, jnp.where(further < jnp.inf, further, 0))
    return jnp.where(size > 0, size, 1)


def _geometric_mean(values: Array, mask: Array) -> Array:
    """Infinite if the mask is empty."""
    count = total(mask.astype(values.dtype))
    return jnp.where(
        count > 0, jnp.exp(total(jnp.log(jnp.where(mask, values, 1))) / count), jnp.inf
    )


def _power_of_two(array: Array) -> Array:
    is_usable = (array > 0) & (array < jnp.inf)
    return lax.pow(jnp.full_like(array, 2), jnp.round(_log2(jnp.where(is_usable, array, 1))))


def _log2(array: Array) -> Array:
    """``jnp.log2`` is not among the operations that a kernel is known to hold."""
    return jnp.log(array) / math.log(2)
