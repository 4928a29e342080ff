"""ADMM's x-step: the caller's, or a solve by L-BFGS."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jqn._loop import Context, Status
from jqn._loop.stopping import StoppingRules, SubproblemRules
from jqn._loop.subproblems import solve_and_check, solve_subproblem
from jqn._problem import Point, Problem
from jqn._pytree import PyTree, cond
from jqn.solvers.proximal.admm_finish import Finish, JointSubproblem
from jqn.solvers.proximal.admm_inputs import GivenStep, LinearMap, XSubproblem
from jqn.solvers.proximal.admm_safeguards import ADMMState
from jqn.solvers.proximal.operators import FlatProx
from jqn.solvers.quasi_newton.lbfgs import LBFGS

# L-BFGS cuts the gradient of each x-step by this, so its errors vanish with the residuals.
_FORCING = 0.02
# The method of multipliers has few subproblems, and each must be solved to the end.
_INNER_MAXITER, _JOINT_MAXITER = 200, 2000


class XStep(NamedTuple):
    x: Array
    point: Point | None  # of f at x, unless the caller's x-step found it
    inner: PyTree
    nfev: Array
    status: Array


def by_caller(given: GivenStep, old: ADMMState, target: Array, context: Context) -> XStep:
    step, none = 1 / old.rho, jnp.zeros((), jnp.int32)
    factors = cond(old.age == 0, lambda: given.factorise(step), lambda: old.inner)
    x = jnp.where(context.is_first, old.x, given.solve(target, step, factors))
    return XStep(x, None, factors, none, none + Status.CONVERGED_PRECISION.value)


def by_lbfgs(
    solver: LBFGS,
    problem: Problem,
    map: LinearMap,
    prox: FlatProx | None,
    old: ADMMState,
    target: Array,
    context: Context,
) -> XStep:
    """With a ``prox``, the method of multipliers is compiled too."""
    parts, gtol = (problem, map, target, old.rho), _FORCING * old.first_gradient
    maxiter = jnp.where(context.is_first, 0, _INNER_MAXITER)
    budget = context.budget - (map.is_identity & ~context.is_first).astype(jnp.int32)
    budget = jnp.maximum(1, budget)
    if prox is None:
        rules = SubproblemRules.of(gtol, maxiter, budget)
        end = solve_subproblem(XSubproblem(*parts), solver, rules, old.x, old.inner)
    else:
        finish, tolerance = cast(Finish, old.finish), solver.default_tolerance(problem.eps)
        is_joint = finish.is_running
        # The first subproblem usually just confirms the solution. Later ones leave no error that
        # would blur the residuals, by which the penalties adapt.
        usual = cast(StoppingRules, context.rules).threshold(tolerance, context.measures)
        gtol = jnp.where(
            is_joint, jnp.where(finish.iterations == 0, jnp.minimum(gtol, usual), 0), gtol
        )
        rules = SubproblemRules.of(gtol, jnp.where(is_joint, _JOINT_MAXITER, maxiter), budget)
        subproblem = JointSubproblem(*parts, prox, old.y, finish.penalties, is_joint)
        sizes = old.inner.history.diagonal, finish.reach, usual
        end = solve_and_check(subproblem, solver, rules, old.x, old.inner, *sizes, is_joint)
    inner = solver.for_next_problem(end.method_state)
    return XStep(end.point.x, XSubproblem.unwrap(end.point), inner, end.nfev, end.status)
