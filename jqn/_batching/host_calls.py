"""Call a NumPy function from a compiled program, on any device and in either precision."""

import collections
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._batching import experimental
from jqn._pytree import explicit_mesh, varying_axes

_errors: collections.deque[tuple[str, BaseException]] = collections.deque(maxlen=8)
_numbers = itertools.count()


def call_host(
    function: Callable[..., Sequence[Any]], like: Sequence[Any], *arrays: Any
) -> list[Array]:
    """``function(*arrays)``, whose results have the types of ``like``.

    The function must not keep its arguments, nor write to them. Under ``vmap`` it gets one member
    at a time.
    """
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in like]
    function = _relaying_errors(function)
    portable = functools.partial(_by_copies, function, types)
    is_sharded = varying_axes(arrays) or explicit_mesh(arrays) is not None
    if is_sharded or experimental.own_cpu_sharding() is None:
        return portable(*arrays)
    in_place = functools.partial(_in_place, function, types)
    return list(lax.platform_dependent(*arrays, cpu=in_place, default=portable))


def _relaying_errors(function: Callable[..., Any]) -> Callable[..., Any]:
    """XLA keeps only the text of an exception, so that text gets a number to find it by."""

    def relaying(*arrays: Any) -> Any:
        try:
            return function(*arrays)
        except BaseException as error:
            number = next(_numbers)
            _errors.append((f"[jqn error {number}]", error))
            raise RuntimeError(f"{type(error).__name__}: {error} [jqn error {number}]") from error

    return relaying


def original_of(error: Exception) -> BaseException | None:
    """The exception of a function on the host, if that is what XLA has reported as this one."""
    for entry in list(_errors):
        if entry[0] in str(error):
            _errors.remove(entry)
            return entry[1]
    return None


def _in_place(function: Callable[..., Any], types: list[Any], *arrays: Array) -> list[Array]:
    """A plain callback copies each large argument on XLA's threads, which may all be waiting."""

    def fill(context: Any, outputs: Sequence[Any], *inputs: Any) -> None:
        for output, result in zip(outputs, function(*map(np.asarray, inputs)), strict=True):
            with np.errstate(over="ignore"):  # A float64 may be infinite as a float32.
                np.asarray(output)[...] = result

    return list(experimental.buffer_callback(fill, types, vmap_method="sequential")(*arrays))


def _by_copies(function: Callable[..., Any], types: list[Any], *arrays: Array) -> list[Array]:
    """The callback's thread may have x64 off, so 64-bit numbers travel as pairs of words."""
    dtypes = [jnp.result_type(array) for array in arrays]

    def call(*inputs: Any) -> list[np.ndarray]:
        results = function(*map(from_words, map(np.asarray, inputs), dtypes))
        return [as_words(np.asarray(a, t.dtype)) for a, t in zip(results, types, strict=True)]

    words = jax.eval_shape(lambda arrays: list(map(as_words, arrays)), types)
    inputs = map(as_words, map(jnp.asarray, arrays))
    results = jax.pure_callback(call, words, *inputs, vmap_method="sequential")
    return [from_words(result, t.dtype) for result, t in zip(results, types, strict=True)]


def _is_wide(dtype: Any) -> bool:
    return bool(dtype in (np.float64, np.int64, np.uint64, np.complex128))


def as_words(array: Any) -> Any:
    return array.reshape(*array.shape, 1).view(np.uint32) if _is_wide(array.dtype) else array


def from_words(words: Any, dtype: Any) -> Any:
    return words.view(dtype)[..., 0] if _is_wide(dtype) else words
