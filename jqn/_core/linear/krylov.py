"""A symmetric linear function, seen within a small subspace that holds its extreme directions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jqn._core.arithmetic import largest, norm, patternless, row, with_row
from jqn._core.linalg import apply


def lanczos(
    times: Callable[[Array], Array], seeds: dict[int, Array], size: int
) -> tuple[Array, Array]:
    """Orthonormal rows V, and V·H·Vᵀ. Each row is H times the one before, unless it has a seed."""
    like = seeds[0]
    eps = float(jnp.finfo(like.dtype).eps)

    def extend(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, projected, vector = carry
        for position, seed in seeds.items():
            vector = jnp.where(index == position, seed, vector)
        # If the subspace holds this vector already, the trace of another one takes over.
        vector = vector / jnp.where(largest(vector) > 0, largest(vector), 1)
        for spare in (0.0, eps**0.75):
            vector = vector + spare * patternless(like, index)
            vector -= apply(basis.T, apply(basis, vector))
        vector /= norm(vector)
        vector -= apply(basis.T, apply(basis, vector))
        basis = with_row(basis, index, vector / norm(vector))
        image = times(row(basis, index))
        return basis, with_row(projected, index, apply(basis, image)), image

    zero = 0 * like[0]
    start = (
        jnp.zeros((size, 1), like.dtype) * like[None],
        jnp.zeros((size, size), like.dtype) + zero,
    )
    basis, lower, _ = lax.fori_loop(jnp.int32(0), jnp.int32(size), extend, (*start, like))
    return basis, lower + jnp.tril(lower, -1).T
