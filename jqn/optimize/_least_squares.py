"""``scipy.optimize.least_squares``."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy import sparse
from scipy.optimize import OptimizeResult

from jqn._external import differences
from jqn._external.function import external
from jqn._loop import Result, Status
from jqn._loop.callback import Iterate
from jqn._problem.modes import FIRST
from jqn._problem.options import SIZE_LIMIT
from jqn._sparse.external import grouped_differences, with_entries
from jqn.optimize import _callbacks as callbacks
from jqn.optimize._bounds import Sides, namespace
from jqn.optimize._call import Call, default, given, no_effect, require, unpacked, warn
from jqn.optimize._door import door
from jqn.optimize._functions import Function, Posed, as_array, pose
from jqn.optimize._host import Counted, relayed
from jqn.optimize._losses import Loss
from jqn.optimize._result import code_of, make_result
from jqn.optimize._solvers import naming_own, own_solver, solve
from jqn.optimize._tolerances import FitRules
from jqn.solvers.least_squares import gauss_newton, levenberg_marquardt

TOLERANCE = default(1e-8)
CODES = {Status.CONVERGED_GTOL: 1, Status.CONVERGED_XTOL: 3, Status.STOPPED: -2, None: -1}
CODES |= {Status.MAX_ITERATIONS: 0, Status.MAX_EVALUATIONS: 0}
_ASKS_FOR_JQN = naming_own() | {"jac_sparsity": lambda pattern: isinstance(pattern, str)}
_NO_OPTIONS = "call", "fun", "x0", "jac", "args", "kwargs"
_FIRST_GAP = 1e-10  # scipy's, between a start and its bound
_EPS = float(np.finfo(float).eps)


@door(scipy.optimize.least_squares, "x0", _ASKS_FOR_JQN)
def least_squares(
    call: Call,
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: Any = TOLERANCE,
    xtol: Any = TOLERANCE,
    gtol: Any = TOLERANCE,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: Any = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Any = None,
    workers: Any = None,
) -> OptimizeResult:
    """Minimise ‖``fun(x, *args, **kwargs)``‖² / 2, as ``scipy.optimize.least_squares`` does.

    `jqn.levenberg_marquardt` serves every method, and has the formula and the paper.
    ``jac_sparsity`` may also be ``"auto"``.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import least_squares
    >>> def fun(x):
    ...     return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> result = least_squares(fun, [0, 2], bounds=([-2, -2], [0.5, 2]))
    >>> result.x.round(3).tolist(), result.active_mask.tolist()
    ([0.5, 0.25], [1, 0])
    """
    options = {k: v for k, v in locals().items() if k not in _NO_OPTIONS}
    args, (fun, jac) = unpacked(args), call.unwrap(fun, jac)
    if kwargs:
        fun, jac = (_with_keywords(f) if callable(f) else f for f in (fun, jac))
        args = (*args, dict(kwargs))
    fit = Fit(call, fun, call.array(x0, "x0"), args, jac, **options)
    found = make_result(call, fit.result, **fit.fields())
    if verbose and call.is_plain:
        print(f"{found.message}\ncost = {found.cost:g}, nfev = {found.nfev}")
    return found


def _with_keywords(function: Callable[..., Any]) -> Callable[..., Any]:
    """The keywords come last in ``args``, so that their data are treated as any other are."""

    @functools.wraps(function, updated=())
    def with_keywords(x: Any, *args: Any) -> Any:
        return function(x, *args[:-1], **args[-1])

    return with_keywords


class Fit:
    """A solve with scipy's options, which `curve_fit` makes too."""

    def __init__(
        self, call: Call, fun: Any, x0: Any, args: tuple, jac: Any, **options: Any
    ) -> None:
        require(
            x0.ndim <= 1 and x0.dtype.kind != "c", "`x0` must be real, with at most 1 dimension."
        )
        self.call, x0, self.is_sparse = call, x0.reshape(-1), False
        self.bounds = Sides.from_sides(call, options["bounds"], x0.size)
        solver = own_solver(options["method"])
        is_own = solver in (gauss_newton, levenberg_marquardt)
        options["method"] = "dogbox" if is_own else options["method"]
        _check(jac, options, self.bounds)
        require(
            ~((x0 < self.bounds.lb) | (x0 > self.bounds.ub)),
            "Initial guess is outside of provided bounds",
        )
        self.method, pattern = options["method"], options["jac_sparsity"]
        self.has_bounds = not self.bounds.is_free
        if self.method == "trf" and self.has_bounds:
            self.bounds, x0 = _strictly_inside(self.bounds, x0)
        call.is_jax |= isinstance(pattern, str)  # "auto" reads the traced program.
        self.posed = posed = self._pose(fun, x0, args, jac if callable(jac) else None, pattern)
        if self.method == "lm":
            require(
                posed.output.size >= x0.size, "Method 'lm' needs as many residuals as unknowns."
            )
        is_dense_only = self.method == "lm" or options["tr_solver"] == "exact"
        require(not (self.is_sparse and is_dense_only), "'lm' and 'exact' take no sparse Jacobian.")
        self.loss = Loss(call, options["loss"], options["f_scale"], posed.output.size)
        own = {
            "x_scale": _x_scale(call, options["x_scale"], x0.size),
            "maxfev": options["max_nfev"],
        }
        own |= {"jac_sparsity": pattern, "bounds": self.bounds if self.has_bounds else None}
        rules = FitRules.as_option(
            {name: given(options[name]) for name in ("ftol", "xtol", "gtol")}
        )
        if (
            options["tr_solver"] == "lsmr"
            and x0.size > SIZE_LIMIT
            and not (pattern is not None or posed.jac)
        ):
            own["matrix_free"] = True
        if options["callback"] is not None and self.method != "lm":
            own["callback"] = callbacks.for_solver(
                call, functools.partial(self._observe, options["callback"])
            )
        residuals, own["jac"] = self.loss.prepare(
            posed.fun, None if pattern is not None else posed.jac, own
        )
        self.result: Result = solve(
            call, solver if solver and is_own else levenberg_marquardt, residuals, x0, own, rules
        )
        if call.is_plain and int(self.result.nit) == 0:
            require(
                np.isfinite(np.asarray(self.result.fun)),
                "Residuals are not finite in the initial point.",
            )

    def _pose(self, fun: Any, x0: Any, args: tuple, jac: Any, pattern: Any) -> Posed:
        is_given = pattern is not None and not isinstance(pattern, str)
        self.is_sparse = pattern is not None
        sizes: list[int] = []
        if is_given:
            pattern = sparse.csr_array(
                pattern if sparse.issparse(pattern) else np.atleast_2d(pattern)
            )
            pattern.sum_duplicates()

        def as_residuals(output: Any, xp: Any) -> Any:
            array = as_array(output, xp)
            require(array.ndim <= 1, f"`fun` must return at most 1 dimension, not {array.shape}.")
            sizes[:] = [array.size]
            return array.reshape(-1)

        def as_jacobian(output: Any, xp: Any) -> Any:
            self.is_sparse |= hasattr(output, "toarray") or hasattr(output, "matvec")
            if is_given and xp is np and sparse.issparse(output):
                return sparse.csr_array(output)
            matrix = xp.atleast_2d(as_array(output, xp))
            require(
                matrix.shape == (*sizes, x0.size),
                f"`jac` must have shape {(*sizes, x0.size)}, not {matrix.shape}.",
            )
            return matrix

        functions = Function(fun, as_residuals, FIRST), jac and Function(jac, as_jacobian)
        posed = pose(self.call, x0, args, *functions, differences=self._differences)
        if not posed.counted:
            return posed
        if jac:
            posed.counted[1].probe(np.asarray(x0, float))
        require(
            pattern is None or is_given, 'jac_sparsity="auto" needs a function that JAX can trace.'
        )
        return self._with_sparse_jacobian(posed, pattern) if is_given else posed

    def _differences(self, fun: Counted) -> Any:
        """As in scipy, their evaluations do not count."""

        def jacobian(x: np.ndarray) -> np.ndarray:
            value, sides = fun.again(x), (self.bounds.lb, self.bounds.ub)
            eps = float(np.finfo(value.dtype).eps)
            return differences.jacobian(fun.function, x, value.astype(float), sides, eps)

        return jacobian

    def _with_sparse_jacobian(self, posed: Posed, pattern: Any) -> Posed:
        (fun, jac), coordinates = posed.counted, pattern.tocoo().coords
        require(
            pattern.shape == (posed.output.size, self.bounds.lb.size),
            "`jac_sparsity` has the wrong shape.",
        )
        by_differences = grouped_differences(fun.function, pattern, self.bounds.lb, self.bounds.ub)

        def entries(x: np.ndarray) -> Any:
            return (
                jac(x)[coordinates] if jac else by_differences(x, np.finfo(posed.output.dtype).eps)
            )

        on_host = external(relayed(self.call, entries), shape=pattern.nnz)
        values = external(relayed(self.call, fun), shape=posed.output.size)
        return posed._replace(fun=with_entries(values, on_host, pattern))

    def _observe(self, callback: Any, iterate: Iterate) -> None:
        residuals = iterate.fun if iterate.aux is None else iterate.aux[0]
        callbacks.show(
            callback, callbacks.as_result(iterate, fun=residuals, cost=self.loss.cost(residuals))
        )

    def fields(self) -> dict[str, Any]:
        call, result, xp = self.call, self.result, self.call.xp
        x, gradient = call.fetched((result.x, result.state._loop.point.grad))
        (residuals, weights), matrix = self.loss.at_solution(result), result.jac
        if hasattr(matrix, "indices") and call.is_plain:
            matrix = sparse.csr_array(
                (np.array(matrix.data), np.array(matrix.indices).T), matrix.shape
            )
        if matrix is not None:
            matrix = call.fetched(matrix) * weights[:, None]
            matrix = sparse.csr_array(matrix) if self.is_sparse and call.is_plain else matrix
        return {
            "status": code_of(call, result.status, CODES, 2),
            "fun": residuals,
            "x": x,
            "cost": result.cost,
            "jac": matrix,
            "grad": gradient,
            "optimality": self.bounds.optimality(xp, x, gradient),
            "active_mask": self.bounds.active_mask(xp, x),
            "nfev": result.nfev,
            "njev": None
            if self.method == "lm" and self.posed.jac is None and not self.posed.calls(1, 0)
            else result.nfev,
        }


def _strictly_inside(bounds: Sides, x0: Any) -> tuple[Sides, Any]:
    """scipy's "trf" evaluates no point on a bound, so a function may well be infinite there."""
    dtype, xp = jnp.result_type(x0), namespace(x0, bounds.lb, bounds.ub)
    inner = bounds.interior(dtype)
    gap = xp.minimum(_FIRST_GAP * xp.maximum(1, abs(x0)), (bounds.ub - bounds.lb) / 2)
    moved = x0 - gap * bounds.active_mask(xp, x0)
    return inner, inner.clip(moved.astype(xp.result_type(x0)))


def _check(jac: Any, options: Mapping[str, Any], bounds: Sides) -> None:
    method, tolerances = options["method"], [options[name] for name in ("ftol", "xtol", "gtol")]
    require(method in ("trf", "dogbox", "lm"), "`method` must be 'trf', 'dogbox' or 'lm'.")
    require(
        callable(jac) or jac in (None, "2-point", "3-point", "cs"),
        "`jac` must be '2-point', '3-point', 'cs' or a function.",
    )
    require(
        options["tr_solver"] in (None, "exact", "lsmr"), "`tr_solver` must be 'exact' or 'lsmr'."
    )
    require(options["verbose"] in (0, 1, 2), "`verbose` must be 0, 1 or 2.")
    is_off = [a is None or (not isinstance(a, jax.core.Tracer) and a < _EPS) for a in tolerances]
    require(
        not (any if method == "lm" else all)(is_off), "The tolerances are below machine epsilon."
    )
    if method == "lm":
        require(bounds.is_free, "Method 'lm' does not take bounds.")
        require(options["loss"] == "linear", "Method 'lm' takes only the 'linear' loss.")
        require(options["jac_sparsity"] is None, "Method 'lm' does not take `jac_sparsity`.")
        if options["callback"] is not None:
            warn("Callback function specified, but not supported with `lm` method.", UserWarning)
    no_effect(
        diff_step=options["diff_step"],
        tr_options=options["tr_options"] or None,
        workers=options["workers"],
    )


def _x_scale(call: Call, x_scale: Any, size: int) -> Any:
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    message = "`x_scale` must be 'jac', or positive numbers like `x0`."
    require(not isinstance(x_scale, str | complex), message)
    x_scale = call.array(x_scale, "x_scale")
    require(x_scale.shape in ((), (size,)) and (x_scale > 0) & (x_scale < np.inf), message)
    return x_scale
