"""Minibatches drawn from the caller's data, without replacement."""

import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._problem.columns import CURE, check_aligned
from jqn._problem.containers import holds
from jqn._problem.mistakes import DataError
from jqn._problem.narrowing import check_narrowing
from jqn._problem.tables import is_table, plain
from jqn._pytree import PyTree, cond, record, static, stored


@stored
class Shuffle(NamedTuple):
    """The place reached in the passes over the data."""

    order: Array  # of the rows in this epoch
    drawn: Array  # batches so far, in all epochs


@record
class Key:
    """A random key as raw data, since a typed one cannot be saved as a NumPy array."""

    data: Array
    kind: str = static()

    @classmethod
    def parse(cls, key: Array | None, purpose: str) -> "Key":
        if not isinstance(key, Array | np.ndarray):
            raise TypeError(f"For {purpose}, key must be like jax.random.key(0), not {key!r}.")
        return cls(jax.random.key_data(key), str(jax.random.key_impl(key)))

    def fold_in(self, number: Array) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(self.data, impl=self.kind), number)

    def uniform(self, number: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        return jax.random.uniform(self.fold_in(number), shape, dtype)

    def normal(self, number: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        return jax.random.normal(self.fold_in(number), shape, dtype)


@record
class Sampler:
    """Each epoch shuffles the rows anew, and leaves out the few that do not fill a batch."""

    data: PyTree
    key: Key
    batch_size: int = static()

    @classmethod
    def parse(cls, data: PyTree, batch_size: int | None, key: Array | None) -> "Sampler":
        data = as_arrays(data, "data")
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(data)}
        if len(lengths) != 1 or lengths <= {(), (0,)}:
            shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
            raise ValueError(f"The arrays in data must share a first axis of examples: {shapes}.")
        rows = lengths.pop()[0]
        if not isinstance(batch_size, numbers.Integral):
            raise TypeError(f"With data, batch_size must be a Python integer, not {batch_size!r}.")
        if not 1 <= batch_size <= rows:
            raise ValueError(f"batch_size must be from 1 to data's {rows} rows, not {batch_size}.")
        return cls(data, Key.parse(key, "data"), int(batch_size))

    @property
    def rows(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @property
    def example(self) -> PyTree:
        """The types of a batch."""
        return jax.eval_shape(lambda sampler: sampler.batch(sampler.start()), self)

    def start(self) -> Shuffle:
        return Shuffle(jnp.zeros(self.rows, jnp.int32), jnp.zeros((), jnp.int32))

    def between_epochs(self, shuffle: Shuffle) -> Array:
        return self._place(shuffle)[1] == 0

    def draw(self, shuffle: Shuffle) -> tuple[PyTree, Shuffle]:
        def reshuffled() -> Array:
            key = self.key.fold_in(self._place(shuffle)[0])
            return jax.random.permutation(key, jnp.arange(self.rows, dtype=jnp.int32))

        order = cond(self.between_epochs(shuffle), reshuffled, lambda: shuffle.order)
        return self.batch(Shuffle(order, shuffle.drawn)), Shuffle(order, shuffle.drawn + 1)

    def batch(self, shuffle: Shuffle) -> PyTree:
        start = self._place(shuffle)[1] * self.batch_size
        rows = lax.dynamic_slice_in_dim(shuffle.order, start, self.batch_size)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], self.data)

    def _place(self, shuffle: Shuffle) -> tuple[Array, Array]:
        """The epoch, and the batch within it."""
        return jnp.divmod(shuffle.drawn, self.rows // self.batch_size)


def as_arrays(tree: PyTree, name: str) -> PyTree:
    """As JAX arrays, which a traced program takes as inputs: new values do not recompile."""
    if holds(tree, is_table):
        raise DataError(f"{name} holds a table, and a batch holds only arrays. {CURE}")
    check_aligned(tree, name)
    tree = plain(tree, name)
    for leaf in jax.tree.leaves(tree):
        check_narrowing(leaf, name)
    try:
        return jax.tree.map(jnp.asarray, tree)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array or a pytree of numeric arrays: {error}") from None
