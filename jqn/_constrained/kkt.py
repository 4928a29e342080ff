"""How far a point is from meeting the conditions of Karush, Kuhn and Tucker."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn import lbfgsb
from jqn._box.bounds import Box
from jqn._constrained.constraints import Constraints, Multipliers
from jqn._core.arithmetic import dot, largest
from jqn._core.layout import split
from jqn._core.problem import Point, Problem, Signature, define_smooth
from jqn._core.program import call_compiled
from jqn._core.pytree import PyTree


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
        return jnp.stack(self[:4]).max(0)


def kkt(
    fun: Callable[..., Any],
    x: PyTree,
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    bounds: Any = None,
    multipliers: tuple[PyTree, PyTree] | None = None,
    has_aux: bool = False,
    jac: bool | Callable[..., PyTree] | None = None,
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
    report: KKT = call_compiled(_measured, problem, constraints, box, variables, given)
    return report


def _measured(
    problem: Problem,
    constraints: Constraints,
    box: Box,
    variables: list[Array],
    given: Array | None,
) -> KKT:
    point = problem.evaluate(problem.layout.flatten(variables, problem.dtype))
    multipliers = _estimated(constraints, box, point) if given is None else given
    duals = constraints.attached(point, multipliers).detail

    def worst(*parts: Array) -> Array:
        entries = jnp.concatenate(parts)
        return jnp.where(jnp.isnan(entries).any(), jnp.nan, largest(entries))

    return KKT(
        worst(box.projected_gradient(point._replace(grad=duals.gradient))),
        worst(constraints.violations(duals.values), point.x - box.clip(point.x)),
        worst(multipliers - constraints.signed(multipliers)),
        worst(constraints.slackness(duals)),
        constraints.trees(multipliers),
    )


def _estimated(constraints: Constraints, box: Box, point: Point) -> Array:
    values, pull = constraints.pulled(point.x)
    slack = jnp.where(constraints.is_equality, 0, jnp.maximum(values, 0))
    size, effects = largest(point.grad), jnp.hypot(constraints.slopes(point.x), slack)
    size = jnp.where(size > 0, size, 1)
    units = jnp.where(effects > 0, size / jnp.where(effects > 0, effects, 1), 0)

    def misfit(scaled: Array) -> Array:
        residual = (point.grad - pull(units * scaled)) / size
        # What is left of it after the best multiplier for a bound at this distance.
        distance = abs(box.clip(point.x) - box.wall(-residual))
        share = lax.stop_gradient(1 - 1 / (1 + distance**2))
        products = slack * units * scaled / size
        return dot(share * residual, residual) + dot(products, products)

    lower = jnp.where(constraints.is_equality, -jnp.inf, jnp.zeros_like(values))
    gtol = float(jnp.finfo(values.dtype).eps)
    fit = lbfgsb.run(misfit, jnp.zeros_like(values), bounds=(lower, None), gtol=gtol, memory=20)
    return units * jnp.asarray(fit.x)
