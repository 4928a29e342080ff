"""The caller's functions as the solvers take them: traced, or else called on the host."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jqn._external.function import external
from jqn._problem.layout import is_known, is_matrix_of
from jqn._problem.modes import NO_DERIVATIVE, Ways
from jqn._problem.tables import refuse_masks
from jqn.optimize._call import Call, Untraceable
from jqn.optimize._evidence import is_from_jax_code
from jqn.optimize._host import Counted, relayed
from jqn.optimize._tracing import gives, traced_for_solver

Tidy = Callable[[Any, Any], Any]  # of a function's output, and of numpy or jax.numpy


class Function(NamedTuple):
    """``raw(x, *args)``, or ``raw(x, v, *args)`` if it is a product."""

    raw: Any
    tidy: Tidy
    derivative: Ways = NO_DERIVATIVE  # that which the solver takes of it
    is_product: bool = False

    @property
    def name(self) -> str:
        return getattr(self.raw, "__name__", type(self.raw).__name__)

    def on(self, xp: Any, args: tuple, *inputs: Any) -> Any:
        return self.tidy(self.raw(*inputs, *args), xp)


class Posed(NamedTuple):
    """As the solvers take them, with no args."""

    fun: Callable[..., Any]
    jac: Any = None  # a function, or True if fun returns it too
    others: tuple = ()
    output: Any = None  # the type of the value
    counted: tuple = ()  # fun, jac and the others, if they run on the host in a plain call
    is_traced: bool = True

    def calls(self, index: int, otherwise: Any) -> Any:
        return self.counted[index].calls if self.counted and self.counted[index] else otherwise


def as_array(output: Any, xp: Any) -> Any:
    """From whatever scipy takes for one: lists, sparse matrices, operators and integers."""
    if hasattr(output, "toarray"):
        output = output.toarray()
    elif hasattr(output, "matvec"):
        output = output @ np.eye(output.shape[1])
    refuse_masks(output, "What the function returns")
    if output is None:
        raise TypeError("A function returns None, and must return numbers.")
    array = xp.array(output)
    return array.astype(float) if array.dtype.kind in "biuO" else array


def as_vector(output: Any, xp: Any) -> Any:
    return as_array(output, xp).reshape(-1)


def as_scalar(output: Any, xp: Any) -> Any:
    if (array := as_array(output, xp)).size != 1:
        raise ValueError(f"The objective function must return a scalar value, not {array.shape}.")
    return array.reshape(())


def as_rows(matrix: Any, columns: int, name: str) -> Any:
    """A Jacobian, whose shape may leave out a length of 1."""
    if not is_matrix_of(matrix.shape, (matrix.size // columns, columns)):
        raise ValueError(f"{name} has shape {matrix.shape}, and needs {columns} columns.")
    return matrix.reshape(-1, columns)


def with_jacobian(tidy: Tidy, tidy_jac: Tidy) -> Tidy:
    return lambda output, xp: (tidy(output[0], xp), tidy_jac(output[1], xp))


def pose(
    call: Call,
    x: Any,
    args: tuple,
    fun: Function,
    jac: Function | None = None,
    *others: Function | None,
    differences: Callable[[Counted], Any] | None = None,
) -> Posed:
    """All are traced, or none. A ``jac`` whose ``raw`` is ``True`` comes second in fun's result.

    ``x`` is where the solve starts. ``differences`` makes a jac from the function on the host.
    This raises `Untraceable` if the problem is for scipy.
    """
    raw, raw_jac = call.unwrap(fun.raw, jac and jac.raw)
    fun, is_joint = fun._replace(raw=raw), raw_jac is True
    if jac is None and raw_jac is not None:
        jac = Function(raw_jac, as_array)
    elif jac is not None and is_joint:
        fun, jac = Function(raw, with_jacobian(fun.tidy, jac.tidy), jac.derivative), None
    elif jac is not None:
        fun = fun._replace(derivative=NO_DERIVATIVE)
    functions = [fun, jac, *others]
    if not all(callable(each.raw) for each in functions if each):
        raise TypeError(f"Expected functions, not {[each.raw for each in functions if each]}.")
    counted: tuple = tuple(each and _counted(call, each, args) for each in functions)

    def on_host() -> Posed:
        if np.iscomplexobj(x):
            raise TypeError("A function of complex numbers must be written in jax.numpy.")
        if not is_known([x, args]):
            return _with_traced_inputs(x, args, functions, is_joint)
        return _on_host(call, x, functions, counted, is_joint, differences)

    if call.is_on_host:
        return on_host()
    try:
        pairs = zip(functions, counted, strict=True)
        first, *rest = [each and _traced(call, each, python, x, args) for each, python in pairs]
    except Untraceable as error:
        if not call.must_run:
            raise
        reason = error
    else:
        assert first is not None
        output = first.program.outputs
        return Posed(first, is_joint or rest[0], tuple(rest[1:]), output[0] if is_joint else output)
    call.is_on_host = call.is_plain  # Under jit, the later functions may hold traced arrays.
    with reason.explaining():
        posed = on_host()
    call.warn_of_python(reason)
    return posed


def _counted(call: Call, function: Function, args: tuple) -> Counted:
    def on_numpy(*inputs: Any) -> Any:
        output = function.raw(*inputs, *args)
        if not call.is_on_host:
            call.note(output)
        return function.tidy(output, np)

    return Counted(on_numpy)


def _traced(call: Call, function: Function, in_python: Counted, x: Any, args: tuple) -> Any:
    """A plain call first evaluates it as scipy would, and traces only a JAX problem."""
    inputs = [x] * (1 + function.is_product)
    value, failure = _python_value(call, in_python, inputs) if call.is_plain else (None, None)
    try:
        if call.is_plain and not call.is_jax:
            raise Untraceable(f"{function.name} returns no JAX array.")
        traced = traced_for_solver(call, function, args, inputs)
    except Untraceable:
        if failure is None:
            raise
        raise failure from None

    def compare(found: Any, inputs: list) -> None:
        if found is not None and not gives(found, traced, inputs, value):
            raise Untraceable(f"{function.name} gives another value when it is traced.")

    def compare_at(end: np.ndarray) -> None:
        if end.shape == x.shape:
            inputs = [end.astype(x.dtype)] * (1 + function.is_product)
            compare(_python_value(call, in_python, inputs)[0], inputs)

    if value is not None:
        compare(value, inputs)
        call.comparisons.append(compare_at)
    return traced


def _python_value(call: Call, in_python: Counted, inputs: list) -> tuple[Any, Exception | None]:
    """On NumPy arrays. Or else any error of the function's own, which a trace may yet avoid."""
    inputs = [np.asarray(x, np.result_type(x.dtype, float)) for x in inputs]

    def again() -> None:
        """If the objective stores its value for others to read, the trace has left a tracer."""
        with contextlib.suppress(Exception):
            in_python.function(*inputs)

    call.before_scipy = call.before_scipy or again
    try:
        return in_python.probe(*inputs), None
    except Exception as error:
        if not is_from_jax_code(error):
            return None, error
    call.is_jax = True
    return None, None


def _on_host(
    call: Call, x: Any, functions: list[Any], counted: tuple, is_joint: bool, differences: Any
) -> Posed:
    fun, jac, *others = counted
    first, value = fun.probe(np.asarray(x, float)), fun
    if is_joint:
        first, value, jac = first[0], (lambda x: fun(x)[0]), (lambda x: fun.again(x)[1])
    jac = differences(fun) if jac is None and differences else jac
    wrapped = external(relayed(call, value), jac and relayed(call, jac), shape=first.shape)
    n, is_narrow = np.size(x), first.dtype == np.float32
    rest = [
        each and external(relayed(call, each), shape=(n,) if function.is_product else (n, n))
        for each, function in zip(others, functions[2:], strict=True)
    ]
    # The type of the values tells the solver how many digits to expect.
    narrowed = (lambda x: wrapped(x).astype(np.float32)) if is_narrow else wrapped
    return Posed(narrowed, None, tuple(rest), first, counted if call.is_plain else (), False)


def _with_traced_inputs(x: Any, args: tuple, functions: list[Any], is_joint: bool) -> Posed:
    def wrap(function: Function, jac: Any = None) -> Callable[..., Any]:
        count = 1 + function.is_product
        host = external(lambda *all: function.on(np, all[count:], *all[:count]), jac)
        return lambda *inputs: host(*inputs, *args)

    fun, jac, *others = functions
    if is_joint:
        value, jac = (Function(fun.raw, lambda a, xp, i=i: fun.tidy(a, xp)[i]) for i in (0, 1))  # type: ignore[misc]
    wrapped = wrap(value if is_joint else fun, jac and (lambda x, *args: jac.on(np, args, x)))
    rest = tuple(each and wrap(each) for each in others)
    return Posed(wrapped, None, rest, jax.eval_shape(wrapped, x), is_traced=False)
