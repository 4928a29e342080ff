"""`jqn.errors`, and the covariance from the Hessian."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._errors import profiles
from jqn._errors.rise import Likelihood
from jqn._external.function import Setting
from jqn._linalg.dense import call_lapack, columns_of, diagonal_of, matmul
from jqn._loop import Result, externals
from jqn._problem import Args, Box, Fun, Layout
from jqn._problem.layout import is_known, split
from jqn._problem.objective import Signature, define_smooth
from jqn._problem.options import checked_positive
from jqn._problem.program import call_compiled
from jqn._pytree import PyTree, keeps_float64, record, static

_ROUNDINGS = 32  # An eigenvalue of the correlations within so many of zero is zero.
# MINUIT's estimated distance to the minimum, relative to up, beyond which x is no minimum.
_MOST_DISTANCE = 0.1


@record
class Errors:
    """What `jqn.errors` returns. It is a pytree, so it passes through ``jit`` and ``vmap``.

    >>> import jqn
    >>> def chi_squared(x):
    ...     return ((x - 3) / 0.5) ** 2
    >>> found = jqn.errors(chi_squared, jqn.lbfgs.run(chi_squared, 0.0), up=1)
    >>> round(float(found.std), 3), [round(float(end), 2) for end in found.intervals(sigma=2)]
    (0.5, [2.0, 4.0])
    """

    covariance: Array
    """On the flattened ``x``. It is NaN unless ``success``, and for a parameter on a bound."""
    is_positive_definite: Array
    """Whether the Hessian is so, in the parameters that no bound holds."""
    success: Array
    """Whether, besides that, the fit has succeeded and ``x`` is at a minimum of ``fun``."""
    _likelihood: Likelihood
    _layout: Layout = static()

    @property
    @keeps_float64
    def std(self) -> PyTree:
        """The standard deviations, shaped like ``x``."""
        return self._tree(jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1)))

    @property
    @keeps_float64
    def at_bound(self) -> PyTree:
        """Whether a bound holds each parameter. The others' errors take those as fixed."""
        return jax.tree.map(
            lambda a: a != 0, self._tree(self._likelihood.is_held.astype(self.covariance.dtype))
        )

    @keeps_float64
    def intervals(self, sigma: ArrayLike = 1) -> tuple[PyTree, PyTree]:
        """The profile-likelihood limits ``(lower, upper)``, each shaped like ``x``.

        They are where the minimum of ``fun`` over the other parameters has risen by up·sigma². A
        limit is the bound if that comes first, infinite if ``fun`` never rises so far, and NaN if
        the solves fail, find a lower minimum, or cannot tell the rise from rounding.
        """
        level = checked_positive("sigma", sigma).astype(self.covariance.dtype)
        limits = self._for_each(profiles.limits, level)
        return self._tree(limits[..., 0, :]), self._tree(limits[..., 1, :])

    @keeps_float64
    def _for_each(self, function: Any, *arrays: Any) -> Any:
        if self._likelihood.problem is None:
            raise ValueError("A stored Errors has no function: call jqn.errors again for limits.")
        if self.success.ndim:
            return jax.vmap(lambda member: member._for_each(function, *arrays))(self)
        return call_compiled(function, self._likelihood, *arrays)

    def _tree(self, flat: Array) -> PyTree:
        return self._layout.assemble(self._layout.unflatten(flat), None)

    def _to_store(self) -> "Errors":
        """A pickle cannot hold the traced function."""
        return dataclasses.replace(self, _likelihood=self._likelihood._replace(problem=None))

    def __repr__(self) -> str:
        if not is_known(self.success) or not isinstance(self.success, Array | np.ndarray):
            return f"Errors(success={self.success})"
        if np.all(self.success):
            return f"Errors(std={self.std})"
        if not np.all(self.is_positive_definite):
            return "Errors: the Hessian is not positive definite, so x is no isolated minimum."
        return "Errors: the fit has failed, or x is not at a minimum of this function."


def _at_minimum(
    likelihood: Likelihood, has_succeeded: Array
) -> tuple[Array, Array, Array, Likelihood]:
    problem, box, x, up = likelihood.problem, likelihood.box, likelihood.x, likelihood.up
    point, product = jax.linearize(problem.evaluate, x)
    hessian = columns_of(lambda v: product(v).grad, x)
    curvatures, is_fixed = diagonal_of(hessian), box.lower == box.upper
    # A solve may stop just short of a bound, which then holds x all the same.
    to_bound = abs(x - box.bound_toward(-point.grad))
    is_pressed = (to_bound * abs(point.grad) < 1e-3 * up) & (
        to_bound * abs(curvatures) < abs(point.grad)
    )
    is_held = is_fixed | is_pressed
    is_free = ~is_held[:, None] & ~is_held[None]

    scales = jnp.where(~is_held & (curvatures > 0), curvatures, 1) ** -0.5
    scaled = scales[:, None] * (hessian + hessian.T) / 2 * scales[None]
    scaled = jnp.where(is_free, scaled, jnp.eye(x.size, dtype=x.dtype))
    lowest = call_lapack(jnp.linalg.eigvalsh, jax.lax.stop_gradient(scaled))[0]
    is_definite = lowest > _ROUNDINGS * problem.eps
    covariance = 2 * up * scales[:, None] * call_lapack(jnp.linalg.inv, scaled) * scales[None]
    slopes = jnp.where(is_held, 0, point.grad)
    distance = jnp.sum(slopes * matmul(covariance, slopes)) / (4 * up**2)
    success = has_succeeded & is_definite & (distance < _MOST_DISTANCE)

    # For a parameter on a bound, the first guess of its limit comes from its slope too.
    held = 1 / jnp.maximum(abs(point.grad) / up, jnp.sqrt(abs(curvatures) / (2 * up)))
    widths = jnp.where(
        is_held, jnp.where(held < np.inf, held, 1), jnp.sqrt(diagonal_of(covariance))
    )
    widths = jnp.where(success, widths, np.nan)
    shifts = jnp.where(
        is_free, covariance / diagonal_of(covariance)[:, None], jnp.eye(x.size, dtype=x.dtype)
    )
    covariance = jnp.where(
        is_free, covariance, jnp.where(is_fixed[:, None] | is_fixed[None], 0, np.nan)
    )
    likelihood = likelihood._replace(
        value=point.value, excess=distance * up, is_held=is_held, widths=widths, shifts=shifts
    )
    return jnp.where(success, covariance, np.nan), is_definite, success, likelihood


def errors(
    fun: Fun, result: Any, args: Args = (), up: ArrayLike = 0.5, *, bounds: Any = None
) -> Errors:
    """The errors of the parameters that minimise a negative log-likelihood ``fun(x, *args)``.

    The covariance is

        C = 2·up·H⁻¹,

    where H is the exact Hessian at the minimum. `Errors.intervals` gives the profile limits. These
    are MINUIT's HESSE and MINOS. See James and Roos (1975), "Minuit: a system for function
    minimization and analysis of the parameter errors and correlations".

    Args:
        result: That of a minimiser of jqn's, or any with an ``x``, such as scipy's.
        up: The rise of ``fun`` at one standard deviation: 1 for a χ², or for -2·log L.
        bounds: As in `jqn.lbfgsb.run`. By default, those that a `jqn.Result` was found with.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def fun(rate):  # of a Poisson count of 9
    ...     return rate - 9 * jnp.log(rate)
    >>> found = jqn.errors(fun, jqn.lbfgsb.run(fun, 1.0, bounds=(0, None)))
    >>> round(float(found.std), 2), [round(float(end), 1) for end in found.intervals()]
    (3.0, [6.3, 12.3])
    """
    if not hasattr(result, "x"):
        raise TypeError(f"result must be that of a solve, with a field x, not {result!r}.")
    signature, box = Signature.parse(False, None, "reverse"), None
    if isinstance(result, Result):
        _check_result(result)
        signature, box = result.state._signature, getattr(result.state._method, "box", None)
        if signature.gradient == "callable":
            signature = dataclasses.replace(signature, gradient="reverse")
        if box is not None and box.lower is None and bounds is None:
            raise ValueError("multistart's .all holds no bounds: give bounds=, or use .best.")
    layout, variables, held = split(result.x)

    def define(sides: Array | None) -> Any:
        with externals.within(
            Setting(lambda: sides, lambda: variables, None if signature.has_aux else fun)
        ):
            return define_smooth(fun, args, None, signature, layout, variables, held)[0]

    problem = define(None)
    box = Box.parse(bounds, problem) if bounds is not None or box is None else box
    if problem.function.program.is_external:
        problem = define(jnp.stack([box.lower, box.upper]))
    x, level = (
        layout.flatten(variables, problem.dtype),
        checked_positive("up", up).astype(problem.dtype),
    )
    likelihood = Likelihood(problem, box, x, level)
    return Errors(
        *call_compiled(_at_minimum, likelihood, jnp.asarray(getattr(result, "success", True))),
        layout,
    )  # type: ignore[call-arg]


def _check_result(result: Result) -> None:
    if np.ndim(result.status):
        raise ValueError("result is a batch: map jqn.errors over it with jax.vmap.")
    if result.state._outputs is not None:
        raise ValueError("result is that of residuals. A least-squares fit has result.covariance.")
    method = result.state._method
    if result.violation is not None or any(hasattr(method, name) for name in ("prox", "l1")):
        raise ValueError("jqn.errors knows bounds, and no other constraint or penalty of a solver.")
