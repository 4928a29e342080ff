"""Passes over the data that online L-BFGS, SGD and Adam need on ill-conditioned real problems.

    python -m bench.robustness.minibatches

A pass is one gradient for each example, so an epoch of jqn.olbfgs is charged three: two gradients
for each batch, and its check of the whole data. It runs at its defaults. SGD and Adam get, for
each target, the best of a grid of first steps and decays.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array, lax
from sklearn import datasets

import jqn

BATCH_SIZE = 32
MOST_PASSES = 1500
SEEDS = 9
GAPS = [0.1, 0.03, 0.01]  # of the way from the minimum back to the start
FIRST_STEPS = np.logspace(-8, 0, 25)
DECAY_STEPS = [1e2, 1e3, 1e4, np.inf]


class Fit(NamedTuple):
    title: str
    loss: Callable[[Array, Any], Array]
    data: tuple[Array, Array]

    @property
    def x0(self) -> Array:
        return jnp.zeros(self.data[0].shape[1])

    @property
    def steps_per_epoch(self) -> int:
        return len(self.data[0]) // BATCH_SIZE


def squared_error(w: Array, batch: Any) -> Array:
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def logistic_loss(w: Array, batch: Any) -> Array:
    return jnp.mean(jnp.logaddexp(0, -batch[1] * (batch[0] @ w))) + 1e-3 / 2 * (w @ w)


def fits() -> Iterator[Fit]:
    def with_intercept(features: np.ndarray) -> Array:
        return jnp.asarray(np.c_[features, np.ones(len(features))])

    features, targets = datasets.load_diabetes(return_X_y=True, scaled=False)
    yield Fit("diabetes", squared_error, (with_intercept(features), jnp.asarray(targets)))
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    yield Fit(
        "breast cancer", logistic_loss, (with_intercept(features), jnp.asarray(2.0 * labels - 1))
    )


def olbfgs_losses(fit: Fit, memory: int | None, key: Array) -> Array:
    """The loss after each pass. That of an epoch counts from its third."""
    steps = fit.steps_per_epoch
    result = jqn.olbfgs.run(
        fit.loss, fit.x0, data=fit.data, batch_size=BATCH_SIZE, key=key, memory=memory,
        maxiter=MOST_PASSES // 3 * steps, trace=True,
    )  # fmt: skip
    assert result.trace is not None
    return jnp.repeat(result.trace.fun[::steps], 3)[1 : MOST_PASSES + 1]


def optax_losses(
    fit: Fit, make: Callable[..., Any], first: Array, decay: Array, key: Array
) -> Array:
    optimizer = make(lambda count: first / (1 + count / decay))

    def step(carry: Any, rows: Array) -> tuple[Any, None]:
        grad = jax.grad(fit.loss)(carry[0], [array[rows] for array in fit.data])
        change, state = optimizer.update(grad, carry[1])
        return (carry[0] + change, state), None

    def epoch(carry: Any, key: Array) -> tuple[Any, Array]:
        order = jax.random.permutation(key, len(fit.data[0]))[: fit.steps_per_epoch * BATCH_SIZE]
        carry = lax.scan(step, carry, order.reshape(-1, BATCH_SIZE))[0]
        return carry, fit.loss(carry[0], fit.data)

    return lax.scan(epoch, (fit.x0, optimizer.init(fit.x0)), jax.random.split(key, MOST_PASSES))[1]


def summary(losses: np.ndarray, target: float) -> str:
    """The median and range over seeds, for the best setting; the axes are (setting, seed, pass)."""
    reached = losses <= target
    passes = np.where(reached.any(-1), reached.argmax(-1) + 1, np.inf)
    best = np.sort(passes[np.argmin(np.median(passes, axis=1))])
    low, median, high = (f"{n:.0f}" if n < np.inf else "never" for n in best[[0, SEEDS // 2, -1]])
    return "never" if low == "never" else f"{median} ({low} to {high})"


def report(fit: Fit) -> None:
    value, grad, hessian = (
        functools.partial(jax.jit(f), batch=fit.data)
        for f in (fit.loss, jax.grad(fit.loss), jax.hessian(fit.loss))
    )
    best = scipy.optimize.minimize(value, fit.x0, jac=grad, hess=hessian, method="trust-exact")
    print(f"\n### {fit.title}, raw features, condition {np.linalg.cond(hessian(best.x)):.0e}\n")
    print("| solver | " + " | ".join(f"passes to {gap:.0%}" for gap in GAPS) + " |")
    print("| --- " * (1 + len(GAPS)) + "|")

    keys = jax.random.split(jax.random.key(0), SEEDS)
    grid = [axis.ravel() for axis in np.meshgrid(FIRST_STEPS, DECAY_STEPS)]
    curves = {
        f"olbfgs, memory={memory}": lax.map(functools.partial(olbfgs_losses, fit, memory), keys)[
            None
        ]
        for memory in (10, None)
    }
    for name, make in {"SGD": optax.sgd, "Adam": optax.adam}.items():
        over_grid = jax.vmap(functools.partial(optax_losses, fit, make), (0, 0, None))
        curves[name] = lax.map(functools.partial(over_grid, *grid), keys).swapaxes(0, 1)
    targets = [best.fun + gap * (value(fit.x0) - best.fun) for gap in GAPS]
    for name, losses in curves.items():
        cells = [summary(np.asarray(losses), target) for target in targets]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f'Median and range over {SEEDS} seeds; "never" is not within {MOST_PASSES} passes.')
    for fit in fits():
        report(fit)


if __name__ == "__main__":
    main()
