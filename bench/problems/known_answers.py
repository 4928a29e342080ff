"""Seeded problems with one known solution, written in units that a user might have chosen.

In its natural variables u, each is built on the residuals

    r = z + tanh(z) / 2,   z = A·v,   v₁ = w₁,   vᵢ = wᵢ + twist·wᵢ₋₁²,   w = u - answer,

which are zero at the answer alone. A's least singular value is 1, so ‖r‖² / 2 measures the error
in the same way for all. The solver sees x = units·(u + shift), and an objective times a factor.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

FAMILIES = ("plain", "far starts", "narrow valleys", "mixed units", "offsets", "tiny and huge")
KINDS: tuple[str, ...] = ("smooth", "bounded", "l1", "constrained", "fit", "root", "scalar root")
KINDS += ("bounded root", "fixed point")


class Case(NamedTuple):
    x0: Any
    answer: Any
    matrix: Any
    twist: Any
    units: Any
    shift: Any
    factor: Any  # of the objective
    constant: Any  # added to it, before that factor
    row_units: Any  # of the equations or the constraints
    is_active: Any  # The answer is on this variable's bound, or at the kink of its penalty.
    pull: Any  # the multipliers of the bounds, or the weights of the penalty
    normals: Any  # the gradients of an equality and of an inequality

    def error(self, x: Array) -> Array:
        return x / self.units - self.shift - self.answer

    def natural_residuals(self, x: Array) -> Array:
        w = self.error(x)
        v = w + self.twist * jnp.concatenate([jnp.zeros_like(w[:1]), w[:-1] ** 2])
        z = jnp.sum(self.matrix * v[None], axis=1)
        return z + jnp.tanh(z) / 2

    def misfit(self, x: Array) -> Array:
        return jnp.sum(self.natural_residuals(x) ** 2) / 2

    def smooth(self, x: Array) -> Array:
        return self.factor * (self.misfit(x) + self.constant)

    @property
    def solution(self) -> Array:
        return self.units * (self.answer + self.shift)

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower = jnp.where(self.is_active, self.solution, -jnp.inf)
        return lower, jnp.full_like(lower, jnp.inf)

    def bounded(self, x: Array) -> Array:
        return self.smooth(x) + self.factor * jnp.sum(self.is_active * self.pull * self.error(x))

    @property
    def l1(self) -> Array:
        return self.factor * self.pull / self.units

    def with_l1(self, x: Array) -> Array:
        """The smooth part, whose gradient at the answer balances a subgradient of the penalty."""
        signs = jnp.where(self.is_active, 0.5, jnp.sign(self.solution))
        return self.smooth(x) - self.factor * jnp.sum(signs * self.pull * self.error(x))

    def constrained(self, x: Array) -> Array:
        return self.smooth(x) + self.factor * jnp.sum(self.normals * self.error(x)[None])

    def eq(self, x: Array) -> Array:
        return self.row_units[0] * jnp.sum(self.normals[0] * self.error(x))

    def ineq(self, x: Array) -> Array:
        w = self.error(x)
        return self.row_units[1] * jnp.sum(self.normals[1] * w - w**2 / 10)

    def fit(self, x: Array) -> Array:
        return self.factor * jnp.append(self.natural_residuals(x), self.constant)

    def root(self, x: Array) -> Array:
        return self.factor * self.row_units * self.natural_residuals(x)

    def contraction(self, x: Array) -> Array:
        """A step of gradient descent in the natural variables, whose fixed point is the answer."""
        residuals = self.natural_residuals(x)
        downhill = -jnp.sum(self.matrix * residuals[:, None], axis=0) / jnp.sum(self.matrix**2)
        return x + self.units * downhill

    def excess(self, kind: str, x: Array) -> Array:
        """Over the minimum, in natural units. A violation counts as the most that it could gain."""
        w = self.error(x)
        if kind in ("bounded", "l1"):
            return self.misfit(x) + jnp.sum(self.is_active * self.pull * abs(w))
        if kind == "constrained":
            return self.misfit(x) + jnp.sum(abs(jnp.sum(self.normals * w[None], axis=1)))
        return self.misfit(x)


def draw(kind: str, family: str, dtype: str, count: int, size: int = 4, seed: int = 0) -> Case:
    """A batch of cases. Only the smooth kinds twist, since the others would gain local minima."""
    size = 1 if kind == "scalar root" else size
    rng = np.random.default_rng([seed, KINDS.index(kind), FAMILIES.index(family), size])
    cases = [_draw_one(rng, kind, family, dtype, size) for _ in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves).astype(dtype), *cases)


def _draw_one(rng: np.random.Generator, kind: str, family: str, dtype: str, n: int) -> Case:
    is_single = np.dtype(dtype) == np.float32
    decades = 7 if is_single else 9

    def powers_of_ten(is_wanted: bool, low: float, high: float, shape: int | tuple[()] = ()) -> Any:
        return 10 ** rng.uniform(low, high, shape) if is_wanted else np.ones(shape)

    steepest = 3 * powers_of_ten(family == "narrow valleys", 1, 2.5 if is_single else 6)
    rotations = [np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2)]
    matrix = rotations[0] @ np.diag(steepest ** np.linspace(0, 1, n))
    is_active, answer = (
        (rng.random(n) < 0.4) & (kind in ("bounded", "l1", "bounded root")),
        rng.normal(size=n),
    )
    shift = (powers_of_ten(family == "offsets", 1, 4 if is_single else 9, n) - 1) * rng.choice(
        [-1, 1], n
    )
    if kind == "l1":
        answer, shift = np.where(is_active, 0, answer), np.where(is_active, 0, shift)
    is_twisted = kind in ("smooth", "fit", "root", "fixed point") and family != "narrow valleys"
    twist = rng.choice([0, 0.3]) if is_twisted else 0
    reach = powers_of_ten(family == "far starts", 1, 2 if twist else 4)
    units = powers_of_ten(family == "mixed units", -decades, decades, n)
    start = rng.normal(size=n) * reach if rng.random() < 0.75 or reach > 1 else np.zeros(n)
    return Case(
        x0=units * (start + shift),
        answer=answer,
        matrix=matrix @ rotations[1],
        twist=twist,
        units=units,
        shift=shift,
        factor=powers_of_ten(family == "tiny and huge", -decades, decades),
        constant=rng.choice([0, 1]),
        row_units=powers_of_ten(family == "mixed units", -decades, decades, n),
        is_active=is_active,
        pull=rng.uniform(0.1, 1, n),
        normals=rng.normal(size=(2, n)) / 2,
    )
