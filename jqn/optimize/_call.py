"""One call of a function of `jqn.optimize`: its precision, its warnings and its options."""

import contextlib
from collections.abc import Collection, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import take_current_trace
from scipy.optimize import OptimizeWarning

from jqn._problem import mistakes
from jqn._problem.layout import is_known
from jqn._problem.tables import plain


class TracingWarning(UserWarning):
    """A function runs in Python for each evaluation, since JAX cannot trace it or must not."""


class _DefaultFloat(float):
    pass


class _DefaultInt(int):
    pass


def default(value: Any) -> Any:
    """scipy's default, in a form that shows that the caller has not given it."""
    return _DefaultInt(value) if isinstance(value, int) else _DefaultFloat(value)


def given(value: Any) -> Any:
    """``None`` for such a default."""
    return None if isinstance(value, _DefaultFloat | _DefaultInt) else value


def warn(message: str, category: type[Warning] = OptimizeWarning) -> None:
    mistakes.warn(message, category)


def no_effect(**options: Any) -> None:
    """Warn of those that the caller has given."""
    if names := [name for name, value in options.items() if given(value) is not None]:
        warn(f"No effect in jqn, whose algorithm is not scipy's: {', '.join(names)}.")


def sort_options(
    options: Mapping[str, Any] | None, names: Mapping[str, str], tuning: Collection[str]
) -> dict[str, Any]:
    """Those in ``names``, under jqn's names. The others get scipy's warning, or `no_effect`'s."""
    options = {name: value for name, value in (options or {}).items() if value is not None}
    no_effect(**{name: options[name] for name in options if name in tuning})
    if unknown := [name for name in options if name not in names and name not in tuning]:
        warn(f"Unknown solver options: {', '.join(unknown)}")
    return {names[name]: value for name, value in options.items() if name in names}


def _is_transformed() -> bool:
    with take_current_trace() as current:
        pass
    with jax.core.eval_context(), take_current_trace() as outermost:
        return current is not outermost


class Call(contextlib.ExitStack):
    """A plain call is one outside ``jit``, ``vmap`` and ``grad``.

    It works in float64, unless its start or its data are JAX arrays of a lower precision.
    """

    def __init__(self, *inputs: Any) -> None:
        super().__init__()
        self.is_plain = not _is_transformed()
        self.xp: Any = np if self.is_plain else jnp
        arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
        is_narrow = any(a.dtype.kind not in "biu" and jnp.finfo(a.dtype).bits < 64 for a in arrays)
        self._widens = self.is_plain and not is_narrow
        self.has_enabled_x64 = self._widens and not jax.config.values["jax_enable_x64"]
        self.has_warned = False

    def __enter__(self) -> Self:
        super().__enter__()
        if self.has_enabled_x64:
            self.enter_context(jax.enable_x64(True))
        return self

    def array(self, value: Any) -> Any:
        """Of floats. It is a NumPy array if it is known, so that it can be checked."""
        value = plain(value.toarray() if hasattr(value, "toarray") else value)
        if not is_known(value):
            array = jnp.asarray(value)
            return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
        known = np.asarray(value)
        if known.dtype.kind == "c":
            return known.astype(complex if self._widens else known.dtype)
        is_kept = known.dtype.kind == "f" and not self._widens
        return known.astype(known.dtype if is_kept else float)

    def fetched(self, tree: Any) -> Any:
        return jax.device_get(tree) if self.is_plain else tree

    def key(self, rng: Any, seed: Any) -> jax.Array:
        """From a JAX key, or from whatever scipy takes. By default from NumPy's global state."""
        if rng is not None and seed is not None:
            raise TypeError("Give rng or seed, and not both.")
        source = seed if rng is None else rng
        if isinstance(source, jax.Array):
            is_seed = source.ndim == 0 and jnp.issubdtype(source.dtype, jnp.integer)
            return jax.random.key(source) if is_seed else source
        if source is None or source is np.random or isinstance(source, np.random.RandomState):
            return jax.random.key((source or np.random).randint(2**31 - 1))
        return jax.random.key(int(np.random.default_rng(source).integers(2**31)))


def require(holds: Any, message: str, error: type[Exception] = ValueError) -> None:
    """A condition that is traced is left to the solve, which then fails."""
    if is_known(holds) and not np.all(holds):
        raise error(message)
