"""The caller's bounds, checked and flattened."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._problem.layout import Layout, Variable, is_known
from jqn._problem.objective import Point, Problem
from jqn._problem.tables import plain
from jqn._pytree import record

_FORMS = (
    "Give bounds=(lower, upper) with scalars, arrays or pytrees like x0, or give a "
    "scipy.optimize.Bounds. For a list of (low, high) pairs, give tuple(np.array(pairs).T)."
)


class ActiveSet(NamedTuple):
    """The variables that a bound or a kink holds in place, and where it holds them."""

    mask: Array
    position: Array


@record
class Box:
    """Bounds on a flat vector; infinite where there is none."""

    lower: Array
    upper: Array

    @classmethod
    def parse(cls, bounds: Any, problem: Problem, layout: Layout | None = None) -> "Box":
        if isinstance(bounds, Box):  # A global search hands its own to a local solver.
            return bounds
        layout = layout or problem.layout
        lower, upper = _sides(bounds, layout)
        lowers = layout.match(lower, "The lower side of bounds", broadcast=True, absent=-np.inf)
        uppers = layout.match(upper, "The upper side of bounds", broadcast=True, absent=np.inf)
        pairs = list(map(_representable, lowers, uppers, layout.variables))
        lowers, uppers = (list(side) for side in zip(*pairs, strict=True))
        return cls(*(layout.flatten_weights(side, problem.dtype) for side in (lowers, uppers)))

    @classmethod
    def everywhere(cls, problem: Problem) -> "Box":
        upper: Any = np.full(problem.layout.size, np.inf, problem.dtype)
        return cls(-upper, upper)

    def is_valid(self) -> Array:
        return jnp.all(_has_room(self.lower, self.upper))

    def clip(self, x: Array) -> Array:
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def project(self, x: Array) -> Array:
        """Clip a start to the bounds. Bounds that cross leave it as it is."""
        return jnp.where(self.is_valid(), self.clip(x), x)

    def bound_toward(self, direction: Array) -> Array:
        """The bound that each variable is heading for."""
        return jnp.where(direction > 0, self.upper, self.lower)

    def reduced_gradient(self, point: Point) -> Array:
        """The gradient, with 0 for the entries that only press a variable against its bound."""
        return jnp.where(point.x == self.bound_toward(-point.grad), 0, point.grad)

    def projected_gradient(self, point: Point) -> Array:
        """x - clip(x - gradient), in a form that does not round a small gradient away."""
        to_bound = point.x - self.bound_toward(-point.grad)
        return jnp.where(self._is_clipped(point), to_bound, point.grad)

    def active_set(self, point: Point) -> ActiveSet:
        mask = self._is_clipped(point) | (self.lower == self.upper)
        return ActiveSet(mask, self.bound_toward(-point.grad))

    def _is_clipped(self, point: Point) -> Array:
        return abs(point.x - self.bound_toward(-point.grad)) < abs(point.grad)


def _sides(bounds: Any, layout: Layout) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return _from_scipy(bounds.lb, layout), _from_scipy(bounds.ub, layout)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds is not a pair (lower, upper). {_FORMS}")
    has_pairs = layout.size == 2 or [v.shape[-1:] for v in layout.variables] == [(2,)]
    if has_pairs and _may_be_scipy_pairs(bounds, layout):
        raise ValueError(
            f"bounds={bounds} is ambiguous: it could be a (min, max) for each variable. {_FORMS}"
        )
    return bounds[0], bounds[1]


def _from_scipy(side: Any, layout: Layout) -> Any:
    """scipy keeps a scalar as one entry, and knows only flat vectors."""
    side = plain(side, "bounds")
    if np.size(side) == 1:
        return np.asarray(side).item() if is_known(side) else jnp.reshape(side, ())
    if np.shape(side) != (sum(variable.size for variable in layout.variables),):
        return side
    ends = np.cumsum([variable.size for variable in layout.variables])[:-1]
    pieces: Any = zip(
        (np if is_known(side) else jnp).split(side, ends), layout.variables, strict=True
    )
    return layout.assemble([piece.reshape(variable.shape) for piece, variable in pieces], None)


def _may_be_scipy_pairs(bounds: Any, layout: Layout) -> bool:
    if not all(isinstance(side, tuple | list) and len(side) == 2 for side in bounds):
        return False
    if any(isinstance(side, tuple) and not layout.has_structure_of(side) for side in bounds):
        return True
    if not all(end is None or isinstance(end, numbers.Real) for side in bounds for end in side):
        return not any(map(layout.has_structure_of, bounds))
    widths = [np.inf if None in side else side[1] - side[0] for side in bounds]
    return min(widths) >= 0 and max(widths) > 0


def _has_room(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _representable(lower: Any, upper: Any, variable: Variable) -> tuple[Any, Any]:
    """Round one leaf's bounds inwards to its dtype, so that no cast takes x outside them."""
    if jnp.iscomplexobj(lower) or jnp.iscomplexobj(upper):
        raise TypeError("bounds must be real. They hold for both parts of a complex variable.")
    if is_known([lower, upper]) and not np.all(_has_room(np.asarray(lower), np.asarray(upper))):
        raise ValueError(
            "bounds leave no room: each lower bound must be at most its upper bound, and not NaN. "
            "Use None or an infinity for no bound."
        )
    dtype = jnp.finfo(variable.dtype).dtype
    with np.errstate(over="ignore"):
        nearest, inner = zip(
            _round_inward(lower, dtype, 1), _round_inward(upper, dtype, -1), strict=True
        )
    # Equal bounds between two floats would cross.
    where: Any = np.where if is_known(inner) else jnp.where
    fits = inner[0] <= inner[1]
    return where(fits, inner[0], nearest[0]), where(fits, inner[1], nearest[1])


def _round_inward(bound: Any, dtype: np.dtype, inward: int) -> tuple[Any, Any]:
    """The nearest value of this dtype, and the nearest that is not outside the bound."""
    traced = isinstance(bound, jax.core.Tracer)
    nearest = (jnp if traced else np).asarray(bound).astype(dtype)
    # A Python number has no precision of its own: 0.1 means the 0.1 of the dtype.
    if type(bound) in (int, float) or getattr(bound, "weak_type", False) or bound.dtype == dtype:
        return nearest, nearest
    target = np.asarray(inward * np.inf, dtype)
    if traced:
        fixed = lax.stop_gradient(nearest)
        outside = inward * fixed.astype(bound.dtype) < inward * bound
        return nearest, nearest + jnp.where(outside, jnp.nextafter(fixed, target) - fixed, 0)
    outside = inward * nearest.astype(float) < inward * np.asarray(bound, float)
    return nearest, np.where(outside, np.nextafter(nearest, target), nearest)
