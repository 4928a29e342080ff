"""``checkify`` through a loop that JAX's passes cannot see into.

Only the caller's functions are checked. The loop's own arithmetic divides by zero on purpose, in
values that it then discards. JAX has no public way to give a primitive such a rule.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive

from jqn._batching.experimental import checkify
from jqn._batching.jaxprs import Jaxpr, bind, is_jaxpr, opened

# The name scope of the equations that come from the caller's functions.
CALLERS_SCOPE = "jqn_function"


def register_checks(primitive: Primitive, evaluate: Callable[..., Any]) -> None:
    """``evaluate(*operands, **parameters)`` is the primitive in plain JAX."""

    def rule(*arguments: Any, **parameters: Any) -> Any:
        context, error, enabled, operands = _split(arguments)
        closed = jax.make_jaxpr(functools.partial(evaluate, **parameters))(*operands)
        marked, explicit = _marked(closed, enabled), enabled & checkify.user_checks
        error, results = checkify.checkify_jaxpr(*context, marked, explicit, error, *operands)
        return error, list(results)

    checkify.error_checks[primitive] = rule


def _split(arguments: tuple) -> tuple[tuple, Any, Any, tuple]:
    """Newer versions of JAX put a context before the error and the checks that are enabled."""
    place = 0 if isinstance(arguments[0], checkify.Error) else 1
    return arguments[:place], arguments[place], arguments[place + 1], arguments[place + 2 :]


def _marked(value: Any, enabled: frozenset) -> Any:
    """A jaxpr, or a parameter that may hold some, with the caller's equations wrapped."""
    if type(value) is tuple:
        return tuple(_marked(entry, enabled) for entry in value)
    if not is_jaxpr(value):
        return value

    def mark(equation: Any) -> Any:
        if CALLERS_SCOPE in str(equation.source_info.name_stack):
            apply = functools.partial(bind, equation)
            closed = jax.make_jaxpr(apply)(*(atom.aval for atom in equation.invars))
            return equation.replace(primitive=_checked, params={"call": closed, "checks": enabled})
        parameters = {name: _marked(entry, enabled) for name, entry in equation.params.items()}
        return equation.replace(params=parameters)

    jaxpr: Jaxpr = opened(value)[0]
    marked = jaxpr.replace(eqns=list(map(mark, jaxpr.eqns)))
    return marked if jaxpr is value else value.replace(jaxpr=marked)


def _check(*arguments: Any, call: Jaxpr, checks: frozenset) -> Any:
    context, error, _, operands = _split(arguments)
    error, results = checkify.checkify_jaxpr(*context, call, checks, error, *operands)
    return error, list(results)


# It lives only until checkify meets it, so it needs no other rule.
_checked = Primitive("jqn_checked")
_checked.multiple_results = True
_checked.def_effectful_abstract_eval(lambda *_, call, checks: (call.out_avals, call.effects))
checkify.error_checks[_checked] = _check
