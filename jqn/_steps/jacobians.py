"""The forms of the residuals' Jacobian, for fits and for roots: dense, sparse or never formed."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._linalg.matrix import DenseMatrix
from jqn._loop import Status, Step, first_that_holds
from jqn._loop.method import Fill
from jqn._problem import Point
from jqn._problem.options import check_size
from jqn._problem.residuals import System
from jqn._pytree import PyTree
from jqn._sparse import jacobian
from jqn._sparse.jacobian import SparseResiduals
from jqn._sparse.matrix import SparseMatrix
from jqn._sparse.pattern import Pattern

Matrix = DenseMatrix | SparseMatrix

MATRIX_FREE_ADVICE = (
    " If only a derivative is, leave matrix_free out, so that differences replace it."
)


def parse_jacobian_options(
    options: Mapping[str, Any], system: System, other: str = "matrix_free=True for any"
) -> Pattern | None:
    """Check that the options go together, and give the pattern if the Jacobian is sparse."""
    if options["matrix_free"] and system.has_jacobian:
        raise ValueError("matrix_free=True differentiates fun: leave jac out.")
    if options["precond"] is not None and not options["matrix_free"]:
        raise ValueError("precond is for the iterations of matrix_free=True: give both or neither.")
    pattern = Pattern.parse(options["jac_sparsity"], system, options["matrix_free"])
    if pattern is None and not options["matrix_free"]:
        remedy = f'jac_sparsity="auto" for a sparse Jacobian, {other}'
        check_size(system.layout.size, options["size_limit"], remedy)
    return pattern


def evaluate_with_jacobian(pattern: Pattern | None, system: System, x: Array) -> tuple[Any, PyTree]:
    """A point's detail, and aux."""
    return system.with_jacobian(x) if pattern is None else jacobian.evaluate(pattern, system, x)


def placeholder_for(pattern: Pattern | None, system: System, x: Array, is_dense: bool) -> Point:
    point = system.placeholder(x, with_jacobian=is_dense)
    if pattern is None:
        return point
    return point._replace(detail=SparseResiduals.placeholder(pattern, x.dtype))


def matrix_of(pattern: Pattern | None, detail: Any) -> Matrix:
    return DenseMatrix(detail.columns) if pattern is None else SparseMatrix(pattern, detail.values)


def with_entries(detail: Any, fill: Fill) -> Any:
    """With no entry of the Jacobian missing."""
    name = "values" if isinstance(detail, SparseResiduals) else "columns"
    return detail._replace(**{name: fill(lambda point: point.detail)})


def stop_if_incomplete(step: Step, trial: Point) -> Step:
    """No test of convergence may rest on a Jacobian that lacks an entry."""
    is_wrong = ~trial.detail.is_complete & jnp.isfinite(trial.value)
    status = first_that_holds((is_wrong, Status.INVALID_INPUT), otherwise=step.status)
    is_unsolved = is_wrong if step.is_unsolved is None else is_wrong | step.is_unsolved
    return step._replace(status=status, is_full=step.is_full & ~is_wrong, is_unsolved=is_unsolved)


def checking_pattern(method: Any, system: Any) -> Any:
    """For ``update``, which may be given other indices in ``args`` than those that ``init`` saw."""
    if (pattern := method.sparsity()) is None:
        return method
    return dataclasses.replace(method, pattern=dataclasses.replace(pattern, is_checked=True))
