"""Why a solve stopped."""

import enum
import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._pytree import stored


@stored
class Status(enum.IntEnum):
    """The state of a solve, shared by all solvers. A code never changes its meaning.

    >>> import jqn
    >>> result = jqn.lbfgs.run(lambda x: (x - 0.1) ** 4, 1.0, maxiter=2)
    >>> jqn.Status(int(result.status)).name
    'MAX_ITERATIONS'
    """

    RUNNING = 0
    CONVERGED_GTOL = 1
    CONVERGED_FTOL = 2
    CONVERGED_XTOL = 3
    CONVERGED_PRECISION = 4
    SCHEDULE_FINISHED = 5
    MAX_ITERATIONS = 10
    MAX_EVALUATIONS = 11
    NO_PROGRESS = 12
    LINE_SEARCH_FAILED = 13
    NON_FINITE = 14
    UNBOUNDED = 15
    INFEASIBLE = 16
    INVALID_INPUT = 17
    DIVERGED = 18
    STOPPED = 19
    PLATEAU = 20

    @property
    def message(self) -> str:
        """A sentence that says what happened and what to try."""
        return _MESSAGES[self]


_CONVERGED = [status for status in Status if status.name.startswith("CONVERGED")]

_MESSAGES = {
    Status.RUNNING: "Still running: call update again.",
    Status.CONVERGED_GTOL: "Converged: the gradient is within gtol.",
    Status.CONVERGED_FTOL: (
        "Converged: the last step changed fun by less than ftol. That alone proves no minimum."
    ),
    Status.CONVERGED_XTOL: (
        "Converged: the last step changed x by less than xtol. That alone proves no minimum."
    ),
    Status.CONVERGED_PRECISION: "Converged: any further decrease is lost in rounding.",
    Status.SCHEDULE_FINISHED: (
        "The schedule is finished: x is the best point seen, which need not be a minimum."
    ),
    Status.MAX_ITERATIONS: (
        "Reached maxiter: raise it, or go on from result.x with warm_start=result.state."
    ),
    Status.MAX_EVALUATIONS: (
        "Reached maxfev: raise it, or go on from result.x with warm_start=result.state."
    ),
    Status.NO_PROGRESS: (
        "No further progress is possible at this precision, and no tolerance is met: "
        "loosen it, rescale the variables, or use float64 (jax_enable_x64)."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no acceptable step: check that fun is smooth near x, "
        "and that any jac or precond you gave is right."
    ),
    Status.NON_FINITE: (
        "x, fun or its gradient is NaN or infinite at or very near x: "
        "check x0 and the domain of fun."
    ),
    Status.UNBOUNDED: "fun seems to fall without limit: check its sign, or add a penalty.",
    Status.DIVERGED: "The steps have carried fun up toward overflow: lower learning_rate.",
    Status.STOPPED: "The callback stopped the solve: go on with warm_start=result.state.",
    Status.PLATEAU: (
        "The fit has run off to a plateau, where the residuals no longer depend on a parameter, "
        "or on a combination of them: start nearer the answer, or give bounds."
    ),
    Status.INFEASIBLE: "No point was found that meets the constraints: check that they agree.",
    Status.INVALID_INPUT: (
        "A traced option is out of range: check that no tolerance, limit, step or weight is "
        "negative or NaN, that bounds do not cross, and that precond or hess_inv0 is positive."
    ),
}


def is_running(code: Array) -> Array:
    return code == Status.RUNNING.value


def is_converged(code: Array) -> Array:
    return functools.reduce(operator.or_, [code == status.value for status in _CONVERGED])


def is_success(code: Array) -> Array:
    return is_converged(code) | (code == Status.SCHEDULE_FINISHED.value)


def first_that_holds(*cases: tuple[Array, Status | Array], otherwise: Status | Array) -> Array:
    """Pick the status of the first case whose condition is true."""

    def code(status: Status | Array) -> Array | np.int32:
        return np.int32(status) if isinstance(status, Status) else status

    chosen = jnp.asarray(code(otherwise))
    for holds, status in reversed(cases):
        chosen = jnp.where(holds, code(status), chosen)
    return chosen
