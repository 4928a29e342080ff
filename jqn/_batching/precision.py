"""Drop, on a CPU, the precision that matrix products ask for on behalf of accelerators.

A CPU multiplies in full precision in any case. But from JAX 0.12.2 it adds the terms of a small
product one by one if the highest precision is asked for, which takes ten times as long.
"""

from typing import Any

from jax import lax

from jqn._batching.jaxprs import Equation, Jaxpr, is_jaxpr, opened

_HIGHEST = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)


def with_default_precision(jaxpr: Jaxpr) -> Jaxpr:
    """The same program. Any part that has no such product is the same object, which JAX caches."""
    done: dict[int, Jaxpr] = {}

    def in_value(value: Any) -> Any:
        if type(value) is tuple and value and all(map(is_jaxpr, value)):  # a cond's branches
            branches = tuple(map(in_value, value))
            return value if _are_same(branches, value) else branches
        if not is_jaxpr(value):
            return value
        if id(value) not in done:
            done[id(value)] = in_jaxpr(value)
        return done[id(value)]

    def in_jaxpr(closed: Jaxpr) -> Jaxpr:
        body = opened(closed)[0]
        equations = [in_equation(equation) for equation in body.eqns]
        if _are_same(equations, body.eqns):
            return closed
        new = body.replace(eqns=equations)
        return new if body is closed else closed.replace(jaxpr=new)

    def in_equation(equation: Equation) -> Equation:
        params = {name: in_value(value) for name, value in equation.params.items()}
        if equation.primitive.name == "dot_general" and params["precision"] == _HIGHEST:
            params["precision"] = None
        is_same = _are_same(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)

    return in_value(jaxpr)


def _are_same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))
