"""One call of a solver through `jqn.optimize`: its state, its warnings and its options."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeWarning

from jqn._external.function import External
from jqn._loop import Result
from jqn._problem import mistakes
from jqn._problem.layout import is_known
from jqn._problem.tables import plain
from jqn.optimize._evidence import holds_jax_array, is_from_jax_code

SINGLE_EPS = float(np.finfo(np.float32).eps)
_GAIN = (
    "So jqn calls it in Python for each evaluation, and takes differences for any derivative that "
    "you have not given. As a pure function in jax.numpy, it would be compiled with the solver, "
    "differentiated exactly, and solved in batches by jax.vmap."
)


class TracingWarning(UserWarning):
    """A function is not traced by JAX: scipy solves the problem, or jqn calls it in Python."""


class Untraceable(Exception):
    """The problem cannot be compiled. Its text says why, and its cause is any error of JAX's."""

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """If JAX code fails when it is run in Python too, the error of its trace says more."""
        try:
            yield
        except Exception as error:
            if self.__cause__ is None or not is_from_jax_code(error):
                raise
            raise self.__cause__ from self.__cause__.__cause__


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


def unpacked(args: Any) -> tuple:
    """For the calls in which scipy writes ``*args`` whatever the type of ``args``."""
    return tuple(args) if np.iterable(args) else (args,)


def is_key(rng: Any) -> bool:
    return isinstance(rng, jax.Array)


class Call(contextlib.ExitStack):
    """A plain call is one outside ``jit``, ``vmap`` and ``grad``.

    Attributes:
        is_jax: The start or a value of the objective has been a JAX array.
        must_run: jqn's solver runs even if a function cannot be traced.
        has_callback: A plain call has one.
        is_on_host: A function is called in Python. So are all later ones, which may read its state.
        needs_forward_mode: Reverse mode cannot differentiate one of the functions.
        is_single: The objective has returned a JAX array in float32.
        if_single: The arguments with which scipy then takes differences that suit float32. Its
            default step would find no slope, and it would succeed at the start.
        comparisons: For each traced function, its check against Python at a given point.
        before_scipy: It is called before scipy gets a JAX problem.
    """

    def __init__(self, is_jax: bool = False, must_run: bool = False, is_plain: bool = True) -> None:
        super().__init__()
        self.is_plain, self.is_jax, self.must_run = is_plain, is_jax, must_run or not is_plain
        self.xp: Any = np if is_plain else jnp
        self.is_on_host = self.needs_forward_mode = self.is_single = self._has_warned = False
        self.has_callback = False
        self.comparisons: list[Callable[[np.ndarray], None]] = []
        self.if_single: dict[str, Any] = {}
        self.before_scipy: Callable[[], Any] | None = None

    @classmethod
    def in_python(cls, reason: Untraceable) -> "Call":
        """For a second try, where jqn must run."""
        call = cls(must_run=True)
        call.is_on_host = True
        call.warn_of_python(reason)
        return call

    def warn_of_python(self, reason: Untraceable) -> None:
        if not self._has_warned:
            warn(f"{reason} {_GAIN}", TracingWarning)
        self._has_warned = True

    def note(self, value: Any) -> None:
        """Of the objective, on NumPy arrays."""
        self.is_jax |= holds_jax_array(value)
        arrays = [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, jax.Array)]
        self.is_single |= any(array.dtype == np.float32 for array in arrays)

    def confirmed(self, result: Result) -> Result:
        """A trace may agree with its function at the start and not at the answer.

        It does if an ``except`` has hidden a term that is zero at the start.
        """
        for compare in self.comparisons:
            compare(np.asarray(result.x))
        return result

    def unwrap(self, fun: Any, jac: Any = None) -> tuple[Any, Any]:
        """The Python functions within a `jqn.external`, which a plain call can count and bound."""
        if not (self.is_plain and isinstance(fun, External)):
            return fun, jac
        self.is_on_host = True
        return fun.fun, jac if fun.jac is None or jac is True or callable(jac) else fun.jac

    def array(self, value: Any, name: str) -> Any:
        """Of floats. It is a NumPy array if it is known, so that it can be checked.

        As in scipy, a plain call widens NumPy's floats. JAX rounds them if x64 is off.
        """
        is_kept = isinstance(value, jax.Array) or not self.is_plain
        value = plain(value.toarray() if hasattr(value, "toarray") else value, name)
        array = (np if is_known(value) else jnp).asarray(value)
        if is_kept and jnp.issubdtype(array.dtype, jnp.inexact):
            return array
        return array.astype(complex if array.dtype.kind == "c" else float)

    def fetched(self, tree: Any) -> Any:
        return jax.device_get(tree) if self.is_plain else tree

    def key(self, rng: Any, seed: Any) -> jax.Array:
        """From a JAX key, or from whatever scipy takes. A generator is drawn from, as there."""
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
