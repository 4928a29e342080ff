"""Whether JAX can differentiate a traced function, and in which mode."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from jqn._batching.jaxprs import Jaxpr, equations, opened
from jqn._problem.program import CACHE_SIZE, Program

# The ways to take a derivative, best first. Each lists its modes from the innermost out.
Ways = tuple[tuple[str, ...], ...]
NO_DERIVATIVE: Ways = ((),)
FIRST: Ways = (("reverse",), ("forward",))
SECOND: Ways = (("reverse", "forward"), ("forward", "forward"))
FORWARD: Ways = (("forward",),)


@functools.lru_cache(CACHE_SIZE)
def needs_forward_mode(program: Program, ways: Ways = FIRST, variables: int = 1) -> bool:
    """By its last inputs. If no way works, this raises the first one's error.

    Reverse mode fails on a ``while_loop`` outside a ``custom_vjp``, and forward mode on the latter.
    """
    types, errors = [atom.aval for atom in program.jaxpr.invars], []

    def derivative(modes: tuple[str, ...], data: list[Any], x: list[Any]) -> Any:
        function = functools.reduce(_derive, modes, lambda x: _floats(program(*data, *x)))
        return function(x)

    for modes in ways:
        try:
            inputs = types[:-variables], types[-variables:]
            _check_complete(jax.make_jaxpr(functools.partial(derivative, modes))(*inputs))
        except (NotImplementedError, TypeError, ValueError) as error:
            errors.append(error)
        else:
            return modes[:1] == ("forward",)
    raise errors[0]


def _check_complete(derivative: Jaxpr) -> None:
    """For a ``custom_vjp`` in forward mode, JAX leaves a placeholder that fails only later."""
    jaxpr = opened(derivative)[0]
    used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0]
    if any(equation.primitive.name == "custom_lin" for equation in equations(used)):
        raise TypeError("Forward mode cannot differentiate a custom_vjp.")


def _floats(outputs: Any) -> list[Any]:
    return [a for a in jax.tree.leaves(outputs) if jax.dtypes.issubdtype(a.dtype, np.inexact)]


def _derive(function: Callable[[Any], Any], mode: str) -> Callable[[Any], Any]:
    def pulled_back(x: Any) -> Any:
        output, pull = jax.vjp(function, x)
        return pull(jax.tree.map(jnp.ones_like, output))

    return pulled_back if mode == "reverse" else lambda x: jax.jvp(function, [x], [x])[1]
