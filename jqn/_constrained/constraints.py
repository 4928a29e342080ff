"""The caller's equalities and inequalities, traced as one vector function of the flat x."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._core.arithmetic import patternless
from jqn._core.layout import Layout, coarsest_eps
from jqn._core.linalg import apply, columns_of, row_norms
from jqn._core.mistakes import call_explained, check_callable
from jqn._core.problem import Point, Problem, Signature, as_tuple, trace_on_data
from jqn._core.pytree import PyTree, record, static
from jqn._systems.system import System, checked_residuals

# Beyond this many unknowns, the gradients' norms are estimated from as many probes.
_PROBES = 32


class Multipliers(NamedTuple):
    """The λ of the Lagrangian f - λ·c, each shaped like what its constraint function returns.

    Attributes:
        eq: Of the equalities; empty if there are none.
        ineq: Of the inequalities; empty if there are none. At a solution none is negative.
    """

    eq: PyTree
    ineq: PyTree


class Duals(NamedTuple):
    """The detail of a point of a constrained problem."""

    values: Array  # of the constraints
    multipliers: Array
    gradient: Array  # of the Lagrangian


@record
class Constraints:
    """The equalities come first. With none of either kind, 1 ≥ 0 stands in."""

    system: System
    eq: Layout | None = static()
    ineq: Layout | None = static()
    mode: str = static()

    @classmethod
    def parse(
        cls, eq: Any, ineq: Any, mode: str, args: Any, held: Sequence[Array], problem: Problem
    ) -> "Constraints":
        layout, layouts = problem.layout, {}

        def flat(args: tuple, variables: list[Array]) -> tuple[Array, None, None]:
            x, parts = layout.assemble(variables, held), []
            for name, function in (("eq", eq), ("ineq", ineq)):
                if found := _called(function, name, x, args):
                    layouts[name], leaves = found
                    parts.append(layouts[name].flatten(leaves, problem.dtype))
            return jnp.concatenate(parts or [jnp.ones(1, problem.dtype)]), None, None

        types = [atom.aval for atom in problem.function.program.jaxpr.invars]
        function = trace_on_data(flat, as_tuple(args), types[-len(layout.variables) :])
        system = System.of(function, layout, None, Signature.parse(False, None, mode))
        return cls(system, layouts.get("eq"), layouts.get("ineq"), mode)

    def stored(self) -> "Constraints":
        nothing: Any = None
        return dataclasses.replace(self, system=nothing)

    @property
    def _counts(self) -> tuple[int, int]:
        return self.eq.size if self.eq else 0, self.ineq.size if self.ineq else 0

    @property
    def size(self) -> int:
        return max(1, sum(self._counts))

    @property
    def eps(self) -> float:
        leaves = [leaf for layout in (self.eq, self.ineq) if layout for leaf in layout.variables]
        return coarsest_eps([np.dtype(float), *(leaf.dtype for leaf in leaves)])

    @property
    def is_equality(self) -> Array:
        return lax.iota(np.int32, self.size) < self._counts[0]

    def pulled(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The values, and the function that sums the gradients with given weights."""
        if self.system.is_forward:  # A loop's derivative cannot be transposed.
            values, columns, _ = self.system.with_columns(x)
            return values, lambda weights: apply(columns, weights)
        values, _, transposed, _ = self.system.linearised(x)
        return values, transposed

    def attached(self, point: Point, multipliers: Array) -> Point:
        values, pull = self.pulled(point.x)
        return point._replace(detail=Duals(values, multipliers, point.grad - pull(multipliers)))

    def slopes(self, x: Array, units: Array | float = 1.0) -> Array:
        """The norm of each constraint's gradient by x / units."""
        _, times, _, _ = self.system.linearised(x)
        if x.size <= _PROBES:
            return row_norms(columns_of(lambda v: times(v * units), x).T)

        def add(seed: Array, squares: Array) -> Array:
            return squares + times(jnp.sign(patternless(x, 7 * seed)) * units) ** 2

        return jnp.sqrt(lax.fori_loop(0, _PROBES, add, times(0 * x)) / _PROBES)

    def violations(self, values: Array) -> Array:
        return jnp.where(self.is_equality, abs(values), jnp.maximum(-values, 0))

    def signed(self, multipliers: Array) -> Array:
        """With zero for those of the wrong sign."""
        return jnp.where(self.is_equality, multipliers, jnp.maximum(multipliers, 0))

    def slackness(self, duals: Duals) -> Array:
        return jnp.where(self.is_equality, 0, duals.multipliers * duals.values)

    def trees(self, flat: Array) -> Multipliers:
        equalities, inequalities = self._counts
        parts = flat[..., :equalities], flat[..., equalities : equalities + inequalities]
        pairs = zip((self.eq, self.ineq), parts, strict=True)
        return Multipliers(*(layout.tree(part) if layout else part for layout, part in pairs))

    def flat(self, multipliers: Any, dtype: np.dtype) -> Array:
        if not (isinstance(multipliers, tuple) and len(multipliers) == 2):
            raise TypeError("multipliers must be a pair (eq, ineq), such as result.multipliers.")
        parts = []
        for name, layout, tree in zip(
            ("eq", "ineq"), (self.eq, self.ineq), multipliers, strict=True
        ):
            leaves = jax.tree.leaves(tree)
            given, wanted = sum(map(np.size, leaves)), layout.size if layout else 0
            if layout and any(variable.is_complex for variable in layout.variables):
                parts.append(layout.flat(tree, f"multipliers.{name}", dtype))
            elif given != wanted:
                raise ValueError(
                    f"{name} has {wanted} constraints, and multipliers.{name} {given}."
                )
            elif wanted:
                parts += [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in leaves]
        return jnp.concatenate(parts or [jnp.zeros(1, dtype)])


def _called(function: Any, name: str, x: PyTree, args: tuple) -> tuple[Layout, list[Array]] | None:
    if function is None:
        return None
    check_callable(function, name)
    values = call_explained(function, name, x, *args)
    if values is not None and not any(map(np.size, jax.tree.leaves(values))):
        return None
    if any(getattr(leaf, "dtype", None) == np.dtype(bool) for leaf in jax.tree.leaves(values)):
        sign = "==" if name == "eq" else ">="
        raise TypeError(f"{name} must return numbers, not a comparison: a - b for a {sign} b.")
    layout, leaves = checked_residuals(values, name)
    if name == "ineq" and any(variable.is_complex for variable in layout.variables):
        raise TypeError("ineq must return real numbers: take jnp.real or jnp.abs.")
    return layout, leaves
