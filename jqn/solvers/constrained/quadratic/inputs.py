"""The caller's matrices and vectors, checked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.memory import check_fits
from jqn._linalg.dense import matvec
from jqn._linalg.vectors import dot
from jqn._problem import Box, Layout
from jqn._problem.layout import is_known, split, working_dtype
from jqn._problem.narrowing import check_narrowing
from jqn._problem.tables import plain
from jqn.solvers.constrained.quadratic.program import Program


class Inputs(NamedTuple):
    """All have one float dtype. One that is absent or empty is ``None``."""

    P: Any
    q: Any
    A: Any
    b: Any
    G: Any
    h: Any

    @classmethod
    def parse(cls, P: Any, q: Any, A: Any, b: Any, G: Any, h: Any) -> "Inputs":
        given = cls(P, q, A, b, G, h)
        arrays = cls(*map(_as_array, cls._fields, given))
        if arrays.q is None or arrays.q.ndim != 1 or arrays.q.size == 0:
            found = "None" if q is None else f"of shape {arrays.q.shape}"
            raise ValueError(
                f"q must be a vector of shape (n,), with an entry for each unknown, not {found}. "
                "For a batch, use jax.vmap."
            )
        n = arrays.q.size
        if arrays.P is not None and arrays.P.shape != (n, n):
            raise ValueError(f"P must have shape {(n, n)} to suit q, not {arrays.P.shape}.")
        dtype = _dtype([a for a, raw in zip(arrays, given, strict=True) if not _is_weak(raw)])
        matrix = jax.ShapeDtypeStruct((n, n), dtype)
        check_fits([matrix] * 3, f"A dense program with {n:,} unknowns", lambda: _TOO_LARGE)
        equalities, inequalities = _rows("A", "b", *arrays[2:4], n), _rows("G", "h", *arrays[4:], n)
        checked = cls(*arrays[:2], *equalities, *inequalities)
        return jax.tree.map(lambda a: a if a.dtype == dtype else a.astype(dtype), checked)

    @property
    def layouts(self) -> tuple[Layout | None, Layout | None]:
        """Of the equalities and of the inequalities."""
        return None if self.b is None else split(self.b)[0], None if self.h is None else split(
            self.h
        )[0]

    def objective(self, x: Array) -> tuple[Array, Array]:
        """The value and the gradient."""
        if self.P is None:
            return dot(self.q, x), jnp.asarray(self.q)
        curvature = (matvec(self.P, x) + matvec(x, self.P)) / 2
        return dot(curvature / 2 + self.q, x), curvature + self.q

    def program(self, box: Box) -> Program:
        """The equalities change sign, so that y is the λ of the Lagrangian f - λ·(A·x - b)."""
        q = jnp.asarray(self.q)
        rows, limits = [jnp.zeros((1, q.size), q.dtype)], [jnp.full(1, jnp.inf, q.dtype)]
        pairs = [
            (sign, *pair) for sign, pair in ((-1, self[2:4]), (1, self[4:])) if pair[0] is not None
        ]
        if pairs:
            rows = [sign * jnp.reshape(matrix, (-1, q.size)) for sign, matrix, _ in pairs]
            limits = [sign * jnp.ravel(vector) for sign, _, vector in pairs]
        P = jnp.zeros((q.size, q.size), q.dtype) if self.P is None else jnp.asarray(self.P)
        equalities = 0 if self.b is None else self.b.size
        return Program(
            (P + P.T) / 2, q, jnp.concatenate(rows), jnp.concatenate(limits), box, equalities
        )


_TOO_LARGE = "jqn.augmented_lagrangian and jqn.lbfgsb form no matrix."


def _as_array(name: str, value: Any) -> Any:
    """Host values stay on the host, which is cheaper."""
    array: Any
    if value is None or isinstance(value, Array):
        array = value
    elif hasattr(value, "todense"):  # a sparse matrix of scipy's or JAX's
        return _as_array(name, value.todense())
    else:
        value = plain(value, name)
        try:
            array = (np if is_known(value) else jnp).asarray(value)
        except (TypeError, ValueError):
            array = np.asarray(None)
    if array is not None and not (array.dtype.kind in "biu" or _is_float(array)):
        found = type(value).__name__ if array.dtype == object else array.dtype
        raise TypeError(f"{name} must be a rectangular array of real numbers, not {found}.")
    check_narrowing(array, name, np.float32)
    return array


def _is_float(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def _is_weak(value: Any) -> bool:
    """A Python number has no precision of its own, nor has a list of them."""
    return all(
        type(leaf) in (int, float) or getattr(leaf, "weak_type", False)
        for leaf in jax.tree.leaves(value)
    )


def _dtype(arrays: list[Any]) -> np.dtype:
    floats = [array.dtype for array in arrays if _is_float(array)] or [np.dtype(float)]
    return np.dtype(jax.dtypes.canonicalize_dtype(working_dtype(floats)))


def _rows(name: str, side: str, matrix: Any, vector: Any, n: int) -> tuple[Any, Any]:
    """One constraint may be a vector and a number."""
    if (matrix is None) != (vector is None):
        raise ValueError(f"Give both {name} and {side}, or neither.")
    if matrix is None or matrix.size == vector.size == 0:
        return None, None
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != n:
        raise ValueError(
            f"{name} must have shape ({vector.size}, {n}), with a row for each entry of {side} and "
            f"a column for each of q, not {matrix.shape}."
        )
    count = matrix.size // n
    if vector.shape != (count,) and (count, vector.shape) != (1, ()):
        raise ValueError(
            f"{side} must have shape {(count,)}, with an entry for each row of {name}, "
            f"not {vector.shape}."
        )
    return matrix, vector
