"""The caller's functions, traced if that keeps their meaning, and called on the host if not."""

import contextlib
import io
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jqn._batching.jaxprs import bind, equations, has_opaque_calls
from jqn._external.function import external
from jqn._problem.layout import is_known
from jqn._problem.objective import trace_on_data
from jqn._problem.program import Traced
from jqn.optimize._call import Call, TracingWarning, warn
from jqn.optimize._effects import Snapshot
from jqn.optimize._host import Counted, relayed

Tidy = Callable[[Any, Any], Any]  # of a function's output, and of numpy or jax.numpy

_GAIN = (
    " So jqn calls it in Python for each evaluation, and takes differences for any derivative that "
    "you have not given. As a pure function in jax.numpy, it would be compiled with the solver, "
    "differentiated exactly, and solved in batches by jax.vmap."
)
_MOST_CHECKED = 64  # unknowns. The indices of a larger function are seldom written out.


class Function(NamedTuple):
    """``raw(x, *args)``, or ``raw(x, v, *args)`` if it is a product."""

    raw: Any
    tidy: Tidy
    is_product: bool = False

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
    needs_forward_mode: bool = False

    def calls(self, index: int, otherwise: Any) -> Any:
        return self.counted[index].calls if self.counted and self.counted[index] else otherwise


class _Untraceable(Exception):
    pass


def as_array(output: Any, xp: Any) -> Any:
    """From whatever scipy takes for one: lists, sparse matrices, operators and integers."""
    if hasattr(output, "toarray"):
        output = output.toarray()
    elif hasattr(output, "matvec"):
        output = output @ np.eye(output.shape[1])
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
    """
    is_joint = jac is not None and jac.raw is True
    if jac is not None and is_joint:
        fun, jac = Function(fun.raw, with_jacobian(fun.tidy, jac.tidy)), None
    functions = [fun, jac, *others]
    if not all(callable(each.raw) for each in functions if each):
        raise TypeError(f"Expected functions, not {[each.raw for each in functions if each]}.")
    try:
        first, *rest = [each and _trace(call, each, x, args) for each in functions]
    except _Untraceable as reason:
        # An error of the function's own is raised here, with that of the trace as its context.
        posed = _on_host(call, x, args, functions, is_joint, differences)
        if not call.has_warned:
            warn(str(reason) + _GAIN, TracingWarning)
            call.has_warned = True
        return posed
    assert first is not None
    output, has_loop = first.program.outputs, first.program.has_while_loop
    traced = [each and _with_literals_as_data(call, each) for each in (first, *rest)]
    return Posed(
        traced[0],  # type: ignore[arg-type]
        is_joint or traced[1],
        tuple(traced[2:]),
        output[0] if is_joint else output,
        needs_forward_mode=has_loop,
    )


def _trace(call: Call, function: Function, x: Any, args: tuple) -> Traced:
    name = getattr(function.raw, "__name__", type(function.raw).__name__)
    inputs, printed = [x] * (1 + function.is_product), io.StringIO()

    def attempt(snapshot: Snapshot) -> Traced:
        with (
            contextlib.redirect_stdout(printed) if snapshot.may_print else contextlib.nullcontext()
        ):
            return _trace_in_either_precision(call, function, inputs, args)

    before = Snapshot(function.raw, args)
    try:
        traced = attempt(before)
        has_effects = before.has_changed
        if call.is_plain or has_effects:  # The first call may only have filled a cache.
            between = Snapshot(function.raw, args) if has_effects else before
            again = attempt(between)
            has_effects = between.has_changed or (call.is_plain and not _is_equal(traced, again))
    except Exception as error:
        before.restore()
        raise _Untraceable(f"JAX cannot trace {name} ({type(error).__name__}).") from error
    if has_effects or printed.tell():
        before.restore()
        if call.is_plain:
            raise _Untraceable(f"{name} has side effects, or draws random numbers.")
        warn(f"{name} has side effects. Under jit, vmap and grad they are lost.", TracingWarning)
    elif call.is_plain:
        if has_opaque_calls(traced.program.jaxpr) and not traced.program.is_external:
            raise _Untraceable(f"{name} calls out of JAX.")
        if before.may_differ and not _agrees(traced, function, inputs, args):
            raise _Untraceable(f"{name} gives another value when it is traced.")
        if np.size(x) <= _MOST_CHECKED:
            _check_indices(function, inputs, args)
    return traced


def _trace_in_either_precision(call: Call, function: Function, inputs: list, args: tuple) -> Traced:
    def in_float32(args: tuple, *inputs: Any) -> Any:
        narrow = [array.astype(np.float32) for array in inputs]
        with jax.enable_x64(False):
            return function.on(jnp, args, *narrow)

    try:
        return trace_on_data(lambda *all: function.on(jnp, *all), args, *inputs)
    except TypeError as error:
        # Code that was written with x64 off may mix in float32, as in the carry of a scan.
        if not (call.has_enabled_x64 and "float32" in str(error) and "float64" in str(error)):
            raise
    return trace_on_data(in_float32, args, *inputs)


def _is_equal(first: Traced, second: Traced) -> bool:
    """They differ if the function reads a clock, or makes a random generator of its own."""

    def numbers(function: Traced) -> list[bytes]:
        atoms = [atom for equation in equations(function.program.jaxpr) for atom in equation.invars]
        arrays = [atom.val for atom in atoms if isinstance(atom, Literal)]
        arrays += [array for array in function.constants if not isinstance(array, jax.Array)]
        return [np.asarray(array).tobytes() for array in arrays]

    return numbers(first) == numbers(second)


def _agrees(traced: Traced, function: Function, inputs: list, args: tuple) -> bool:
    """It looks a little way from the start, where a factor on x would hide if that is 0."""
    inputs = [
        (1.01 * a + 0.01 * np.linspace(1, 2, a.size).reshape(a.shape)).astype(a.dtype)
        for a in inputs
    ]
    try:
        with np.errstate(all="ignore"):
            plain = jax.tree.leaves(function.on(np, args, *(np.array(a)[()] for a in inputs)))
    except Exception:  # It needs JAX's arrays, or that point is outside its domain.
        return True
    compiled = jax.tree.leaves(jax.jit(Traced.__call__)(traced, *inputs))

    def is_close(a: np.ndarray, b: Any) -> bool:
        share = np.finfo(b.dtype).eps ** 0.4
        return np.allclose(
            a, b, share, share * np.nan_to_num(abs(a)).max(initial=0), equal_nan=True
        )

    return all(map(is_close, plain, compiled))


def _check_indices(function: Function, inputs: list, args: tuple) -> None:
    """JAX clamps an index beyond the end of x, where NumPy raises. This call computes nothing."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: function.on(jnp, args, *(np.array(a)[()] for a in inputs)))
    except IndexError:
        raise
    except Exception:  # It needs JAX's arrays.
        return


def _with_literals_as_data(call: Call, function: Traced) -> Callable[..., Any]:
    """A loop over ``lambda x: x**2 - c`` then compiles once, and not for each c."""
    jaxpr = function.program.jaxpr
    if not call.is_plain:
        return function

    def read(found: dict[Any, Any], atom: Any, is_data: bool = False) -> Any:
        if not isinstance(atom, Literal):
            return found[atom]
        dtype = cast(Any, atom.aval).dtype
        if not (is_data and dtype.kind == "f"):
            return atom.val
        with jax.core.eval_context():
            return jax.device_put(np.asarray(atom.val, dtype))

    def evaluate(*inputs: Any) -> Any:
        found = dict(zip(jaxpr.invars, [*function.constants, *inputs], strict=True))
        for equation in jaxpr.eqns:
            is_data = equation.primitive.name in ("add", "sub", "mul")
            results = bind(equation, *(read(found, atom, is_data) for atom in equation.invars))
            found.update(zip(equation.outvars, results, strict=True))
        outputs = [jnp.asarray(read(found, atom)) for atom in jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(function.program.outputs), outputs)

    return evaluate


def _on_host(
    call: Call, x: Any, args: tuple, functions: list[Any], is_joint: bool, differences: Any
) -> Posed:
    if np.iscomplexobj(x):
        raise TypeError("A function of complex numbers must be written in jax.numpy.")
    if not call.is_plain and not is_known([x, args]):
        return _with_traced_inputs(x, args, functions, is_joint)

    def count(function: Function) -> Counted:
        return Counted(lambda *inputs: function.on(np, args, *inputs))

    fun, jac, *others = counted = tuple(each and count(each) for each in functions)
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
