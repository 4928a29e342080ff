"""scipy's robust losses: a name, or a function that gives ρ(z) and its two derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._loop import Result
from jqn.optimize._call import Call
from jqn.optimize._functions import Function, as_array, pose
from jqn.solvers.least_squares import losses


class Loss:
    def __init__(self, call: Call, loss: Any, scale: Any, size: int) -> None:
        self.call, self.given, self.scale = call, loss, scale
        if callable(loss):
            self.rho = pose(call, np.ones(size), (), Function(loss, as_array)).fun

    def prepare(self, fun: Any, jac: Any, options: dict[str, Any]) -> tuple[Any, Any]:
        """Set the solver's options. A loss of the caller's goes into the residuals, as √ρ."""
        if not callable(self.given):
            if self.given != "linear":
                options.update(loss=self.given, f_scale=self.scale)
            return fun, jac

        def rooted(x: Array) -> tuple[Array, Any]:
            residuals = fun(x)
            fixed = jax.lax.stop_gradient(residuals)
            z = (fixed / self.scale) ** 2
            rho, first, second = self.rho(z)
            ratio = jnp.sqrt(jnp.where(rho > 0, rho / jnp.where(z > 0, z, 1), first))
            # The second term is zero, and brings the slope.
            return ratio * fixed + first / ratio * (residuals - fixed), (
                fixed,
                first + 2 * z * second,
                first / ratio,
            )

        options["has_aux"] = True
        return rooted, None

    def cost(self, residuals: Any) -> Any:
        if callable(self.given):
            return self.scale**2 * np.sum(self.given((residuals / self.scale) ** 2)[0]) / 2
        if self.given == "linear":
            return residuals @ residuals / 2
        return float(losses.Loss.parse(self.given, self.scale, residuals.dtype).cost(residuals))

    def at_solution(self, result: Result) -> tuple[Any, Any]:
        """The residuals, and the factors on the rows of the solver's Jacobian that give scipy's."""
        xp, residuals, slopes = self.call.xp, self.call.fetched(result.fun), 1
        if callable(self.given):
            residuals, curvature, slopes = self.call.fetched(result.aux)
        elif self.given == "linear":
            return residuals, xp.ones_like(residuals)
        else:
            curvature = self.call.fetched(_curvature(result.state._method.loss, residuals))  # type: ignore[attr-defined]
        return residuals, xp.sqrt(xp.maximum(curvature, np.finfo(residuals.dtype).eps)) / slopes


@jax.jit
def _curvature(loss: losses.Loss, residuals: Array) -> Array:
    return loss.derivatives(residuals).curvature
