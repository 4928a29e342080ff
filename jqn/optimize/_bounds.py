"""scipy's spellings of bounds, as two checked vectors."""

import types
from typing import Any

import jax.numpy as jnp
import numpy as np

from jqn._problem.layout import is_known
from jqn._problem.tables import plain
from jqn.optimize._call import Call, require


def namespace(*arrays: Any) -> Any:
    """NumPy if it can be, so that the result is known even under ``jit``."""
    return np if is_known(arrays) else jnp


class Sides(types.SimpleNamespace):
    lb: Any
    ub: Any

    @classmethod
    def of(cls, call: Call, lower: Any, upper: Any, size: int | None) -> "Sides":
        sides = [call.array(side, "bounds") for side in (lower, upper)]
        shape = np.broadcast_shapes(*(s.shape for s in sides), (1,)) if size is None else (size,)
        if any(side.shape not in ((), (1,), shape) for side in sides) or len(shape) != 1:
            raise ValueError("The number of bounds is not compatible with the length of `x0`.")
        lower, upper = (namespace(side).broadcast_to(side, shape) for side in sides)
        require(~(lower > upper), "An upper bound is less than the corresponding lower bound.")
        return cls(lb=lower, ub=upper)

    @classmethod
    def from_pairs(cls, call: Call, bounds: Any, size: int | None = None) -> "Sides":
        """A ``Bounds``, or a (min, max) for each variable with ``None`` for no bound."""
        if hasattr(bounds, "lb"):
            return cls.of(call, bounds.lb, bounds.ub, size)
        bounds = plain(bounds, "bounds")
        try:
            lower, upper = zip(*bounds, strict=True)
        except (TypeError, ValueError):
            raise ValueError(
                "bounds must be a Bounds, or a (min, max) for each variable."
            ) from None

        def side(ends: tuple, absent: float) -> list[Any]:
            """NumPy makes a NaN of a None."""
            known = [
                None if is_known(end) and (end is None or np.isnan(end)) else end for end in ends
            ]
            return [absent if end is None else namespace(end).reshape(end, ()) for end in known]

        return cls.of(call, side(lower, -np.inf), side(upper, np.inf), size)

    @classmethod
    def from_sides(cls, call: Call, bounds: Any, size: int) -> "Sides":
        """A ``Bounds``, or (lower, upper), as the fits take them."""
        if hasattr(bounds, "lb"):
            bounds = bounds.lb, bounds.ub
        elif len(bounds) != 2:
            raise ValueError("bounds must be a Bounds, or a pair (lower, upper).")
        elif any(call.array(side, "bounds").shape not in ((), (size,)) for side in bounds):
            raise ValueError("Each side of bounds must be a number, or have the length of `x0`.")
        sides = cls.of(call, bounds[0], bounds[1], size)
        require(sides.lb < sides.ub, "Each lower bound must be strictly less than its upper bound.")
        return sides

    @property
    def is_free(self) -> bool:
        return is_known([self.lb, self.ub]) and bool(
            np.all((self.lb == -np.inf) & (self.ub == np.inf))
        )

    def clip(self, x: Any) -> Any:
        xp = namespace(x, self.lb, self.ub)
        return xp.clip(x, self.lb, self.ub).astype(xp.result_type(x))

    def interior(self, dtype: Any) -> "Sides":
        """With each bound moved inward by one rounding of this dtype."""

        def inside(side: Any, sign: int) -> Any:
            xp, limits = namespace(side), np.finfo(dtype)
            size = xp.where(xp.isfinite(side), abs(side), 0)
            # XLA takes a number below the smallest normal one for zero.
            return side + sign * xp.maximum(limits.eps * size, limits.tiny)

        return Sides(lb=inside(self.lb, 1), ub=inside(self.ub, -1))

    def holds(self, x: Any) -> Any:
        return (x >= self.lb) & (x <= self.ub)

    def active_mask(self, xp: Any, x: Any) -> Any:
        """-1 on a lower bound and 1 on an upper one."""
        lower, upper = (side.astype(xp.result_type(x)) for side in (self.lb, self.ub))
        return xp.where(x <= lower, -1, xp.where(x >= upper, 1, 0))

    def optimality(self, xp: Any, x: Any, gradient: Any) -> Any:
        """The largest entry of the gradient that no bound holds."""
        return abs(xp.where(self.active_mask(xp, x) * gradient < 0, 0, gradient)).max()

    def for_search(self) -> "Sides":
        is_finite = (abs(self.lb) < np.inf) & (abs(self.ub) < np.inf)
        require(is_finite, "A global search needs finite bounds for each variable.")
        return self
