"""The caller's constraints, as one function of the flat x; and their KKT conditions."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._linalg.dense import matmul
from jqn._linalg.vectors import dot, inf_norm
from jqn._loop import Status
from jqn._loop.method import BoundedMethod
from jqn._loop.subproblems import scaled_row_norms
from jqn._problem import Layout, Point, Problem
from jqn._problem.bounds import ActiveSet
from jqn._problem.data import trace_on_data
from jqn._problem.layout import coarsest_eps
from jqn._problem.mistakes import call_explained, check_callable
from jqn._problem.objective import Signature, as_tuple, evaluating
from jqn._problem.residuals import System, checked_residuals
from jqn._pytree import PyTree, record, static, stored


@stored
class Multipliers(NamedTuple):
    """The λ of the Lagrangian f - λ·c, each shaped like what its constraint function returns.

    Attributes:
        eq: Of the equalities; empty if there are none.
        ineq: Of the inequalities; empty if there are none. At a solution none is negative.
    """

    eq: PyTree
    ineq: PyTree


@stored
class Duals(NamedTuple):
    """The ``detail`` of a point of a constrained problem."""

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
                if found := _call(function, name, x, args):
                    layouts[name], leaves = found
                    parts.append(layouts[name].flatten(leaves, problem.dtype))
            return jnp.concatenate(parts or [jnp.ones(1, problem.dtype)]), None, None

        types = [atom.aval for atom in problem.function.program.jaxpr.invars]
        variables = types[-len(layout.variables) :]
        function = trace_on_data(flat, as_tuple(args), variables, sources=(eq, ineq))
        system = System.of(function, layout, None, Signature.parse(False, None, mode))
        return cls(system, layouts.get("eq"), layouts.get("ineq"), mode)

    def given_again(
        self, eq: Any, ineq: Any, args: Any, held: Sequence[Array], problem: Problem
    ) -> "Constraints":
        """Those of a state, with the functions that ``update`` was given."""
        new = Constraints.parse(eq, ineq, self.mode, args, held, problem)
        if (new.eq, new.ineq) != (self.eq, self.ineq):
            raise ValueError("Give update the eq and ineq that init was given.")
        return new

    def without_callables(self: Any) -> Any:
        return dataclasses.replace(self, system=None)

    def placeholder(self, problem: Problem, x: Array) -> Point:
        zeros = jnp.zeros(self.size, x.dtype)
        return problem.placeholder(x)._replace(detail=Duals(zeros, zeros, jnp.zeros_like(x)))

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

    def vjp(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The values, and the function that sums the gradients with given weights."""
        if self.system.is_forward:  # A loop's derivative cannot be transposed.
            values, columns, _ = self.system.with_columns(x)
            return values, lambda weights: matmul(columns, weights)
        values, _, rmatvec, _ = self.system.linearise(x)
        return values, rmatvec

    def attach(self, point: Point, multipliers: Array) -> Point:
        values, rmatvec = self.vjp(point.x)
        return point._replace(detail=Duals(values, multipliers, point.grad - rmatvec(multipliers)))

    def gradient_norms(self, x: Array, *scales: Array) -> list[Array]:
        """For each of the ``scales``, the norm of each constraint's gradient by x / scales."""
        _, matvec, _, _ = self.system.linearise(x)
        return scaled_row_norms(matvec, *scales)

    def violations(self, values: Array) -> Array:
        return jnp.where(self.is_equality, abs(values), jnp.maximum(-values, 0))

    def residuals(self, duals: Duals) -> Array:
        """The violations; and the slack of an inequality, if its multiplier says it has none."""
        return jnp.where(duals.multipliers > 0, abs(duals.values), self.violations(duals.values))

    def clip_signs(self, multipliers: Array) -> Array:
        """With zero for those of the wrong sign."""
        return jnp.where(self.is_equality, multipliers, jnp.maximum(multipliers, 0))

    def complementarity(self, duals: Duals) -> Array:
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
                    f"{name} has {wanted} constraints, and multipliers.{name} has {given}."
                )
            elif wanted:
                parts += [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in leaves]
        return jnp.concatenate(parts or [jnp.zeros(1, dtype)])


def _call(function: Any, name: str, x: PyTree, args: tuple) -> tuple[Layout, list[Array]] | None:
    if function is None:
        return None
    check_callable(function, name)
    with evaluating(x):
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


class ConstrainedMethod(BoundedMethod):
    """What the driver needs to know of any problem with constraints."""

    constraints: Constraints
    eps: float

    is_monotone = False
    is_definite = False
    checks_curvature = False
    messages = {  # noqa: RUF012
        Status.CONVERGED_GTOL: "Converged: the KKT conditions hold within gtol.",
        Status.CONVERGED_PRECISION: "Converged: the KKT conditions hold up to rounding.",
        Status.INFEASIBLE: (
            "The violation has a local minimum above zero here: "
            "check that the constraints agree, or start elsewhere."
        ),
        Status.NON_FINITE: (
            "x, fun, a constraint or a gradient is NaN or infinite at or very near x: "
            "check x0, and keep x in their domain with bounds."
        ),
    }

    def placeholder(self, problem: Problem, x: Array) -> Point:
        return self.constraints.placeholder(problem, x)

    def optimality(self, point: Point) -> Array:
        duals = point.detail
        stationarity = self.box.projected_gradient(point._replace(grad=duals.gradient))
        violations = self.constraints.violations(duals.values)
        return jnp.concatenate([stationarity, violations, self.constraints.complementarity(duals)])

    def is_better(self, point: Point, best: Point) -> Array:
        """Of two feasible points the lower; otherwise the one nearer to a solution."""
        new, old, size = self.violation(point), self.violation(best), self.constraints.size
        new_error, old_error = (inf_norm(self.optimality(p)[:-size]) for p in (point, best))
        is_feasible = jnp.maximum(new, old) <= self.default_tolerance(self.eps)
        is_nearer = (new <= old) | (new_error < old_error)
        return jnp.where(is_feasible, point.value <= best.value, is_nearer)

    def unknowns(self, point: Point) -> Array:
        return jnp.concatenate([point.x, point.detail.multipliers])

    def point_at(self, problem: Problem, solution: Point, z: Array) -> Point:
        x, multipliers = jnp.split(z, [solution.x.size])
        return self.constraints.attach(problem.evaluate(x), multipliers)

    def conditions(self, problem: Problem, solution: Point, z: Array) -> tuple[Array, Array]:
        point = self.point_at(problem, solution, z)
        values, multipliers, gradient = point.detail
        return jnp.concatenate([gradient, values]), point.value - dot(multipliers, values)

    def active_set(self, point: Point) -> ActiveSet:
        """The variables on a bound, and the multipliers on theirs, which is 0."""
        values, multipliers, gradient = point.detail
        bounds = self.box.active_set(point._replace(grad=gradient))
        is_slack = ~self.constraints.is_equality & (multipliers <= 0)
        positions = jnp.concatenate([bounds.position, jnp.zeros_like(values)])
        return ActiveSet(jnp.concatenate([bounds.mask, is_slack]), positions)

    def multipliers(self, point: Point) -> Multipliers:
        return self.constraints.trees(point.detail.multipliers)

    def violation(self, point: Point) -> Array:
        return jnp.max(self.constraints.violations(point.detail.values), axis=-1)
