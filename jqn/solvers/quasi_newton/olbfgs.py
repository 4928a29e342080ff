"""Online L-BFGS: a quasi-Newton method on minibatches.

See Schraudolph, Yu and Günter (2007), algorithm 2. A pair is damped as y + λ·s.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve
from jax.typing import ArrayLike

from jqn._linalg.dense import inner
from jqn._linalg.vectors import dot, total
from jqn._loop import Context, Method, Result, State, Step, driver, minibatch
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.minibatch import MinibatchState
from jqn._loop.roundoff import is_finite
from jqn._problem import Args, Fun, Jac, Layout, Point, Problem
from jqn._problem.objective import as_tuple
from jqn._problem.options import (
    SIZE_LIMIT,
    Rate,
    Sampled,
    check_size,
    checked_memory,
    checked_rate,
    checked_scalar,
    is_valid_rate,
)
from jqn._problem.sampling import Sampler, as_arrays
from jqn._pytree import PyTree, record, select, static, stored
from jqn._steps.step_length import Pair, default_scale
from jqn.solvers.quasi_newton.history import History
from jqn.solvers.quasi_newton.inverse_hessian import InverseHessian

__all__ = ["init", "run", "update"]

# The mean curvature, to which damping is relative, follows about the last 20 pairs.
_FORGETTING = 0.05
# A rejected step shortens the next by this factor, and an accepted one lengthens it by its root.
_SHORTENING = 4.0
# The first B has this much less curvature than the first pair shows, since updates correct too
# much curvature only slowly. Without it, RES takes ten times the epochs on real data.
_FIRST_SOFTENING = 1000.0


@stored
class Averaged(NamedTuple):
    """Limited memory, where γ is the mean of sᵀy / yᵀy over the stored pairs."""

    history: History
    gammas: Array

    @classmethod
    def empty(cls, memory: int, x: Array) -> "Averaged":
        history = History.empty(memory, x)._replace(gram=None, scaling=None)
        return cls(history, jnp.zeros(memory, x.dtype))

    def fill_from(self, other: "Averaged") -> "Averaged":
        history = self.history.fill_from(other.history)
        return Averaged(history, jnp.full_like(self.gammas, history.gamma))

    @property
    def gamma(self) -> Array:
        return self.history.gamma

    def with_gamma(self, gamma: Array) -> "Averaged":
        return self._replace(history=self.history._replace(gamma=gamma))

    def matvec(self, vector: Array) -> Array:
        return self.history.matvec(vector)

    def update(self, s: Array, y: Array, damping: Array) -> "Averaged":
        y += damping * s
        is_new = self.history.ring.slots == self.history.ring.slot(self.history.ring.taken)
        history = self.history.update(Pair(s, y, dot(s, y)), None)
        gammas, used = jnp.where(is_new, history.gamma, self.gammas), history.ring.rho > 0
        mean = total(jnp.where(used, gammas, 0)) / jnp.maximum(1, total(used.astype(s.dtype)))
        return Averaged(history, gammas).with_gamma(jnp.where(mean > 0, mean, self.gamma))


@stored
class Regularised(NamedTuple):
    """A dense Hessian B whose eigenvalues stay above λ: RES, by Mokhtari and Ribeiro.

    Adding λ·I is no low-rank change, so each step factorises B, in O(n³).
    """

    hessian: Array  # 0 until the first pair
    gamma: Array  # Until then, H is γ times the identity.

    @classmethod
    def empty(cls, x: Array) -> "Regularised":
        return cls(jnp.zeros((x.size, x.size), x.dtype), jnp.zeros((), x.dtype))

    def fill_from(self, other: "Regularised") -> "Regularised":
        return Regularised(*(leaf.astype(self.gamma.dtype) for leaf in other))

    def with_gamma(self, gamma: Array) -> "Regularised":
        return self._replace(gamma=gamma)

    def matvec(self, vector: Array) -> Array:
        solved = cho_solve(cho_factor(self._or_identity(self.gamma)), vector)
        # Rounding can cost B its definiteness; the next few λ·I restore it.
        return jnp.where(jnp.isfinite(total(solved)), solved, self.gamma * vector)

    def update(self, s: Array, y: Array, damping: Array) -> "Regularised":
        sy = dot(s, y)
        gamma = sy / dot(y, y)
        old = self._or_identity(_FIRST_SOFTENING * gamma)
        bs = inner(old, s)
        u, v = y / jnp.sqrt(sy), bs / jnp.sqrt(dot(s, bs))
        new = old + jnp.outer(u, u) - jnp.outer(v, v) + damping * self._identity
        is_safe = (gamma > 0) & jnp.isfinite(gamma + dot(u, u) + dot(v, v))
        return select(is_safe, Regularised(new, gamma), self)

    @property
    def _identity(self) -> Array:
        return jnp.eye(len(self.hessian), dtype=self.hessian.dtype)

    def _or_identity(self, gamma: Array) -> Array:
        return jnp.where(self.hessian[0, 0] > 0, self.hessian, self._identity / gamma)


@stored
class _Learner(NamedTuple):
    model: Averaged | Regularised
    curvature: Array  # a running geometric mean of yᵀy / sᵀy; 0 before any pair
    trust: Array  # the fraction of the step to take; below 1 only after a rejected one
    steps: Array


@record
class OnlineLBFGS(Method):
    sampler: Sampler | None
    learning_rate: Rate
    decay_steps: Array
    damping: Array
    memory: int | None = static()

    takes_x_scale = False

    @classmethod
    def parse(
        cls, learning_rate: Any, decay_steps: Any, damping: Any, memory: int | None,
        sampler: Sampler | None, problem: Problem,
    ) -> "OnlineLBFGS":  # fmt: skip
        return cls(
            sampler,
            checked_rate(learning_rate, problem),
            checked_scalar("decay_steps", decay_steps, 1).astype(problem.dtype),
            checked_scalar("damping", damping, 0).astype(problem.dtype),
            None if memory is None else checked_memory(memory),
        )

    def is_valid(self) -> Array:
        return (self.decay_steps > 0) & (self.damping >= 0) & is_valid_rate(self.learning_rate)

    @property
    def is_monotone(self) -> bool:  # type: ignore[override]
        return self.sampler is None  # No batch's value can be compared with another's.

    def initial_state(self, start: Point, previous: MinibatchState | None) -> MinibatchState:
        learner = self.initial_learner(start.x, previous.learner if previous else None)
        return MinibatchState.initial(learner, self.sampler, start)

    def step(self, problem: Problem, point: Point, state: MinibatchState, context: Context) -> Step:
        return minibatch.step(self.step_on_batch, 2, self.sampler, problem, point, state, context)

    def initial_learner(self, x: Array, previous: _Learner | None) -> _Learner:
        model: Any = Regularised.empty(x) if self.memory is None else Averaged.empty(self.memory, x)
        zero = jnp.zeros((), x.dtype)
        learner = _Learner(model, zero, zero + 1, jnp.zeros((), jnp.int32))
        if previous is None:
            return learner
        if isinstance(previous.model, Regularised) != (self.memory is None):
            raise ValueError("warm_start and this solve must both have memory=None, or neither.")
        curvature = previous.curvature.astype(x.dtype)
        return learner._replace(model=model.fill_from(previous.model), curvature=curvature)

    def step_on_batch(
        self, batch: Problem, before: Point, learner: _Learner
    ) -> tuple[Point, _Learner, int]:
        informative = is_finite(before) & (dot(before.grad, before.grad) > 0)
        gamma = default_scale(learner.model.gamma, dot(before.grad, before.grad))
        model = learner.model.with_gamma(jnp.where(informative, gamma, learner.model.gamma))
        s = -learner.trust * self._rate(learner.steps) * model.matvec(before.grad)
        after = batch.evaluate(before.x + jnp.where(informative, s, 0))

        y = after.grad - before.grad
        seen, old = dot(y, y) / dot(s, y), learner.curvature
        blended = jnp.where(old > 0, old ** (1 - _FORGETTING) * seen**_FORGETTING, seen)
        curvature = jnp.where((seen > 0) & jnp.isfinite(seen), blended, old)
        model = model.update(s, y, self.damping * curvature)

        # Both values are in hand, so a step that is too long even for its own batch is rejected.
        overshot = ~is_finite(after) | ((after.value > before.value) & (dot(s, after.grad) > 0))
        rejected = informative & overshot
        factor = jnp.where(rejected, 1 / _SHORTENING, _SHORTENING**0.5)
        trust = jnp.minimum(1, learner.trust * factor)
        learner = _Learner(model, curvature, trust, learner.steps + 1)
        return select(overshot, before, after), learner, 1

    def hess_inv(self, state: MinibatchState, layout: Layout) -> InverseHessian:
        return InverseHessian(state.learner.model, layout)

    def _rate(self, steps: Array) -> Array:
        dtype = self.damping.dtype
        if callable(self.learning_rate):
            return jnp.asarray(self.learning_rate(steps), dtype)
        return self.learning_rate / (1 + steps.astype(dtype) / self.decay_steps)


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    batch: PyTree = None,
    learning_rate: ArrayLike | Callable[[Array], ArrayLike] = 0.1,
    decay_steps: ArrayLike = 100,
    damping: ArrayLike = 1e-5,
    memory: int | None = 10,
    size_limit: int | None = SIZE_LIMIT,
    **options: Unpack[Sampled],
) -> Result:
    """Minimise ``fun(x, data, *args)``, a mean over examples, from minibatches of them.

    Iteration t draws a batch, and evaluates its gradient g before and after the step:

        s = -η·H·g(x),   y = g(x + s) - g(x) + λ·s,   η = learning_rate / (1 + t / decay_steps).

    H is the L-BFGS matrix of the last pairs, and its γ is their mean. Tolerances are tested only
    on the whole of ``data``, after each epoch.

    See Schraudolph, Yu and Günter (2007), "A stochastic quasi-Newton method for online convex
    optimization", and Mokhtari and Ribeiro (2014), "RES: regularized stochastic BFGS algorithm".

    Args:
        fun: ``fun(x, batch, *args)``: the mean loss on a batch of any length.
        data: An array or pytree of arrays, with one example in each row.
        batch_size: How many rows a batch has.
        key: The random key for the shuffles.
        batch: For ``init`` alone, in place of those three: a first batch. `update` takes the rest.
        learning_rate: The first η; or an optax schedule, which then gives every η.
        decay_steps: The steps after which η has halved.
        damping: λ, relative to the recent pairs' curvature yᵀy / sᵀy.
        memory: How many pairs to keep. ``None`` keeps a dense matrix, regularised as in RES.
        size_limit: With ``memory=None``, more unknowns are an error. ``None`` lifts the limit.

    The other arguments are those of `jqn.lbfgs.run`; ``maxiter`` counts batches.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def loss(mean, batch):
    ...     return jnp.mean((batch - mean) ** 2)
    >>> data, key = jnp.linspace(0, 4, 200), jax.random.key(0)
    >>> result = jqn.olbfgs.run(loss, 0.0, data=data, batch_size=20, key=key, gtol=1e-2)
    >>> bool(result.success), round(float(result.x), 1)
    (True, 2.0)
    """
    if (options.get("data") is None) == (batch is None):
        raise ValueError("Give data with batch_size and key or, to init alone, a first batch.")
    if batch is not None and driver.IS_INIT not in options:
        raise ValueError("run needs data. Only init and update take a batch.")

    def make_method(sampler: Sampler | None, problem: Problem) -> OnlineLBFGS:
        if memory is None:
            check_size(problem.layout.size, size_limit, "memory=10")
        return OnlineLBFGS.parse(learning_rate, decay_steps, damping, memory, sampler, problem)

    args = args if batch is None else (as_arrays(batch, "batch"), *as_tuple(args))
    return minibatch.run(make_method, fun, x0, args, options)


init = init_for(run)


def update(
    fun: Fun, state: State, args: Args = (), *, batch: PyTree = None, jac: Jac = None
) -> State:
    """Take one iteration of `run`: on ``batch``, or else on the next one from ``init``'s data.

    ``state.fun`` and ``state.jac`` are then that batch's, unless an epoch or the solve has ended.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def loss(mean, batch):
    ...     return jnp.mean((batch - mean) ** 2)
    >>> stream = [jnp.array([1.0, 3.0]), jnp.array([0.0, 4.0])] * 5
    >>> state = jqn.olbfgs.init(loss, 0.0, batch=stream[0], learning_rate=0.9)
    >>> for batch in stream:
    ...     state = jqn.olbfgs.update(loss, state, batch=batch)
    >>> round(float(state.x), 3)
    2.0
    """
    sampler, args = driver.method_of(state, OnlineLBFGS).sampler, as_tuple(args)
    if batch is not None:

        def unsampled(method: OnlineLBFGS, problem: Problem) -> OnlineLBFGS:
            return dataclasses.replace(method, sampler=None)

        args = (as_arrays(batch, "batch"), *args)
        return driver.update(OnlineLBFGS, fun, state, args, jac, unsampled)
    if sampler is None:
        raise ValueError("update needs a batch, because init was given no data.")
    return minibatch.update(OnlineLBFGS, fun, state, args, jac)
