"""A proximal operator as the caller holds it, and traced as a function of a flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._linalg.vectors import total
from jqn._problem import Box, Layout, Problem
from jqn._problem.data import trace_on_data
from jqn._problem.program import Traced
from jqn._pytree import PyTree, record, static


@record
class Prox:
    """A function g. Calling it gives prox(v, t), and `value` gives g. `custom` makes your own.

    >>> import jqn
    >>> penalty = jqn.prox.l1(2.0)
    >>> float(penalty(3.0, 0.5)), float(penalty.value(3.0))
    (2.0, 6.0)
    """

    _parameters: tuple[Any, ...]
    _valid: Any
    _operator: Callable[..., PyTree] = static()
    _penalty: Callable[..., Any] | None = static()  # None for a constraint
    # If it treats each entry apart, what its parameters are. A solver then flattens them once.
    _entrywise: Literal["weights", "bounds"] | None = static(default=None)

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self._operator(v, step, *self._parameters)

    def value(self, x: PyTree) -> Array:
        """g(x). For a constraint: 0 where it holds, up to rounding, and infinite elsewhere."""
        if self._penalty is not None:
            return jnp.asarray(self._penalty(x, *self._parameters))

        def is_kept(leaf: Array, projected: Array) -> Array:
            slack = jnp.finfo(projected.dtype).eps ** 0.75 * jnp.max(abs(projected), initial=0)
            return jnp.all(abs(leaf - projected) <= slack)

        x = jax.tree.map(lambda leaf: 1.0 * jnp.asarray(leaf), x)
        kept = jax.tree.leaves(jax.tree.map(is_kept, x, self(x)))
        return jnp.where(jnp.all(jnp.array(kept)), 0.0, jnp.inf)


def as_constraint(projection: Any, *args: Any) -> Prox:
    if isinstance(projection, Prox):
        if projection._penalty is not None:
            raise ValueError("projection is a penalty, not a set: give it as a prox.")
        return projection
    if not callable(projection):
        raise TypeError(f"A projection must be a function of x, not {projection!r}.")
    return Prox(args, True, lambda v, step, *args: projection(v, *args), None)


@record
class FlatProx:
    operator: Traced
    penalty: Traced | None
    valid: Any
    # If it treats each entry apart: the operator with a step for each.
    entrywise: Traced | None = None

    @classmethod
    def parse(cls, prox: Any, problem: Problem, layout: Layout | None = None) -> "FlatProx":
        """It acts on x, or on vectors of another ``layout``."""
        if not isinstance(prox, Prox):
            raise TypeError(
                f"prox must come from jqn.prox, such as jqn.prox.l1(0.1), and not be {prox!r}. "
                "For your own, use jqn.prox.custom(operator, penalty)."
            )
        layout, dtype = layout or problem.layout, problem.dtype
        parameters: Any = prox._parameters
        is_flat = prox._entrywise and not any(variable.is_complex for variable in layout.variables)
        if is_flat and prox._entrywise == "bounds":
            parameters = jax.tree.leaves(Box.parse(parameters, problem, layout))
        elif is_flat:
            parameters = [layout.weights(each, "The prox's strength", dtype) for each in parameters]
        vector = problem.typed((layout.size,))

        def trace(function: Callable[..., Array], *inputs: Any) -> Traced:
            def on(parameters: tuple, *inputs: Array) -> Array:
                return function(dataclasses.replace(prox, _parameters=parameters), *inputs)

            return trace_on_data(on, tuple(parameters), *inputs)

        def operator(prox: Prox, v: Array, step: Array) -> Array:
            if is_flat:
                return jnp.asarray(prox(v, step))
            return layout.flat(prox(layout.tree(v), step), "What the prox returns", dtype)

        def penalty(prox: Prox, x: Array) -> Array:
            return prox.value(x if is_flat else layout.tree(x)).astype(dtype).reshape(())

        return cls(
            trace(operator, vector, problem.typed(())),
            None if prox._penalty is None else trace(penalty, vector),
            prox._valid if isinstance(prox._valid, Array) else np.asarray(prox._valid),
            trace(operator, vector, vector) if is_flat else None,
        )

    def value(self, x: Array) -> Array | float:
        """A constraint is taken to hold: every x comes from its projection."""
        return 0.0 if self.penalty is None else self.penalty(x)

    def limits(self, like: Array) -> tuple[Array, Array] | None:
        """If it is a box, its bounds are the projections of infinity."""
        if self.penalty is not None or self.entrywise is None:
            return None
        lower, upper = (
            self.operator(like + end, jnp.ones_like(like[0])) for end in (-np.inf, np.inf)
        )
        return lower, upper

    def into_domain(self, x: Array) -> Array:
        """x, or a point near it where g is finite."""
        if self.penalty is None:
            return jnp.where(self.valid, self.operator(x, jnp.ones_like(x[0])), x)
        is_inside = jnp.isfinite(self.value(x)) | ~jnp.isfinite(total(x - x))
        return jnp.where(is_inside, x, self.operator(x, jnp.ones_like(x[0])))
