"""The caller's objective, checked, traced once and presented as a function of a flat vector."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.jaxprs import is_polynomial
from jqn._problem.data import trace_on_data
from jqn._problem.layout import Layout, coarsest_eps, conjugate, working_dtype
from jqn._problem.mistakes import call_explained, check_callable
from jqn._problem.program import CACHE_SIZE, Program, Traced, trace
from jqn._pytree import PyTree, explicit_mesh_among, record, static, stored, vary, varying_axes

Fun = Callable[..., Any]
Args = tuple[Any, ...]
Jac = bool | Callable[..., PyTree] | None


@stored
class Point(NamedTuple):
    """One evaluation of a problem, in its working dtype."""

    x: Array
    value: Array
    grad: Array
    aux: PyTree
    detail: PyTree = None  # what else the method knows of this point


@stored
@dataclasses.dataclass(frozen=True)
class Signature:
    """What ``fun`` returns, and where its gradient comes from."""

    has_aux: bool
    gradient: Literal["reverse", "forward", "returned", "callable"]

    @property
    def is_given(self) -> bool:
        return self.gradient in ("returned", "callable")

    @classmethod
    def parse(cls, has_aux: bool, jac: Any, mode: str) -> "Signature":
        if mode not in ("reverse", "forward"):
            raise ValueError(f'mode must be "reverse" or "forward", not {mode!r}.')
        if jac is None or jac is False:
            return cls(bool(has_aux), "reverse" if mode == "reverse" else "forward")
        if jac is True or callable(jac):
            return cls(bool(has_aux), "returned" if jac is True else "callable")
        raise TypeError(
            f"jac must be True or a callable, not {jac!r}. Leave it out to differentiate fun."
        )


@record
class Problem:
    """A smooth objective of one real vector."""

    function: Traced  # variables -> (value, any gradient leaves, aux)
    layout: Layout = static()
    on_batch: Traced | None = None  # the same, of a minibatch and the variables
    outputs: Layout | None = static(default=None)  # of the residuals, if fun returns those

    @property
    def value_dtype(self) -> np.dtype:
        return np.dtype(self.function.program.outputs[0].dtype)

    @property
    def _dtypes(self) -> set[np.dtype]:
        leaves = self.layout.variables + (self.outputs.variables if self.outputs else [])
        return {self.value_dtype, *(leaf.dtype for leaf in leaves)}

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self._dtypes)

    @property
    def eps(self) -> float:
        """The rounding error of the coarsest dtype in the problem."""
        return coarsest_eps(self._dtypes)

    def typed(self, shape: tuple[int, ...], dtype: Any = None) -> Any:
        """The type of an array in the solver's loop, with the ``shard_map`` axes of x."""
        like = self.function.program.jaxpr.invars[-1].aval
        plain = jax.core.ShapedArray(shape, self.dtype if dtype is None else dtype)
        sharding = like.sharding.update(spec=self.layout.spec(shape))
        return plain.update(sharding=sharding, manual_axis_type=like.manual_axis_type)

    def evaluate(self, x: Array) -> Point:
        value, grad, aux = self.function(self.layout.unflatten(x))
        if grad is None:
            return Point(x, value.astype(self.dtype), jnp.zeros_like(x), aux)
        flat_grad = self.layout.flatten(conjugate(grad), self.dtype)
        return Point(x, value.astype(self.dtype), flat_grad, aux)

    @property
    def may_lack_derivatives(self) -> bool:
        return not is_polynomial(self.function.program.jaxpr)

    def with_derivatives(self, point: Point, fill: Callable[..., Array]) -> Point:
        return point._replace(grad=fill(lambda point: (point.value, point.grad)))

    def for_batch(self, batch: PyTree) -> "Problem":
        """The estimate of this problem from one minibatch. It has no aux."""
        assert self.on_batch is not None
        constants = (*self.on_batch.constants, *jax.tree.leaves(batch))
        return Problem(Traced(constants, self.on_batch.program), self.layout)

    def placeholder(self, x: Array) -> Point:
        """A point of the right types, to start a loop whose first pass evaluates it."""
        aux = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), self.function.program.outputs[2])
        return Point(x, jnp.zeros((), self.dtype), jnp.zeros_like(x), aux)


@record
class Subproblem:
    """The objective plus a method's own terms, which stands in for a `Problem` in an inner solve.

    The aux of each of its points is the objective's own point at the same x.
    """

    objective: Problem

    @property
    def eps(self) -> float:
        return self.objective.eps

    @property
    def value_dtype(self) -> np.dtype:
        return self.objective.value_dtype

    @property
    def may_lack_derivatives(self) -> bool:
        return self.objective.may_lack_derivatives

    def with_derivatives(self, point: Point, fill: Callable[..., Array]) -> Point:
        inside = point.aux._replace(grad=fill(lambda point: (point.aux.value, point.aux.grad)))
        return point._replace(grad=fill(lambda point: (point.value, point.grad)), aux=inside)

    @staticmethod
    def wrap(point: Point, value: Array, grad: Array) -> Point:
        return Point(point.x, value, grad, point._replace(x=cast(Array, None)))

    @staticmethod
    def unwrap(point: Point) -> Point:
        inside: Point = point.aux
        return inside._replace(x=point.x)


def define_smooth(
    fun: Fun,
    args: Any,
    jac: Any,
    signature: Signature,
    layout: Layout,
    variables: list[Array],
    held: Sequence[Array],
    batch: PyTree = None,
    with_gradient: bool = True,
) -> tuple[Problem, list[Array]]:
    """Trace ``fun``. Return the problem, and ``variables`` with the types it was traced on.

    With the types of a ``batch``, it is also traced with one in place of the first of ``args``.
    """
    check_callable(fun)

    def objective(args: Any, inputs: tuple, variables: list[Array]) -> tuple[Array, Any, PyTree]:
        x = layout.assemble(variables, held)
        value, grad, aux = call_objective(fun, jac, signature, x, *inputs, *args)
        if signature.is_given:
            grad = layout.match(grad, "The gradient given by jac")
        return _check_value(value, with_gradient), grad, None if inputs else aux

    args = as_tuple(args)
    function = trace_on_data(objective, args, (), variables, sources=(fun,))
    if spread := spread_like(function, variables):
        return define_smooth(fun, args, jac, signature, layout, spread, held, batch, with_gradient)
    if not with_gradient:
        return Problem(function, layout), variables

    on_batch = None
    if batch is not None:
        on_batch = trace_on_data(objective, args[1:], (batch,), variables)
        on_batch = _with_gradient(on_batch, layout, signature)
    return Problem(_with_gradient(function, layout, signature), layout, on_batch), variables


define_values = functools.partial(define_smooth, with_gradient=False)


def spread_like(function: Traced, variables: list[Array]) -> list[Array] | None:
    """The variables with the ``shard_map`` axes of the function's value, if they lack any.

    The gradient by a replicated x would be summed over the devices.
    """
    value_type = function.program.jaxpr.outvars[0].aval
    axes = varying_axes(variables) | value_type.manual_axis_type.varying
    return None if all(varying_axes(leaf) == axes for leaf in variables) else vary(variables, axes)


def as_tuple(args: Any) -> tuple[Any, ...]:
    """A lone argument needs no tuple around it, as in scipy."""
    return args if isinstance(args, tuple) else (args,)


_being_evaluated: contextvars.ContextVar[PyTree] = contextvars.ContextVar("x", default=None)


@contextlib.contextmanager
def evaluating(x: PyTree) -> Iterator[None]:
    token = _being_evaluated.set(x)
    try:
        yield
    finally:
        _being_evaluated.reset(token)


def being_evaluated() -> list[Any]:
    """The leaves of the solver's x, while one of the problem's functions is traced on them."""
    return jax.tree.leaves(_being_evaluated.get())


def call_objective(
    fun: Any, jac: Any, signature: Signature, *inputs: Any
) -> tuple[Any, Any, PyTree]:
    """The value, any given derivative and any aux, from the nesting of ``jax.value_and_grad``."""

    def pair(output: Any, expected: str) -> tuple[Any, Any]:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(f"With {expected}.")
        return output[0], output[1]

    with evaluating(inputs[0]):
        output, aux = call_explained(fun, "fun", *inputs), None
        grad = call_explained(jac, "jac", *inputs) if signature.gradient == "callable" else None
    if signature.gradient == "returned" and signature.has_aux:
        expected = "jac=True and has_aux=True, fun must return ((value, aux), gradient)"
        output, grad = pair(output, expected)
        output, aux = pair(output, expected)
    elif signature.gradient == "returned":
        output, grad = pair(output, "jac=True, fun must return (value, gradient)")
    elif signature.has_aux:
        output, aux = pair(output, "has_aux=True, fun must return (value, aux)")
    return output, grad, aux


def _check_value(value: Any, is_smooth: bool) -> Array:
    if isinstance(value, tuple | list | dict) or value is None:
        raise TypeError(
            f"fun must return a scalar, not {type(value).__name__}. If it returns more, "
            "pass has_aux=True for (value, aux) or jac=True for (value, gradient)."
        )
    value = jnp.asarray(value)
    if value.shape != ():
        raise ValueError(
            f"fun must return a scalar, not an array of shape {value.shape}: "
            "sum it, or use jax.vmap over the solver for separate problems."
        )
    if not is_smooth and jnp.issubdtype(value.dtype, jnp.integer):
        return value.astype(float)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"fun must return a real floating-point scalar, not {value.dtype}. "
            "Take jnp.real or jnp.abs of a complex value."
        )
    return value


def _with_gradient(objective: Traced, layout: Layout, signature: Signature) -> Traced:
    """Add the gradient. That costs more than tracing ``fun``, so it is cached where safe."""
    program, mode = objective.program, signature.gradient
    if signature.is_given:
        return objective
    differentiate = _differentiate if program.has_opaque_derivative else _differentiate_cached
    derivative = differentiate(program, layout, mode, jax.dtypes.canonicalize_dtype(float))
    return Traced(derivative.constants + objective.constants, derivative.program)


def _differentiate(program: Program, layout: Layout, mode: str, default_float: np.dtype) -> Traced:
    del default_float  # Part of the cache key: JAX's derivative rules depend on it.

    def evaluate(constants: list[Array], variables: list[Array]) -> tuple[Array, Any, PyTree]:
        def objective(variables: list[Array]) -> tuple[Array, tuple[Array, PyTree]]:
            value, _, aux = program(*constants, *variables)
            return value, (value, aux)

        if mode == "forward":
            # By the flat vector, because jacfwd takes neither complex nor mixed dtypes.
            flat = layout.flatten(variables, working_dtype(v.dtype for v in variables))
            slopes, (value, aux) = jax.jacfwd(
                lambda x: objective(layout.unflatten(x)), has_aux=True
            )(flat)
            return value, conjugate(layout.unflatten(slopes.astype(flat.dtype))), aux
        grad, (value, aux) = jax.grad(objective, has_aux=True)(variables)
        return value, grad, aux

    inputs, count = [atom.aval for atom in program.jaxpr.invars], len(layout.variables)
    # JAX cannot transpose a product with explicitly sharded data unless x is on its mesh.
    if mesh := explicit_mesh_among(inputs):
        inputs = [t.update(sharding=t.sharding.update(mesh=mesh)) for t in inputs]
    try:
        return trace(evaluate, inputs[:-count], inputs[-count:])
    except ValueError as error:
        error.add_note(
            'jqn could not differentiate fun. Pass mode="forward" for a lax.while_loop, '
            "or give the gradient with jac=."
        )
        raise


_differentiate_cached = functools.lru_cache(CACHE_SIZE)(_differentiate)
