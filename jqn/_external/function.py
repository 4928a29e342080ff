"""`jqn.external`, and what a solver tells it while the problem is traced."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.host_calls import as_words
from jqn._external import primitive
from jqn._external.host import Call, Loan, is_float
from jqn._problem.containers import holds, leaves_of, take_apart
from jqn._problem.data import as_given
from jqn._problem.keys import Identity
from jqn._problem.layout import is_known, working_dtype
from jqn._problem.mistakes import check_callable
from jqn._problem.objective import being_evaluated
from jqn._pytree import PyTree


@dataclasses.dataclass
class Setting:
    """Of the solve that is being traced."""

    bounds: Callable[[], Array | None]  # of the flat x, in two rows
    start: Callable[[], list[Array]]  # the leaves of x0, within those bounds
    scalar: Any = None  # the function that is known to return one number
    is_used: bool = False
    # It keeps the loans alive. It is None if the program outlives the call, as it does under jit.
    loans: list[Loan] | None = None


_setting: contextvars.ContextVar[Setting | None] = contextvars.ContextVar("setting", default=None)


@contextlib.contextmanager
def within(setting: Setting) -> Iterator[None]:
    token = _setting.set(setting)
    try:
        yield
    finally:
        _setting.reset(token)


class External:
    def __init__(self, fun: Callable[..., Any], jac: Any, shape: Any) -> None:
        functools.update_wrapper(self, fun, updated=())
        self.fun, self.jac, self._shape = fun, jac, shape
        self._found: dict[Hashable, PyTree] = {}  # the types of the results, by those of the inputs

    def __call__(self, x: PyTree, *args: Any) -> PyTree:
        is_numbers = isinstance(x, list) and all(np.ndim(entry) == 0 for entry in x)
        own = being_evaluated()
        leaves = jax.tree.leaves(x)
        is_solvers = len(leaves) == len(own) and all(
            a is b for a, b in zip(leaves, own, strict=True)
        )
        setting = _setting.get()
        if setting is not None:
            setting.is_used = True
        setting = setting if is_solvers else None
        x, args = jnp.asarray(x) if is_numbers and not is_solvers else x, tuple(map(as_given, args))
        call, arrays = self._call(x, args, setting and setting.loans)
        dtype = working_dtype(array.dtype for array in arrays[: call.variables])
        size = sum(array.size for array in arrays[: call.variables])
        bounds: Any = setting and setting.bounds()
        if bounds is None:
            bounds = np.broadcast_to(np.array([[-np.inf], [np.inf]], dtype), (2, size))
        treedef: Any
        results, treedef = jax.tree.flatten(self._types(call, arrays, args, dtype, setting))
        call = dataclasses.replace(call, results=tuple(results))
        return treedef.unflatten(primitive.bind(call, bounds, arrays))

    def _call(self, x: PyTree, args: tuple, loans: Any) -> tuple[Call, list[Any]]:
        """Only JAX's arrays pass through the program. The rest of ``args`` stays as it is."""
        leaves, treedef = jax.tree.flatten(x)
        parts, container = take_apart(args, _is_opened)
        slots: list[Any] = []
        arrays, lent = [], []
        for leaf in leaves:
            is_number = (
                isinstance(leaf, Array | np.ndarray | np.generic | float) or type(leaf) is int
            )
            slots.append("array" if is_number else _fixed(leaf))
            if is_number:
                leaf = jnp.asarray(leaf)
                arrays.append(leaf if is_float(leaf) or not is_known(leaf) else leaf.astype(float))
        variables = len(arrays)
        for part in map(as_given, parts):
            if isinstance(part, Array):
                slots.append("array")
                arrays.append(part)
            elif loans is not None:
                slots.append("lent")
                lent.append(part)
            elif isinstance(part, float):
                slots.append("words")  # With x64 off, JAX would round it to float32.
                arrays.append(as_words(np.asarray(part)))
            else:
                slots.append(_fixed(part))
        if any(map(np.iscomplexobj, leaves + [a for a in arrays if not is_known(a)])):
            raise TypeError("jqn.external takes real numbers: pass the two parts apart.")
        if lent:
            loans.append(Loan(lent))
            with jax.core.eval_context():
                arrays.append(jax.device_put(np.int32(loans[-1].number)))
        identities = Identity(self.fun), Identity(self.jac)
        return Call(*identities, treedef, container, tuple(slots), variables), arrays

    def _types(
        self, call: Call, arrays: list[Any], args: tuple, dtype: np.dtype, setting: Any
    ) -> PyTree:
        """Only a call shows them. It is made at any known start, and then serves as the first."""
        if self._shape is not None:
            return jax.ShapeDtypeStruct(np.broadcast_shapes(self._shape), dtype)
        if setting is not None and setting.scalar is self:
            return jax.ShapeDtypeStruct((), dtype)
        inputs = [*arrays[: call.variables], *leaves_of(args)]
        key = call.treedef, tuple(getattr(a, "shape", None) or _kind(a) for a in inputs), dtype
        if key not in self._found:
            starts = setting.start() if setting is not None else []
            given = [*starts, *arrays[len(starts) :]]
            known = [np.asarray(a) if is_known(a) else np.ones(a.shape, a.dtype) for a in given]
            try:
                with jax.core.eval_context():
                    output = call.output(known)
            except Exception as error:
                if not is_known(given):
                    error.add_note(
                        "jqn.external called the function with ones for the traced arrays, to find "
                        "the shape of its result. Give shape= to avoid that call."
                    )
                raise
            call.ledger.is_unused = True

            def type_of(leaf: np.ndarray) -> Any:
                is_value = is_float(leaf) or leaf is jax.tree.leaves(output)[0]
                own = dtype if is_value else jax.dtypes.canonicalize_dtype(leaf.dtype)
                return jax.ShapeDtypeStruct(leaf.shape, own)

            self._found[key] = jax.tree.map(type_of, output)
        return self._found[key]


def _is_opened(node: Any) -> bool:
    """Whether it holds tracers, or stand-ins for the caller's data. The rest is passed whole."""
    has_stand_in = holds(node, lambda leaf: as_given(leaf) is not leaf)
    return type(node) is tuple or has_stand_in or not is_known(node)


def _fixed(value: Any) -> Any:
    """As a part of the compiled program, which then serves only this value or this object."""
    return (type(value), value) if isinstance(value, int | str | bytes) else Identity(value)


def _kind(leaf: Any) -> Any:
    """What the shape of the result may depend on, in a leaf that has no shape."""
    return () if isinstance(leaf, float) or hasattr(leaf, "shape") else _fixed(leaf)


def external(
    fun: Callable[..., Any],
    jac: Callable[..., Any] | None = None,
    *,
    shape: int | tuple[int, ...] | None = None,
) -> Callable[..., PyTree]:
    """Make any Python function one that every solver accepts, and that works under ``jit``.

    With no ``jac``, its derivatives are the central differences

        (f(x + h·eᵢ) - f(x - h·eᵢ)) / 2h,

    taken in float64. Each h suits its variable's size, and is corrected if the values show it to
    be too long or too short. Beside a bound of the solver's, both points lie inside. See Gill,
    Murray and Wright (1981), "Practical Optimization", section 8.6.

    Args:
        fun: ``fun(x, *args)`` gets x as NumPy arrays in float64, and your own ``args``. It returns
            real numbers or arrays. A solver's ``nfev`` counts its calls, for differences too.
        jac: ``jac(x, *args)`` gives the gradient, or the Jacobian with a row for each residual.
        shape: That of the result. Without it, one call finds that out (docs/external.md).

    >>> import numpy as np
    >>> import jqn
    >>> def simulation(x):
    ...     return np.sum(np.cosh(x - [1, 2]))
    >>> jqn.lbfgs.run(jqn.external(simulation), [0.0, 0.0]).x.round(3).tolist()
    [1.0, 2.0]
    """
    check_callable(fun)
    if jac is not None:
        check_callable(jac, "jac")
    return External(fun, jac, shape)
