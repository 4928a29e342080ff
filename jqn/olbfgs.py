"""Online L-BFGS: a quasi-Newton method on minibatches."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jqn._core import driver, minibatches
from jqn._core.arithmetic import dot
from jqn._core.entry import carried_out, init_of
from jqn._core.floor import is_finite
from jqn._core.layout import Layout
from jqn._core.options import SIZE_LIMIT, Sampled, check_size, checked_memory, checked_scalar
from jqn._core.problem import Point, Problem, as_tuple
from jqn._core.pytree import PyTree, choose, record, static
from jqn._core.rate import Rate, checked_rate, is_valid_rate
from jqn._core.sampling import Sampler, as_arrays
from jqn._core.state import State
from jqn._core.stochastic import Progress, Stochastic
from jqn._curvature.history import kept_scale
from jqn._curvature.online import Averaged, Regularised
from jqn._curvature.operator import InverseHessian

__all__ = ["init", "run", "update"]

# The curvature that damping is a share of follows about the last 20 pairs.
_FORGETTING = 0.05
# A refused step shortens the next by this factor, and a taken one lets it grow back by its root.
_CAUTION = 4.0


class _Learner(NamedTuple):
    model: Averaged | Regularised
    curvature: Array  # a running geometric mean of yᵀy / sᵀy; 0 before any pair
    trust: Array  # the share of the step to take; below 1 only after a refused one
    steps: Array


@record
class _OnlineLBFGS(Stochastic):
    sampler: Sampler | None
    learning_rate: Rate
    decay_steps: Array
    damping: Array
    memory: int | None = static()

    evaluations = 2

    @classmethod
    def parse(
        cls, learning_rate: Any, decay_steps: Any, damping: Any, memory: int | None,
        sampler: Sampler | None, problem: Problem,
    ) -> "_OnlineLBFGS":  # fmt: skip
        return cls(
            sampler,
            checked_rate(learning_rate, problem),
            checked_scalar("decay_steps", decay_steps, 1).astype(problem.dtype),
            checked_scalar("damping", damping, 0).astype(problem.dtype),
            None if memory is None else checked_memory(memory),
        )

    def is_valid(self) -> Array:
        return (self.decay_steps > 0) & (self.damping >= 0) & is_valid_rate(self.learning_rate)

    def novice(self, x: Array, earlier: _Learner | None) -> _Learner:
        model: Any = Regularised.empty(x) if self.memory is None else Averaged.empty(self.memory, x)
        zero = jnp.zeros((), x.dtype)
        learner = _Learner(model, zero, zero + 1, jnp.zeros((), jnp.int32))
        if earlier is None:
            return learner
        if isinstance(earlier.model, Regularised) != (self.memory is None):
            raise ValueError("warm_start and this solve must both have memory=None, or neither.")
        curvature = earlier.curvature.astype(x.dtype)
        return learner._replace(model=model.filled_from(earlier.model), curvature=curvature)

    def learn(
        self, batch: Problem, before: Point, learner: _Learner
    ) -> tuple[Point, _Learner, int]:
        informative = is_finite(before) & (dot(before.grad, before.grad) > 0)
        gamma = kept_scale(learner.model.gamma, dot(before.grad, before.grad))
        model = learner.model.with_gamma(jnp.where(informative, gamma, learner.model.gamma))
        s = -learner.trust * self._rate(learner.steps) * model.times(before.grad)
        after = batch.evaluate(before.x + jnp.where(informative, s, 0))

        y = after.grad - before.grad
        seen, old = dot(y, y) / dot(s, y), learner.curvature
        blended = jnp.where(old > 0, old ** (1 - _FORGETTING) * seen**_FORGETTING, seen)
        curvature = jnp.where((seen > 0) & jnp.isfinite(seen), blended, old)
        model = model.learnt(s, y, self.damping * curvature)

        # Both values are in hand, so a step that is too long even for its own batch is refused.
        overshot = ~is_finite(after) | ((after.value > before.value) & (dot(s, after.grad) > 0))
        refused = informative & overshot
        trust = jnp.minimum(1, learner.trust * jnp.where(refused, 1 / _CAUTION, _CAUTION**0.5))
        learner = _Learner(model, curvature, trust, learner.steps + 1)
        return choose(overshot, before, after), learner, 1

    def hess_inv(self, memory: Progress, layout: Layout) -> InverseHessian:
        return InverseHessian(memory.learner.model, layout)

    def _rate(self, steps: Array) -> Array:
        dtype = self.damping.dtype
        if callable(self.learning_rate):
            return jnp.asarray(self.learning_rate(steps), dtype)
        return self.learning_rate / (1 + steps.astype(dtype) / self.decay_steps)


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    batch: PyTree = None,
    learning_rate: ArrayLike | Callable[[Array], ArrayLike] = 0.1,
    decay_steps: ArrayLike = 100,
    damping: ArrayLike = 1e-5,
    memory: int | None = 10,
    size_limit: int | None = SIZE_LIMIT,
    **options: Unpack[Sampled],
) -> driver.Plan:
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
        damping: λ, as a share of the recent pairs' curvature yᵀy / sᵀy.
        memory: How many pairs to keep. ``None`` keeps a dense matrix, regularised as in RES.
        size_limit: With ``memory=None``, more unknowns are refused. ``None`` lifts the limit.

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

    def make_method(sampler: Sampler | None, problem: Problem) -> _OnlineLBFGS:
        if memory is None:
            check_size(problem.layout.size, size_limit, "memory=10")
        return _OnlineLBFGS.parse(learning_rate, decay_steps, damping, memory, sampler, problem)

    args = args if batch is None else (as_arrays(batch, "batch"), *as_tuple(args))
    return minibatches.plan(make_method, fun, x0, args, options)


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    batch: PyTree = None,
    jac: bool | Callable[..., PyTree] | None = None,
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
    sampler, args = driver.method_of(state, _OnlineLBFGS).sampler, as_tuple(args)
    if batch is not None:

        def unsampled(method: _OnlineLBFGS, problem: Problem) -> _OnlineLBFGS:
            return dataclasses.replace(method, sampler=None)

        args = (as_arrays(batch, "batch"), *args)
        return driver.update(_OnlineLBFGS, fun, state, args, jac, unsampled)
    if sampler is None:
        raise ValueError("update needs a batch, because init was given no data.")
    return minibatches.update(_OnlineLBFGS, fun, state, args, jac)
