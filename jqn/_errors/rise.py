"""How far a likelihood is above its minimum, even where rounding hides that in its values.

A sum over many counts can be off by more than ``up`` in float32. Its gradient keeps its digits, so
the rise is then the integral of the slope along the line from the minimum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._linalg.vectors import dot, pseudorandom
from jqn._problem import Box
from jqn._pytree import cond, stored

_NEGLIGIBLE = 1e-3  # of up. Such an error moves a limit by 0.05% of a standard deviation.
# The samples of the noise lie within this many standard deviations, where the rise is negligible.
_SAMPLES, _SPREAD = 8, 3e-3
_MARGIN = 4  # The noise elsewhere may be so many times the largest sample.
# Two rules of Gauss and Legendre. Their difference bounds the error of the finer.
_COARSE, _FINE = np.polynomial.legendre.leggauss(4), np.polynomial.legendre.leggauss(7)


@stored
class Likelihood(NamedTuple):
    problem: Any
    box: Box
    x: Array  # the minimum
    up: Array
    value: Any = None
    excess: Any = None  # of that over the true minimum, by Newton's estimate
    is_held: Any = None  # by a bound
    widths: Any = None  # the standard deviations, or guesses at them
    shifts: Any = None  # in rows: how the minimum moves with each parameter


class Rise(NamedTuple):
    """The function that a profile minimises: ``fun``, or if that is noisy, its rise."""

    likelihood: Likelihood
    noise: Array  # of the values

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Rise":
        problem, x = likelihood.problem, likelihood.x

        def misfit(seed: Array) -> Array:
            near = likelihood.box.clip(x + _SPREAD * likelihood.widths * pseudorandom(x, seed))
            point = problem.evaluate(near)
            return abs(point.value - likelihood.value - dot(point.grad, near - x))

        misfits = lax.map(misfit, jnp.arange(_SAMPLES, dtype=x.dtype) * x.size)
        measured = jnp.max(jnp.where(jnp.isfinite(misfits), misfits, 0))
        return cls(likelihood, jnp.maximum(measured, problem.eps * abs(likelihood.value)))

    @property
    def is_noisy(self) -> Array:
        return self.noise > _NEGLIGIBLE * self.likelihood.up

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        point = self.likelihood.problem.evaluate(x)
        value = cond(self.is_noisy, lambda: self._between(x, point.value)[0], lambda: point.value)
        return value.astype(self.likelihood.problem.value_dtype), point.grad

    def at(self, x: Array, value: Array) -> tuple[Array, Array]:
        """The rise and its error, in units of ``up``, where `value_and_grad` gives this value."""
        likelihood = self.likelihood
        rise, error = cond(
            self.is_noisy,
            lambda: self._between(x, likelihood.problem.evaluate(x).value),
            lambda: (value - likelihood.value, self.noise),
        )
        return (rise + likelihood.excess) / likelihood.up, error / likelihood.up

    def _between(self, x: Array, value: Array) -> tuple[Array, Array]:
        """The change from the minimum to x, and its error."""
        problem, start = self.likelihood.problem, self.likelihood.x
        fractions = (np.concatenate([_COARSE[0], _FINE[0]]).astype(x.dtype) + 1) / 2
        weights = np.concatenate([_COARSE[1], _FINE[1]]).astype(x.dtype) / 2
        step = x - start
        terms = weights * lax.map(
            lambda t: dot(problem.evaluate(start + t * step).grad, step), fractions
        )
        coarse, fine = map(jnp.sum, jnp.split(terms, [len(_COARSE[0])]))
        error, difference = abs(fine - coarse), value - self.likelihood.value
        # The integral misses a jump, and is poor across a kink or near a pole.
        is_better = (error < self.noise) & (abs(fine - difference) <= _MARGIN * self.noise)
        return jnp.where(is_better, fine, difference), jnp.where(is_better, error, self.noise)
