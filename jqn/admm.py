"""ADMM, for a function plus a penalty or a constraint on a linear map of x."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, Unpack

from jax.typing import ArrayLike

from jqn._core import driver
from jqn._core.entry import carried_out, init_of
from jqn._core.layout import split
from jqn._core.options import Smooth, checked_positive
from jqn._core.problem import Problem, define_smooth, define_values
from jqn._core.pytree import PyTree
from jqn._core.state import State
from jqn._gradient.proximal import FlatProx
from jqn._splitting.method import Splitting
from jqn._splitting.parts import GivenStep, Map
from jqn.lbfgs import LBFGS
from jqn.prox import Prox

__all__ = ["init", "run", "update"]


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    prox: Prox,
    A: Any = None,
    x_step: Callable[..., PyTree] | None = None,
    factorise: Callable[..., PyTree] | None = None,
    rho: ArrayLike = 1.0,
    adaptive: bool = True,
    relaxation: ArrayLike = 1.6,
    **options: Unpack[Smooth],
) -> driver.Plan:
    """Minimise ``fun(x, *args)`` + g(A·x), both convex, by the steps

        x ← argmin f(x) + ρ·‖A·x - z + y/ρ‖² / 2,   w = α·A·x + (1 - α)·z + y/ρ,
        z ← prox(w, 1/ρ),   y ← ρ·(w - z).

    See Boyd, Parikh, Chu, Peleato and Eckstein (2011), "Distributed optimization and statistical
    learning via the alternating direction method of multipliers".

    Args:
        fun: f. ``result.fun`` includes g. With an ``x_step`` it need not be smooth.
        prox: g, from `jqn.prox`.
        A: A dense or sparse matrix, or a linear function of x that returns any pytree. By default
            it is the identity, and ``result.x`` is then z, with its exact zeros.
        x_step: ``x_step(v, t, *args)`` gives argmin f(x) + ‖A·x - v‖² / 2t. With no ``A`` that is
            the prox of f, and may come from `jqn.prox`. By default L-BFGS finds it.
        factorise: ``factorise(t, *args)`` gives arrays that are kept until ρ changes. The x-step
            is then called as ``x_step(v, t, factors, *args)``.
        rho: The first ρ.
        adaptive: Let ρ change, at most 40 times.
        relaxation: α, between 0 and 2.
        gtol: Stop when no entry of A·x - z or of ∇f + Aᵀy exceeds this.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def misfit(x):
    ...     return jnp.sum((x - jnp.array([0.0, 0.25, 4.0, 4.25])) ** 2) / 2
    >>> result = jqn.admm.run(misfit, jnp.zeros(4), prox=jqn.prox.l1(0.75), A=jnp.diff)
    >>> result.x.round(2).tolist()
    [0.5, 0.5, 3.75, 3.75]
    """
    if isinstance(relaxation, numbers.Real) and float(relaxation) >= 2:
        raise ValueError(f"relaxation must be below 2, not {relaxation}.")
    if x_step is not None and options.get("jac") is not None:
        raise ValueError("With an x_step, no gradient is used: leave jac out.")

    def make_method(problem: Problem) -> Splitting:
        image = Map.parse(A, split(x0)[2], problem)
        flat_prox = FlatProx.parse(prox, problem, image.outputs)
        return Splitting(
            flat_prox,
            image,
            GivenStep.parse(x_step, factorise, args, image, problem),
            checked_positive("rho", rho).astype(problem.dtype),
            checked_positive("relaxation", relaxation).astype(problem.dtype),
            LBFGS.parse(10, "zoom", None, problem) if x_step is None else None,
            bool(adaptive),
            is_constraint=flat_prox.penalty is None,
        )

    how = define_smooth if x_step is None else define_values
    return driver.plan(make_method, fun, x0, args, options, define=how)


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    prox: Prox,
    A: Any = None,
    x_step: Callable[..., PyTree] | None = None,
    factorise: Callable[..., PyTree] | None = None,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of `run`, with the callables that `init` was given.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> state = jqn.admm.init(jnp.square, 1.0, prox=jqn.prox.l1(5.0))
    >>> float(jqn.admm.update(jnp.square, state, prox=jqn.prox.l1(5.0)).x)
    0.0
    """
    if driver.method_of(state, Splitting).has_gradient != (x_step is None):
        raise ValueError("x_step must be given to both init and update.")

    def revise(method: Splitting, problem: Problem) -> Splitting:
        old = method.map
        image = old if A is None and old.kind == "a matrix" else Map.parse(A, state._held, problem)
        if (image.outputs, image.is_identity) != (old.outputs, old.is_identity):
            raise ValueError(f"Give update the A that init was given, which was {old.kind}.")
        given = GivenStep.parse(x_step, factorise, args, image, problem)
        flat_prox = FlatProx.parse(prox, problem, image.outputs)
        return dataclasses.replace(method, prox=flat_prox, map=image, x_step=given)

    how = define_smooth if x_step is None else define_values
    return driver.update(Splitting, fun, state, args, jac, revise, define=how)
