"""A solve's count of evaluations, where ``fun`` is external and the host takes its differences.

Only the host knows how many calls those have taken. So the loop sets the host's count when it
starts, and reads it back after each pass.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn._batching.host_calls import call_host
from jqn._batching.jaxprs import EXTERNAL, equations
from jqn._external.host import Call
from jqn._problem import Problem
from jqn._pytree import PyTree


def calls_in(problem: Problem) -> list[tuple[Call, Any]]:
    program = problem.function.program
    found = equations(program.jaxpr) if program.is_external else ()
    return [(e.params["call"], e.params["by"]) for e in found if e.primitive.name == EXTERNAL]


class Counter(NamedTuple):
    call: Call
    cost: int  # the calls that an evaluation takes as a rule

    @classmethod
    def of(cls, problem: Problem, method: Any) -> "Counter | None":
        """``None`` if the method's own count is the true one."""
        calls = calls_in(problem)
        if not calls or not (problem.outputs or any(by for _, by in calls)):
            return None
        call = calls[0][0]
        takes_differences = call.jac.value is None and method.may_lack_derivatives(problem)
        return cls(call, 1 + 2 * problem.layout.size * takes_differences)

    def start_at(self, nfev: Array, x: Array, data: PyTree) -> tuple[Array, Array]:
        """Both come back as they are. Whatever reads them then runs after this.

        It reads the solve's ``data``, so that XLA does not make one call serve a whole batch.
        """

        def set_count(nfev: Any, x: Any, *_: Any) -> tuple[Any, Any]:
            self.call.ledger.calls = int(nfev)
            return nfev, x

        nfev, x = call_host(set_count, [nfev, x], nfev, x, *_plain_arrays(data))
        return nfev, x

    def read_after(self, results: PyTree) -> Array:
        def count(*_: Any) -> list[int]:
            return [self.call.ledger.calls]

        return call_host(count, [jnp.zeros((), jnp.int32)], *_plain_arrays(results))[0]


def _plain_arrays(tree: PyTree) -> list[Array]:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
    return [a for a in arrays if a.size and not jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended)]
