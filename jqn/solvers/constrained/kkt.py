"""How far a point is from meeting the conditions of Karush, Kuhn and Tucker."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.vectors import dot, inf_norm
from jqn._problem import Args, Box, Fun, Jac, Point, Problem
from jqn._problem.layout import split
from jqn._problem.objective import Signature, define_smooth
from jqn._problem.program import call_compiled
from jqn._pytree import PyTree, stored
from jqn.solvers.constrained.constraints import Constraints, Multipliers
from jqn.solvers.quasi_newton import lbfgsb


@stored
class KKT(NamedTuple):
    """Four measures, which are zero at a solution. Each is the largest entry of its kind.

    Attributes:
        stationarity: Of the Lagrangian's gradient ∇f - Jᵀλ, projected on the bounds.
        feasibility: The violation of a constraint or a bound.
        signs: How far an inequality's multiplier is below zero.
        complementarity: |λ·c| of an inequality.
        multipliers: Those that were given, or else their estimate.
    """

    stationarity: Array
    feasibility: Array
    signs: Array
    complementarity: Array
    multipliers: Multipliers

    @property
    def error(self) -> Array:
        """The largest of the four measures."""
        measures = self.stationarity, self.feasibility, self.signs, self.complementarity
        return jnp.stack(measures).max(0)


def kkt(
    fun: Fun,
    x: PyTree,
    args: Args = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    bounds: Any = None,
    multipliers: tuple[PyTree, PyTree] | None = None,
    has_aux: bool = False,
    jac: Jac = None,
    mode: Literal["reverse", "forward"] = "reverse",
) -> KKT:
    """Measure the first-order conditions of a constrained minimum at ``x``:

        ∇f = Jᵀλ,   eq = 0,   ineq ≥ 0,   and for the inequalities λ ≥ 0 and λ·c = 0.

    See Nocedal and Wright (2006), "Numerical optimization", theorem 12.1.

    Args:
        multipliers: A pair ``(eq, ineq)``, such as ``result.multipliers``. By default they are
            those of the right signs that best meet the first and last conditions, in least squares.

    The other arguments are those of `jqn.augmented_lagrangian.run`.

    >>> import jqn
    >>> report = jqn.kkt(lambda x: x**2, 1.0, ineq=lambda x: x - 1)
    >>> round(float(report.multipliers.ineq), 4), bool(report.error < 1e-5)
    (2.0, True)
    """
    layout, variables, held = split(x)
    signature = Signature.parse(has_aux, jac, mode)
    problem, variables = define_smooth(fun, args, jac, signature, layout, variables, held)
    constraints = Constraints.parse(eq, ineq, mode, args, held, problem)
    given = None if multipliers is None else constraints.flat(multipliers, problem.dtype)
    box = Box.parse(bounds, problem)
    return call_compiled(_measure, problem, constraints, box, variables, given)


def _measure(
    problem: Problem,
    constraints: Constraints,
    box: Box,
    variables: list[Array],
    given: Array | None,
) -> KKT:
    point = problem.evaluate(problem.layout.flatten(variables, problem.dtype))
    multipliers = _estimate_multipliers(constraints, box, point) if given is None else given
    duals = constraints.attach(point, multipliers).detail

    def worst(*parts: Array) -> Array:
        entries = jnp.concatenate(parts)
        return jnp.where(jnp.isnan(entries).any(), jnp.nan, inf_norm(entries))

    return KKT(
        worst(box.projected_gradient(point._replace(grad=duals.gradient))),
        worst(constraints.violations(duals.values), point.x - box.clip(point.x)),
        worst(multipliers - constraints.clip_signs(multipliers)),
        worst(constraints.complementarity(duals)),
        constraints.trees(multipliers),
    )


def _estimate_multipliers(constraints: Constraints, box: Box, point: Point) -> Array:
    values, rmatvec = constraints.vjp(point.x)
    slack = jnp.where(constraints.is_equality, 0, jnp.maximum(values, 0))
    (slopes,) = constraints.gradient_norms(point.x, jnp.ones_like(point.x))
    size, effects = inf_norm(point.grad), jnp.hypot(slopes, slack)
    size = jnp.where(size > 0, size, 1)
    scales = jnp.where(effects > 0, size / jnp.where(effects > 0, effects, 1), 0)

    def misfit(scaled: Array) -> Array:
        residual = (point.grad - rmatvec(scales * scaled)) / size
        # The weight is what remains of it after the best multiplier for a bound at this distance.
        distance = abs(box.clip(point.x) - box.bound_toward(-residual))
        weight = lax.stop_gradient(1 - 1 / (1 + distance**2))
        products = slack * scales * scaled / size
        return dot(weight * residual, residual) + dot(products, products)

    lower = jnp.where(constraints.is_equality, -jnp.inf, jnp.zeros_like(values))
    gtol = float(jnp.finfo(values.dtype).eps)
    fit = lbfgsb.run(misfit, jnp.zeros_like(values), bounds=(lower, None), gtol=gtol, memory=20)
    return scales * jnp.asarray(fit.x)
