"""Random convex problems whose answers are known, in random shapes, dtypes and scales."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tests.objectives import positive_definite


class Form(NamedTuple):
    """What a batch of problems shares."""

    shapes: Any
    dtype: Any

    @classmethod
    def random(cls, random, is_scalar):
        shapes = [(), (1,), (2,), (3,), (2, 2), (0,), (3, 1, 2)]
        a, b, c = (jax.ShapeDtypeStruct(shapes[i], "f4") for i in random.integers(7, size=3))
        vector = jax.ShapeDtypeStruct((int(random.choice([2, 5, 35], p=[0.4, 0.4, 0.2])),), "f4")
        trees = [vector, (a, vector), {"b": [a, None, vector], "a": {"c": b}}, [vector, (a, b, c)]]
        tree = jax.ShapeDtypeStruct((), "f4") if is_scalar else trees[random.integers(4)]
        return cls(tree, [np.float32, np.float64][random.integers(2)])

    @property
    def size(self):
        return sum(leaf.size for leaf in jax.tree.leaves(self.shapes))

    def tree(self, flat):
        leaves, treedef = jax.tree.flatten(self.shapes)
        parts = jnp.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
        return treedef.unflatten(a.reshape(b.shape) for a, b in zip(parts, leaves, strict=True))


def flat(tree):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


class Convex(NamedTuple):
    """scale·(dᵀ·matrix·d / 2 + Σd⁴ / 4 + tilt·d + offset), with d = (x - answer) / unit.

    The tilt presses the answer against its bounds. Beyond ``radius`` the value is ``wall``.
    """

    x0: Any
    answer: Any
    matrix: Any  # with eigenvalues from 1
    tilt: Any
    offset: Any
    scale: Any
    unit: Any
    radius: Any
    wall: Any
    lower: Any
    upper: Any
    maxiter: Any
    maxfev: Any

    @classmethod
    def random(cls, random, form, has_bounds, is_unit_scale):
        n, coin = form.size, lambda chance: random.random() < chance
        scale = 10 ** (random.uniform(-0.5, 0.5) if is_unit_scale else random.uniform(-4, 4))
        unit = 1.0 if is_unit_scale else 10 ** random.uniform(-2, 2)
        answer = unit * random.normal(size=n) * random.choice([0, 1, 10])
        away = random.normal(size=n)
        gaps = random.choice([0, 0.5, 2, np.inf], (2, n)) if has_bounds else np.full((2, n), np.inf)
        tilt = random.uniform(0, 2, n) * ((gaps[0] == 0) * 1.0 - (gaps[1] == 0))
        problem = cls(
            x0=answer + unit * away,
            answer=answer,
            matrix=positive_definite(random, n, 10 ** random.uniform(0, 2)),
            tilt=tilt,
            offset=random.choice([0, 1, -30]),
            scale=scale,
            unit=unit,
            radius=np.linalg.norm(away) * (random.uniform(0.9, 3) if coin(0.5) else np.inf),
            wall=random.choice([np.nan, np.inf]),
            lower=answer - unit * gaps[0],
            upper=answer + unit * gaps[1],
            maxiter=random.integers(4) if coin(0.25) else 2000,
            maxfev=random.integers(1, 40) if coin(0.25) else 10**6,
        )
        return cls(*map(form.dtype, problem[:-2]), *map(np.int32, problem[-2:]))

    def _walled(self, d, xp):
        return xp.where(xp.sum(d**2) > self.radius**2, self.wall, 0)

    def value(self, x, xp=jnp):
        d = (x - self.answer) / self.unit
        terms = d * (self.matrix @ d) / 2 + d**4 / 4 + self.tilt * d
        return self.scale * (xp.sum(terms) + self.offset) + self._walled(d, xp)

    def gradient(self, x, xp=jnp):
        """Also the residuals, for the solvers that take those."""
        d = (x - self.answer) / self.unit
        return self.scale / self.unit * (self.matrix @ d + d**3 + self.tilt) + self._walled(d, xp)

    def hessian(self, x):
        d = (x - self.answer) / self.unit
        return self.scale / self.unit**2 * (self.matrix + np.diag(3 * d**2))
