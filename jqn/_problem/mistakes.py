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
    "options": "Give each as a keyword, or use jqn.minimize.",
    "method": "Each solver is a module of its own. jqn.minimize takes a method.",
}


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
        return _with_indices_checked(function, name, x, *args)
    except (AttributeError, TypeError, ValueError) as error:
        for note in _causes(function, name, x, args):
            error.add_note(note)
        raise


def _with_indices_checked(function: Callable[..., Any], name: str, *args: Any) -> Any:
    """JAX clamps an index that is out of range. A function may mean that, so this only warns."""
    try:
        with check_static_indices(True):
            return function(*args)
    except IndexError as error:
        reason = str(error).partition(" (")[0]
    with check_static_indices(False):
        output = function(*args)
    message = f"In {name}: {reason}. JAX reads the nearest entry instead. Is x0 too short?"
    warn(message, RuntimeWarning)
    return output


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
    for kind in {type(leaf) for leaf in jax.tree.leaves(args)}:
        if kind.__module__.startswith(("scipy.sparse", "torch")):
            yield (
                f"args holds a {kind.__name__}, which JAX cannot compute with: "
                "convert it to an array, or to JAX's sparse BCOO."
            )


def _is_scalar(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number) or getattr(leaf, "shape", None) == ()
