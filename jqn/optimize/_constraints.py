"""scipy's constraints as jqn's ``eq`` and ``ineq``, and their multipliers in scipy's forms."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import Bounds

from jqn._linalg.dense import matmul
from jqn._problem.layout import is_known
from jqn._problem.modes import FIRST, Ways
from jqn._problem.options import SIZE_LIMIT
from jqn._problem.program import Traced, call_compiled, trace
from jqn.optimize._bounds import namespace
from jqn.optimize._call import Call, no_effect, require, unpacked, warn
from jqn.optimize._functions import Function, as_array, as_rows, pose


def listed(constraints: Any) -> list[Any]:
    is_one = isinstance(constraints, Mapping) or hasattr(constraints, "lb")
    return [constraints] if is_one else list(constraints or ())


class Range(NamedTuple):
    """lower ≤ function(x) ≤ upper. The masks say which rows have which limits."""

    function: Callable[[Array], Array]
    lower: Any
    upper: Any
    is_equal: np.ndarray
    has_lower: np.ndarray
    has_upper: np.ndarray

    @classmethod
    def of(cls, call: Call, function: Any, size: int, lower: Any, upper: Any) -> "Range":
        """Traced limits count as finite, and as equal only if they are one object."""
        sides = [call.array(side, "A constraint's limit") for side in (lower, upper)]
        shapes = [side.shape for side in sides]
        fits = all(shape in ((), (1,), (size,)) for shape in shapes)
        require(fits, f"A constraint has {size} values, and limits {shapes}.")
        low, high = sides = [namespace(side).broadcast_to(side, (size,)) for side in sides]
        for side in sides:
            require(side == side, "A constraint's limit is NaN: use an infinity for no limit.")
        is_equal = low == high if is_known(sides) else np.full(size, lower is upper)
        has_lower, has_upper = (np.isfinite(side) if is_known(side) else True for side in sides)
        return cls(function, low, high, is_equal, ~is_equal & has_lower, ~is_equal & has_upper)

    def excess(self, values: Array, side: Any, where: np.ndarray) -> Array:
        return (values if where.all() else values[where]) - side[where].astype(values.dtype)


class Constraints(list[Range]):
    @classmethod
    def parse(
        cls, call: Call, given: Any, x: Any, derivative: Ways = FIRST, may_leave: bool = True
    ) -> "Constraints":
        """Only scipy's "trust-constr" honours ``keep_feasible``. The others ``may_leave``."""
        return cls(_range(call, each, x, derivative, may_leave) for each in listed(given))

    def values(self, x: Array) -> list[Array]:
        return [each.function(x) for each in self]

    def _equalities(self, values: list[Array]) -> Array:
        pairs = zip(self, values, strict=True)
        return jnp.concatenate([each.excess(a, each.lower, each.is_equal) for each, a in pairs])

    def _inequalities(self, values: list[Array]) -> Array:
        """In the order of SLSQP's multipliers, where a constraint of both kinds comes last."""
        parts = []
        for each, a in sorted(zip(self, values, strict=True), key=lambda p: p[0].is_equal.any()):
            parts.append(each.excess(a, each.lower, each.has_lower))
            parts.append(-each.excess(a, each.upper, each.has_upper))
        return jnp.concatenate(parts)

    def as_options(self) -> dict[str, Any]:
        functions = {
            "eq": lambda x: self._equalities(self.values(x)),
            "ineq": lambda x: self._inequalities(self.values(x)),
        }
        return functions if self else {}

    def at_solution(self, call: Call, x: Array, multipliers: Any) -> tuple[list, list, list]:
        """For each: its values, its Jacobian, and the v of scipy's Lagrangian f + v·c."""

        def jacobian(each: Range, x: Array) -> Array | None:
            rows = each.lower.size
            is_forward = call.needs_forward_mode
            derive: Any = jax.jacfwd if is_forward else jax.jacrev
            is_small = max(rows, x.size * is_forward) * max(rows, x.size) <= SIZE_LIMIT**2
            return derive(each.function)(x) if is_small else None

        def fields(x: Array, eq: Array, ineq: Array) -> tuple[list, list, list]:
            values = self.values(x)
            parts, pull = jax.vjp(lambda a: (self._equalities(a), self._inequalities(a)), values)
            (v,) = pull((-eq.astype(parts[0].dtype), -ineq.astype(parts[1].dtype)))
            return values, [jacobian(each, x) for each in self], v

        if not self:
            return [], [], []
        if not call.is_plain:
            return fields(x, *multipliers)
        found = call_compiled(Traced.__call__, trace(fields, x, *multipliers), x, *multipliers)
        return jax.tree.map(np.array, found)


def _range(call: Call, given: Any, x: Any, derivative: Ways, may_leave: bool) -> Range:
    if isinstance(given, Mapping):
        require("type" in given, 'A constraint needs a "type" of "eq" or "ineq".', KeyError)
        kind, args = str(given["type"]).lower(), unpacked(given.get("args", ()))
        require(kind in ("eq", "ineq"), f'A constraint is "eq" or "ineq", not {given["type"]!r}.')
        require("fun" in given, 'A constraint needs a function "fun".')
        posed = _posed(call, given["fun"], given.get("jac"), x, args, derivative)
        return Range.of(call, *posed, 0.0, 0.0 if kind == "eq" else np.inf)
    message = f"A constraint is a dict, or a Linear- or NonlinearConstraint, not {given!r}."
    require(hasattr(given, "lb"), message, TypeError)
    if np.any(given.keep_feasible):
        require(may_leave, "jqn cannot honour keep_feasible. Bounds always hold: use those.")
        warn("This method ignores a constraint's `keep_feasible`.")
    if isinstance(given, Bounds):
        return Range.of(call, lambda x: x, x.size, given.lb, given.ub)
    if hasattr(given, "A"):
        A = call.array(given.A, "A constraint's A")
        fits = A.shape[1:] == (x.size,)
        require(fits, f"A constraint's A has shape {A.shape}, and needs {x.size} columns.")
        return Range.of(call, lambda x: matmul(A.astype(x.dtype), x), len(A), given.lb, given.ub)
    no_effect(**{"a constraint's hess": given.hess if callable(given.hess) else None})
    return Range.of(
        call, *_posed(call, given.fun, given.jac, x, (), derivative), given.lb, given.ub
    )


def _posed(
    call: Call, fun: Any, jac: Any, x: Any, args: tuple, derivative: Ways
) -> tuple[Any, int]:
    """The function with any ``jac`` as its derivative, and the number of its values."""

    def as_values(output: Any, xp: Any) -> Any:
        message = "A constraint must return numbers, not None or a comparison: a - b for a >= b."
        require(output is not None and xp.asarray(output).dtype != bool, message, TypeError)
        return as_array(output, xp).reshape(-1)

    def as_jacobian(output: Any, xp: Any) -> Any:
        return as_rows(as_array(output, xp), x.size, "A constraint's jac")

    given = Function(jac, as_jacobian) if callable(jac) else None
    posed = pose(call, x, args, Function(fun, as_values, derivative), given)
    size = posed.output.size
    if posed.jac is None:
        return posed.fun, size
    rows = len(posed.jac.program.outputs)
    require(rows == size, f"A constraint has {size} values, and its jac {rows} rows.")

    def function(x: Array) -> Array:
        fixed = lax.stop_gradient(x)
        # This is zero. Its derivative is jac, and thanks to the midpoint its second is jac's.
        slope = matmul(posed.jac((x + fixed) / 2).astype(x.dtype), x - fixed)
        return posed.fun(fixed) + slope

    return function, size
