"""A dense inverse Hessian: how it starts, which pairs it takes in, and when it starts afresh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._core.arithmetic import dot, once, total
from jqn._core.layout import is_known
from jqn._core.problem import Problem
from jqn._curvature.history import Pair, kept_scale
from jqn._curvature.twoloop import project
from jqn._curvature.updates import Change, Secant

Rule = Callable[[Secant], Change]


class Matrix(NamedTuple):
    entries: Array
    gamma: Array  # the multiple of the identity that fits the last pair; 0 before any gradient
    is_set: Array  # If not, the entries mean nothing yet, and H is γ times the identity.

    @classmethod
    def first(cls, given: Array | None, x: Array) -> "Matrix":
        entries = jnp.zeros((x.size, x.size), x.dtype) if given is None else given
        return cls(entries, jnp.zeros((), x.dtype), jnp.asarray(given is not None))

    def filled_from(self, other: "Matrix") -> "Matrix":
        entries = jnp.where(other.is_set, other.entries.astype(self.gamma.dtype), self.entries)
        return Matrix(entries, self.gamma, self.is_set | other.is_set)

    def times(self, vector: Array) -> Array:
        return jnp.where(self.is_set, project(self.entries, vector), self.gamma * vector)

    def updated(self, rule: Rule, pair: Pair, sbs: Array, wanted: Array, afresh: Array) -> "Matrix":
        """Take in a pair if it is ``wanted``; if ``afresh``, into a multiple of the identity."""
        s, y, sy = pair
        yy = dot(y, y)
        curved = once((sy / yy > 0) & jnp.isfinite(sy / yy))
        gamma = jnp.where(curved, sy / yy, kept_scale(self.gamma, yy))
        afresh = once(wanted & curved & (afresh | ~self.is_set))
        # Updates mend an H that is too large in a step or two, but one that is too small slowly.
        # So start from the identity, unless it is below γ or so far above that it would drown it.
        scale = jnp.clip(1, gamma, gamma / float(jnp.finfo(sy.dtype).eps) ** 0.5)

        hy = jnp.where(afresh, scale * y, project(self.entries, y))
        change = rule(Secant(s, y, hy, sy, jnp.where(afresh, dot(s, s) / scale, sbs)))
        finite = jnp.isfinite(total(change.u * s + change.v * hy))
        sound = once(wanted & (self.is_set | afresh) & change.sound & finite)
        old = jnp.where(afresh, jnp.where(jnp.eye(s.size, dtype=bool), scale, 0), self.entries)
        new = change.scale * old + jnp.outer(change.u, s) + jnp.outer(change.v, hy)
        return Matrix(jnp.where(sound, new, old), gamma, self.is_set | afresh)


def checked_matrix(given: Any, problem: Problem) -> Array:
    """The caller's ``hess_inv0`` as a matrix."""
    size = problem.layout.size
    problem.layout.check_order("hess_inv0")
    given = given.todense() if hasattr(given, "todense") else given
    xp: Any = np if is_known(given) else jnp
    try:
        matrix = xp.asarray(given, problem.dtype)
    except (TypeError, ValueError):
        raise TypeError(f"hess_inv0 must be an array, not a {type(given).__name__}.") from None
    if matrix.shape in ((), (size,)):
        matrix = xp.diag(xp.broadcast_to(matrix, (size,)))
    if matrix.shape != (size, size):
        raise ValueError(
            f"hess_inv0 has shape {matrix.shape}: give a scalar, a diagonal of shape ({size},) "
            f"or a matrix of shape ({size}, {size})."
        )
    if xp is np and not _is_positive_definite(matrix):
        raise ValueError("hess_inv0 must be symmetric and positive definite.")
    symmetric: Array = (matrix + matrix.T) / 2
    return symmetric


def _is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        roots = np.linalg.norm(np.linalg.cholesky(matrix), axis=1)
    except np.linalg.LinAlgError:
        return False
    # Loose enough for an inverse computed in float32.
    return bool(
        np.isfinite(matrix).all()
        and np.all(abs(matrix - matrix.T) <= 1e-3 * np.outer(roots, roots))
    )
