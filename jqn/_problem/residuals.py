"""The caller's residuals, checked, traced once and presented as a flat vector of a flat vector."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.barriers import materialise
from jqn._batching.jaxprs import equations
from jqn._linalg.dense import columns_of
from jqn._linalg.inverse import Linear
from jqn._linalg.vectors import dot
from jqn._problem import objective
from jqn._problem.data import trace_on_data
from jqn._problem.layout import Layout, Variable, split, working_dtype
from jqn._problem.mistakes import check_callable
from jqn._problem.objective import Point, Problem, Signature, as_tuple
from jqn._problem.program import Traced, derivative_key
from jqn._pytree import PyTree, record, static, stored


@stored
class Residuals(NamedTuple):
    """The ``detail`` of a point of a `System`."""

    residuals: Array
    columns: Array | None  # the transposed Jacobian, if the method forms it

    def jacobian(self, outputs: Layout, layout: Layout) -> Array | None:
        """Shaped as ``jax.jacobian`` would for two real arrays; else on the flattened leaves."""
        if self.columns is None:
            return None
        matrix, leaves = jnp.swapaxes(self.columns, -1, -2), outputs.variables + layout.variables
        if len(leaves) > 2 or any(leaf.is_complex for leaf in leaves):
            return matrix
        return matrix.reshape(matrix.shape[:-2] + leaves[0].shape + leaves[1].shape)


@record
class System(Problem):
    """Its ``function`` gives (the flat residuals, any given columns, aux)."""

    is_forward: bool = static(default=True)
    key: Hashable = static(default=None)

    @classmethod
    def of(
        cls, function: Traced, layout: Layout, outputs: Layout | None, signature: Signature
    ) -> "System":
        names = {equation.primitive.name for equation in equations(function.program.jaxpr)}
        is_forward = signature.gradient != "reverse" and "custom_vjp_call" not in names

        def differentiate(closure: Callable[..., Any], x: list[Array]) -> Any:
            if is_forward:
                return jax.jvp(lambda x: closure(x)[0], [x], [x])
            return jax.grad(lambda x: jnp.sum(closure(x)[0]))(x)

        key = None if signature.is_given else derivative_key(function, differentiate)
        return cls(function, layout, None, outputs, is_forward, key)

    @property
    def size(self) -> int:
        return int(self.function.program.outputs[0].size)

    @property
    def has_jacobian(self) -> bool:
        return self.function.program.outputs[1] is not None

    def residuals(self, x: Array) -> tuple[Array, PyTree]:
        residuals, _, aux = self.function(self.layout.unflatten(x))
        return residuals, aux

    def evaluate(self, x: Array) -> Point:
        """With no derivative. The value is half the residuals' squared norm."""
        residuals, aux = self.residuals(x)
        residuals = materialise(residuals, x[0])
        value = dot(residuals, residuals) / 2
        return Point(x, value, jnp.zeros_like(x), aux, Residuals(residuals, None))

    def placeholder(self, x: Array, with_jacobian: bool = False) -> Point:
        columns = jnp.zeros((x.size, self.size), x.dtype) if with_jacobian else None
        detail = Residuals(jnp.zeros(self.size, x.dtype), columns)
        return super().placeholder(x)._replace(detail=detail)

    def linearise(self, x: Array) -> tuple[Array, Linear, Linear, PyTree]:
        """The residuals, the products with the Jacobian and with its transpose, and aux."""
        if self.is_forward:
            residuals, matvec, aux = jax.linearize(self.residuals, x, has_aux=True)
            return residuals, matvec, lambda v: jax.linear_transpose(matvec, x)(v)[0], aux
        residuals, pull, aux = jax.vjp(self.residuals, x, has_aux=True)

        def matvec_by_transposing(v: Array) -> Array:
            return jax.linear_transpose(pull, residuals)((v,))[0]

        return residuals, matvec_by_transposing, lambda v: pull(v)[0], aux

    def has_transpose(self) -> bool:
        """Whether reverse mode works on it, as it does not on a ``while_loop``."""

        def pull_back(system: System, x: Array) -> Array:
            residuals, _, rmatvec, _ = system.linearise(x)
            return rmatvec(residuals)

        try:
            jax.eval_shape(pull_back, self, self.typed((self.layout.size,)))
        except (NotImplementedError, ValueError):
            return False
        return True

    def with_jacobian(self, x: Array) -> tuple[Any, PyTree]:
        """The `Residuals` and aux, which XLA is to compute once for all their readers."""
        residuals, columns, aux = self.with_columns(x)
        return Residuals(materialise(residuals, x[0]), materialise(columns, x[0])), aux

    def with_columns(self, x: Array) -> tuple[Array, Array, PyTree]:
        if self.has_jacobian:
            return self.function(self.layout.unflatten(x))
        residuals, matvec, rmatvec, aux = self.linearise(x)
        columns = columns_of(matvec, x) if self.is_forward else columns_of(rmatvec, residuals).T
        return residuals, columns, aux


def define_system(
    fun: Callable[..., Any],
    args: Any,
    jac: Any,
    signature: Signature,
    layout: Layout,
    variables: list[Array],
    held: Sequence[Array],
    batch: None = None,
) -> tuple[System, list[Array]]:
    """Trace ``fun``. Return the system, and ``variables`` with the types it was traced on."""
    check_callable(fun)
    layouts = []

    def flat(args: tuple, variables: list[Array]) -> tuple[Array, Array | None, PyTree]:
        residuals, matrix, aux = objective.call_objective(
            fun, jac, signature, layout.assemble(variables, held), *args
        )
        outputs, leaves = checked_residuals(residuals)
        layouts.append(outputs)
        dtype = working_dtype(leaf.dtype for leaf in outputs.variables + layout.variables)
        columns = outputs.matrix(layout, matrix, "jac", dtype).T if signature.is_given else None
        return outputs.flatten(leaves, dtype), columns, aux

    function = trace_on_data(flat, as_tuple(args), variables, sources=(fun,))
    if spread := objective.spread_like(function, variables):
        return define_system(fun, args, jac, signature, layout, spread, held)
    return System.of(function, layout, layouts[-1], signature), variables


def checked_residuals(residuals: PyTree, name: str = "fun") -> tuple[Layout, list[Array]]:
    is_numbers = isinstance(residuals, list) and all(
        isinstance(entry, Array | int | float | complex | np.generic) and np.ndim(entry) == 0
        for entry in residuals
    )
    try:  # A list of numbers is one vector, as in scipy.
        outputs, leaves, _ = split(jnp.asarray(residuals) if is_numbers else residuals)
    except ValueError:
        outputs = None
    if outputs is None or not all(isinstance(slot, Variable) for slot in outputs.slots):
        hint = " If it returns more, pass has_aux=True for (residuals, aux)." * (name == "fun")
        raise TypeError(
            f"{name} must return residuals: numbers, arrays or a pytree of them, "
            f"not {residuals!r}.{hint}"
        )
    return outputs, leaves
