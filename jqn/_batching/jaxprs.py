"""Reading traced programs."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core

# JAX has merged and renamed its jaxpr classes between releases, so they go untyped here.
Jaxpr = Any
Equation = Any

EXTERNAL = "jqn_external_callback"  # the primitive of `jqn.external`

# Primitives that treat every element alike and apart.
ELEMENTWISE = {
    "abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh",
    "cbrt", "ceil", "clamp", "convert_element_type", "copy", "cos", "cosh", "digamma", "div", "eq",
    "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow",
    "is_finite", "le", "lgamma", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg",
    "not", "one_minus_square", "or", "pow", "rem", "round", "rsqrt", "select_n", "sign", "sin",
    "sinh", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh", "xor",
}  # fmt: skip

# Primitives that only add or rearrange. A polynomial may also hold sines, which are bounded.
_LINEAR = {
    "add", "add_any", "broadcast_in_dim", "complex", "concatenate", "conj", "convert_element_type",
    "copy", "cumsum", "imag", "neg", "pad", "real", "reduce_sum", "reshape", "rev", "slice",
    "split", "squeeze", "stack", "sub", "transpose", "unstack",
}  # fmt: skip
_PRODUCTS = {"dot_general", "mul"}
_POLYNOMIAL = _LINEAR | _PRODUCTS | {"cos", "iota", "jit", "sin", "square"}

# Primitives whose outputs are stored or passed on, and not computed element by element.
_STORAGE = {"cond", "dynamic_update_slice", "jit", "reshape", "scan", "while"}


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


def equations(jaxpr: Jaxpr, platform: str | None = None) -> Iterator[Equation]:
    """Every equation, with those inside loops, branches and calls; or those for one platform."""
    for equation in opened(jaxpr)[0].eqns:
        yield equation
        if platform is not None and "branches_platforms" in equation.params:
            yield from equations(branch_for(platform, equation), platform)
            continue
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner, platform)


def scan_counts(equation: Equation) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are its carry."""
    if "ft_in" not in equation.params:  # before JAX 0.12
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carry, _ = equation.params["ft_in"].unpack()
    return len(constants), len(carry)


def branch_for(platform: str, equation: Equation) -> Jaxpr:
    """Of a ``lax.platform_dependent``. The default comes last, and names no platforms."""
    choices = zip(equation.params["branches_platforms"], equation.params["branches"], strict=True)
    return next(branch for names, branch in choices if names is None or platform in names)


def loops(jaxpr: Jaxpr) -> list[Equation]:
    """Its outermost ``while`` loops, outside any branch."""
    return [equation for equation in opened(jaxpr)[0].eqns if equation.primitive.name == "while"]


def computed_shapes(jaxpr: Jaxpr) -> list[tuple[int, ...]]:
    """Of the arrays that its loop computes on a CPU. A product counts as its largest array."""
    return [
        getattr(atom.aval, "shape", ())
        for body in [loop.params["body_jaxpr"] for loop in loops(jaxpr)] or [jaxpr]
        for equation in equations(body, "cpu")
        if equation.primitive.name not in _STORAGE
        for atom in _largest_arrays(equation)
    ]


def _largest_arrays(equation: Equation) -> list[Any]:
    if equation.primitive.name != "dot_general":
        return list(equation.outvars)
    return [max(*equation.invars, *equation.outvars, key=lambda atom: atom.aval.size)]


def has_opaque_calls(jaxpr: Jaxpr) -> bool:
    """Whether it takes a value from outside JAX, which JAX cannot differentiate."""
    outside = {"pure_callback", "io_callback", "ffi_call", EXTERNAL}
    return any(equation.primitive.name in outside for equation in equations(jaxpr))


def is_polynomial(jaxpr: Jaxpr) -> bool:
    """Whether it is a polynomial in its inputs and their sines, whose derivative always exists."""

    def is_smooth(equation: Equation) -> bool:
        name = equation.primitive.name
        if name == "div":
            return isinstance(equation.invars[1], core.Literal)
        return equation.params["y"] >= 0 if name == "integer_pow" else name in _POLYNOMIAL

    return all(map(is_smooth, equations(jaxpr)))


def is_quadratic(jaxpr: Jaxpr, variables: int) -> bool:
    """Whether its first output is at most quadratic in this many of its last inputs."""
    return _degrees(jaxpr, [0] * (len(jaxpr.invars) - variables) + [1] * variables)[0] <= 2


def _degrees(closed: Jaxpr, inputs: Sequence[float]) -> list[float]:
    """Of its outputs as polynomials; infinite for any that may be none."""
    jaxpr = opened(closed)[0]
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[float]:
        return [0 if isinstance(atom, core.Literal) else known.get(atom, 0) for atom in atoms]

    for equation in jaxpr.eqns:
        name, degrees = equation.primitive.name, read(equation.invars)
        if name == "jit":
            results = _degrees(equation.params["jaxpr"], degrees)
        else:
            results = [_degree(equation, degrees)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _degree(equation: Equation, degrees: list[float]) -> float:
    name, highest = equation.primitive.name, max(degrees, default=0)
    if highest == 0 or name in _LINEAR:
        return highest
    if name in _PRODUCTS:
        return sum(degrees)
    if name in ("square", "integer_pow") and equation.params.get("y", 2) > 0:
        return float(equation.params.get("y", 2) * highest)
    is_linear_in_first = name in ("div", "dynamic_slice", "gather") and not any(degrees[1:])
    return highest if is_linear_in_first or (name == "select_n" and not degrees[0]) else math.inf


def bind(equation: Equation, *operands: Any) -> list[Array]:
    """Apply one equation to new operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]
