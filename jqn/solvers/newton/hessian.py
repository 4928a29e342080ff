"""The true Hessian, which is the caller's or JAX's, and the methods that hold one."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._linalg.dense import columns_of, matmul
from jqn._loop import Method, State, driver
from jqn._problem import Args, Fun, Jac, Problem, Smooth
from jqn._problem.data import trace_on_data
from jqn._problem.layout import conjugate
from jqn._problem.mistakes import call_explained, check_callable
from jqn._problem.objective import as_tuple
from jqn._problem.program import Traced, derivative_key
from jqn._pytree import PyTree, record, static


class WithHessian(Smooth, total=False):
    hess: Fun | None
    hessp: Fun | None


@record
class Hessian:
    matrix: Traced | None  # of the flat x
    product: Traced | None  # of the flat x and a flat vector
    key: Hashable = static()

    @classmethod
    def parse(cls, options: Any, args: Any, held: Sequence[Array], problem: Problem) -> "Hessian":
        hess, hessp = options.get("hess"), options.get("hessp")
        layout, flat = problem.layout, problem.typed((problem.layout.size,))

        def whole(x: Array) -> Any:
            return layout.assemble(layout.unflatten(x), held)

        def matrix(args: tuple, x: Array) -> Array:
            return layout.matrix(
                layout, call_explained(hess, "hess", whole(x), *args), "hess", problem.dtype
            )

        def product(args: tuple, x: Array, vector: Array) -> Array:
            leaves = layout.match(
                call_explained(hessp, "hessp", whole(x), layout.tree(vector), *args),
                "hessp's product",
            )
            return layout.flatten(conjugate(leaves), problem.dtype)

        if hess is not None and hessp is not None:
            raise ValueError("Give hess or hessp, and not both.")
        if hess is not None:
            check_callable(hess, "hess")
            return cls(trace_on_data(matrix, as_tuple(args), flat), None, None)
        if hessp is not None:
            check_callable(hessp, "hessp")
            return cls(None, trace_on_data(product, as_tuple(args), flat, flat), None)
        return cls(None, None, derivative_key(problem.function, lambda f, x: jax.jvp(f, [x], [x])))

    @property
    def evaluations(self) -> int:
        """Of ``fun``, for each call of `operator` or `dense`."""
        return int(self.matrix is None and self.product is None)

    def operator(self, problem: Problem, x: Array) -> Callable[[Array], Array]:
        if self.matrix is not None:
            matrix = self.dense(problem, x)
            return lambda vector: matmul(matrix, vector)
        if (product := self.product) is not None:
            return lambda vector: _finite(product(x, vector))
        _, matvec = jax.linearize(lambda x: problem.evaluate(x).grad, x)
        return lambda vector: _finite(matvec(vector))

    def dense(self, problem: Problem, x: Array) -> Array:
        given = self.matrix
        matrix = columns_of(self.operator(problem, x), x) if given is None else _finite(given(x))
        return (matrix + matrix.T) / 2


def _finite(array: Array) -> Array:
    """At a cusp, a model with no curvature still gives a way down."""
    return jnp.where(jnp.isfinite(array), array, 0)


class SecondOrder(Method):
    hessian: Hessian

    def without_callables(self: Any) -> Any:
        return dataclasses.replace(self, hessian=None)


def update(
    fun: Fun,
    state: State,
    args: Args = (),
    *,
    jac: Jac = None,
    hess: Callable[..., PyTree] | None = None,
    hessp: Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of the Newton method that began this state, as `jqn.lbfgs.update` does.

    Give ``hess`` or ``hessp`` again, or JAX's Hessian stands in.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> round(float(jqn.newton.update(fun, jqn.newton.init(fun, 1.0)).x), 4)
    3.0
    """

    def revise(method: Any, problem: Problem) -> Any:
        hessian = Hessian.parse({"hess": hess, "hessp": hessp}, args, state._held, problem)
        return dataclasses.replace(method, hessian=hessian)

    return driver.update(SecondOrder, fun, state, args, jac, revise)
