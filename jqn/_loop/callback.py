"""Show each iterate to a Python function of the caller's, which may stop the solve."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jqn._batching.host_calls import call_host
from jqn._problem.keys import Identity
from jqn._problem.mistakes import can_take
from jqn._pytree import PyTree, stored


@stored
class Iterate(NamedTuple):
    """What a ``callback`` is given: the fields of `jqn.Result`, as NumPy arrays.

    >>> import jqn
    >>> result = jqn.lbfgs.run(lambda x: x**4, 3.0, callback=lambda iterate: iterate.fun < 1)
    >>> jqn.Status(int(result.status)).name, bool(result.fun < 1)
    ('STOPPED', True)
    """

    x: PyTree
    fun: PyTree
    jac: PyTree
    aux: PyTree
    nit: Any
    nfev: Any


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Callback:
    """It is part of a compiled program, so it equals only one that calls the very same object."""

    function: Callable[..., Any]

    @classmethod
    def parse(cls, function: Any) -> "Callback | None":
        if function is None:
            return None
        if not callable(function):
            raise TypeError(f"callback must be a function of one argument, not {function!r}.")
        if can_take(function, 1) is False:  # An error inside the compiled loop is hard to read.
            raise TypeError("callback is called as callback(iterate), and must take that.")
        return cls(function)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and self._key == other._key

    @property
    def _key(self) -> tuple[Any, ...]:
        function, *others = (getattr(self, field.name) for field in dataclasses.fields(self))
        return (
            type(self),
            function if isinstance(function, Callback) else Identity(function),
            *others,
        )

    def wants_to_stop(self, state: Any, is_new: Array) -> Array:
        treedef: Any
        leaves, treedef = jax.tree.flatten(Iterate(*(getattr(state, f) for f in Iterate._fields)))
        sent = {index: leaf for index, leaf in enumerate(leaves) if _is_plain_array(leaf)}
        kept = [None if isinstance(leaf, Array) else leaf for leaf in leaves]

        def on_host(is_new: Any, *arrays: Any) -> list[bool]:
            if not is_new:
                return [False]
            copies = {i: np.array(array)[()] for i, array in zip(sent, arrays, strict=True)}
            try:
                answer = self.function(
                    treedef.unflatten(copies.get(i, a) for i, a in enumerate(kept))
                )
            except StopIteration:
                return [True]
            return [getattr(answer, "dtype", type(answer)) == np.dtype(bool) and bool(answer)]

        # The callback is pure, since JAX allows no effect in a loop whose members stop apart.
        return call_host(on_host, [is_new], is_new, *sent.values())[0]


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class ScipyCallback(Callback):
    """Stored results of ``jqn.minimize`` and its like hold one. Those solves have ended."""

    fields: tuple[str, ...]


def _is_plain_array(leaf: Any) -> bool:
    return isinstance(leaf, Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
