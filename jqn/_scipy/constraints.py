"""scipy's bounds and constraints, in jqn's forms."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jqn._problem.layout import is_known
from jqn._problem.tables import plain, with_usable_data
from jqn._pytree import PyTree
from jqn._scipy.calls import derivative, unpacked


def from_pairs(bounds: Any, x0: PyTree) -> Any:
    if bounds is None or hasattr(bounds, "lb"):
        return bounds
    size = sum(map(np.size, jax.tree.leaves(x0)))
    try:
        lower, upper = zip(*plain(bounds), strict=True)
    except (TypeError, ValueError):
        lower = upper = ()
    if len(lower) not in (1, size):
        raise ValueError(
            f"bounds must be a (min, max) pair for each of the {size} unknowns, with None for no "
            "bound, or a scipy.optimize.Bounds. jqn.lbfgsb.run takes (lower, upper)."
        )

    def side(ends: tuple, absent: float) -> Any:
        return (np if is_known(ends) else jnp).asarray([absent if e is None else e for e in ends])

    return SimpleNamespace(lb=side(lower, -np.inf), ub=side(upper, np.inf))


class _Range(NamedTuple):
    """lower ≤ function(x) ≤ upper."""

    function: Callable[[PyTree], Any]
    lower: Any
    upper: Any

    def parts(self, x: PyTree) -> tuple[list[Array], list[Array]]:
        values = _values(self.function(x))
        try:
            lower, upper = (
                (np if is_known(side) else jnp).broadcast_to(side, values.shape)
                for side in plain(self[1:])
            )
        except ValueError:
            shapes = np.shape(self.lower), np.shape(self.upper)
            raise ValueError(
                f"A constraint has {values.size} values, and limits {shapes}."
            ) from None
        if any(is_known(side) and np.isnan(side).any() for side in (lower, upper)):
            raise ValueError("A constraint's limit is NaN: use an infinity for no limit.")

        def excess(side: Any, where: np.ndarray) -> Array:
            return (values if where.all() else values[where]) - side[where].astype(values.dtype)

        # Traced limits count as finite, and as equal only if they are one object.
        same = np.full(values.shape, self.lower is self.upper)
        equal = lower == upper if is_known(self[1:]) else same
        above, below = (~equal & (not is_known(s) or np.isfinite(s)) for s in (lower, upper))
        return [excess(lower, equal)], [excess(lower, above), -excess(upper, below)]


def _values(output: Any) -> Array:
    values: Array = ravel_pytree(output)[0]
    if output is None or values.dtype == bool:
        raise TypeError(
            "A constraint must return numbers, not None or a comparison: a - b for a >= b."
        )
    return values


def from_objects(constraints: Any) -> dict[str, Any]:
    """The ``eq`` and ``ineq`` of a dict, a LinearConstraint, a NonlinearConstraint or a list."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    ranges = [_range(each) for each in listed if each is not None]

    def joined(kind: int) -> Callable[..., Array]:
        return lambda x, *_: jnp.concatenate([a for each in ranges for a in each.parts(x)[kind]])

    return {"eq": joined(0), "ineq": joined(1)} if ranges else {}


def _range(constraint: Any) -> _Range:
    if isinstance(constraint, Mapping):
        kind = str(constraint.get("type")).lower()
        unknown = set(constraint) - {"type", "fun", "jac", "args"}
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")) or unknown:
            raise ValueError(
                'A constraint needs a "type" of "eq" or "ineq" and a function "fun", and may have '
                f'"jac" and "args". This one is {constraint!r}.'
            )
        fun, jac = constraint["fun"], constraint.get("jac")
        args = unpacked(constraint.get("args", ()), fun)

        def function(x: PyTree) -> Array:
            return with_usable_data(lambda args: _values(_with_jacobian(fun, jac, args)(x)), args)

        return _Range(function, 0.0, 0.0 if kind == "eq" else np.inf)
    if not (hasattr(constraint, "lb") and (hasattr(constraint, "A") or hasattr(constraint, "fun"))):
        raise TypeError(
            f"A constraint is a dict, or a Linear- or NonlinearConstraint, not {constraint!r}."
        )
    if np.any(constraint.keep_feasible):
        raise ValueError(
            "jqn cannot honour keep_feasible. The nearest is bounds, which always hold."
        )
    if hasattr(constraint, "A"):
        matrix = _dense(constraint.A)
        return _Range(lambda x: _times(matrix, ravel_pytree(x)[0]), constraint.lb, constraint.ub)
    if callable(constraint.hess):
        raise ValueError(
            "jqn cannot honour a constraint's hess. It differentiates jac: leave it out."
        )
    return _Range(_with_jacobian(constraint.fun, constraint.jac, ()), constraint.lb, constraint.ub)


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if hasattr(matrix, "toarray") else plain(matrix)


def _times(matrix: Any, vector: Array, name: str = "A") -> Array:
    matrix = jnp.atleast_2d(jnp.asarray(matrix, vector.dtype))
    if matrix.shape[1:] != vector.shape:
        raise ValueError(
            f"A constraint's {name} has shape {matrix.shape}, and needs {vector.size} columns."
        )
    return jnp.matmul(matrix, vector, precision="highest")


def _with_jacobian(fun: Any, jac: Any, args: tuple) -> Callable[[PyTree], Any]:
    if derivative(jac) is None:
        return lambda x: fun(x, *args)

    def function(x: PyTree) -> Array:
        flat, unravel = ravel_pytree(x)
        fixed = lax.stop_gradient(flat)
        # This is zero. Its derivative is jac, and thanks to the midpoint its second is jac's.
        slope = _times(_dense(jac(unravel((flat + fixed) / 2), *args)), flat - fixed, "jac")
        values = _values(fun(unravel(fixed), *args))
        if slope.shape != values.shape:
            raise ValueError(
                f"A constraint has {values.size} values, and its jac {slope.size} rows."
            )
        return values + slope

    return function
