"""What to tell a caller whose function or option does not fit."""

import difflib
import inspect
import numbers
import os
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax

from jqn._batching.experimental import check_static_indices
from jqn._problem.containers import leaves_of

_PACKAGES = tuple(
    os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), jax.__file__)
)

# Other libraries' names for options, each with jqn's in order of preference.
_SYNONYMS = {
    "tol": ("gtol", "ftol", "xatol"),
    "lr": ("learning_rate",),
    "stepsize": ("learning_rate",),
    "step_size": ("learning_rate",),
    "history_size": ("memory",),
    "maxcor": ("memory",),
    "max_steps": ("maxiter",),
    "epochs": ("maxiter",),
    "value_and_grad": ("jac",),
    "grad": ("jac",),
    "verbose": ("progress",),
    "disp": ("progress",),
    "seed": ("key",),
}
_ELSEWHERE = {
    "bounds": "jqn.lbfgsb takes it, and for residuals jqn.levenberg_marquardt does.",
    "constraints": "jqn.sqp and jqn.augmented_lagrangian take them as eq= and ineq=.",
    "options": "Give each as a keyword, or use jqn.optimize.",
    "method": "Each solver is a module of its own. jqn.optimize takes a method.",
}


WIDEN = (
    "Subtract the offset or change the unit in NumPy first, or call "
    'jax.config.update("jax_enable_x64", True).'
)


class DataError(ValueError):
    """The data would lose their meaning in JAX."""


class UntraceableDataError(DataError):
    """The function cannot be traced on these data, though NumPy or pandas might run it."""


def hint_for_option(name: str, known: Collection[str]) -> str:
    if name in _ELSEWHERE:
        return _ELSEWHERE[name]
    synonyms = [ours for ours in _SYNONYMS.get(name, ()) if ours in known]
    if nearest := synonyms or difflib.get_close_matches(name, known, 1):
        return f"Did you mean {nearest[0]!r}?"
    return "See help() for those it has. Data for fun goes in args=(...)."


def check_callable(fun: Any, name: str = "fun") -> None:
    if not callable(fun):
        raise TypeError(f"{name} must be a function, called as {name}(x, *args), not {fun!r}.")


def can_take(function: Callable[..., Any], count: int) -> bool | None:
    """Whether it accepts this many arguments, or ``None`` if it does not say."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def call_explained(function: Callable[..., Any], name: str, x: Any, *args: Any) -> Any:
    """``function(x, *args)``. If that fails, the error gains a note on any usual cause."""
    try:
        with check_static_indices(True):  # JAX would read the nearest entry instead.
            return function(x, *args)
    except IndexError as error:
        if type(error) is IndexError:  # JAX has subclasses for a traced mask.
            error.add_note(f"This is in {name}. Is x0 too short?")
        raise
    except OverflowError as error:
        error.add_note(f"An integer in {name} or its args may be too large for 32 bits. {WIDEN}")
        raise
    except (AttributeError, TypeError, ValueError) as error:
        for note in _causes(function, name, x, args):
            error.add_note(note)
        if dates := [a.dtype for a in leaves_of(args) if _kind(a) in ("m", "M")]:
            raise UntraceableDataError(
                f"{name} has failed, and args holds data of dtype {dates[0]}, which JAX cannot "
                'compute with. Make numbers of them first: (t - t[0]) / np.timedelta64(1, "D").'
            ) from error
        raise


def _kind(leaf: Any) -> str | None:
    return getattr(getattr(leaf, "dtype", None), "kind", None)


def warn(message: str, category: type[Warning]) -> None:
    """From the first line outside jqn and JAX."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _causes(function: Callable[..., Any], name: str, x: Any, args: tuple) -> Iterator[str]:
    if can_take(function, 1 + len(args)) is False:
        yield (
            f"jqn called {name}(x, *args) with {len(args)} in args, counting any batch of data. "
            "args must be a tuple, and all the functions of a problem get the same."
        )
    if type(x) in (tuple, list) and all(map(_is_scalar, jax.tree.leaves(x))):
        yield (
            f"x is a {type(x).__name__} here, since jqn takes such an x0 for a pytree. "
            "For one array, give jnp.array(x0)."
        )
    for kind in {type(leaf) for leaf in leaves_of(args)}:
        if kind.__module__.startswith(("scipy.sparse", "torch")):
            yield (
                f"args holds a {kind.__name__}, which JAX cannot compute with: "
                "convert it to an array, or to JAX's sparse BCOO."
            )


def _is_scalar(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number) or getattr(leaf, "shape", None) == ()
