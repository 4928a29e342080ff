"""Reading traced programs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core

# JAX has merged and renamed its jaxpr classes between releases, so they go untyped here.
Jaxpr = Any
Equation = Any

# Primitives that treat every element alike and apart.
ELEMENTWISE = {
    "abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh",
    "cbrt", "ceil", "clamp", "convert_element_type", "copy", "cos", "cosh", "digamma", "div", "eq",
    "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow",
    "is_finite", "le", "lgamma", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg",
    "not", "one_minus_square", "or", "pow", "rem", "round", "rsqrt", "select_n", "sign", "sin",
    "sinh", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh", "xor",
}  # fmt: skip

# Primitives that only add, multiply or rearrange, and the sine and cosine, which are bounded.
_POLYNOMIAL = {
    "add", "add_any", "broadcast_in_dim", "complex", "concatenate", "conj", "convert_element_type",
    "copy", "cos", "cumsum", "dot_general", "imag", "iota", "jit", "mul", "neg", "pad", "real",
    "reduce_sum", "reshape", "rev", "sin", "slice", "split", "square", "squeeze", "stack", "sub",
    "transpose", "unstack",
}  # fmt: skip


def is_jaxpr(value: object) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def is_ref(value: object) -> bool:
    """Whether it is a mutable array of ``jax.new_ref``, traced or not."""
    return isinstance(value, jax.Ref)


def opened(jaxpr: Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """A jaxpr, closed or not, as its body and its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def trace_hoisted(function: Callable[..., Any], *args: Any) -> tuple[Jaxpr, Sequence[Any], Any]:
    """Trace afresh to a jaxpr that holds no data: its constants become its first inputs.

    Returns the jaxpr, those constants, and the shapes of what ``function`` returns.
    """
    # The new lambda defeats JAX's own cache, which is keyed on the function.
    closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    jaxpr, constants = opened(closed)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars]), constants, outputs


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Every equation, those inside loops, branches and calls included."""
    for equation in opened(jaxpr)[0].eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def has_opaque_calls(jaxpr: Jaxpr) -> bool:
    """Whether it takes a value from outside JAX, which JAX cannot differentiate."""
    outside = {"pure_callback", "io_callback", "ffi_call"}
    return any(equation.primitive.name in outside for equation in equations(jaxpr))


def is_polynomial(jaxpr: Jaxpr) -> bool:
    """Whether it is a polynomial in its inputs and their sines, whose derivative always exists."""

    def is_smooth(equation: Equation) -> bool:
        name = equation.primitive.name
        if name == "div":
            return isinstance(equation.invars[1], core.Literal)
        return equation.params["y"] >= 0 if name == "integer_pow" else name in _POLYNOMIAL

    return all(map(is_smooth, equations(jaxpr)))


def bind(equation: Equation, *operands: Any) -> list[Array]:
    """Apply one equation to new operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]
