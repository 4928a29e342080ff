"""The caller's map g, presented as the system g(x) - x = 0."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._batching.barriers import materialise
from jqn._linalg.vectors import dot
from jqn._problem.layout import Layout
from jqn._problem.mistakes import call_explained, check_callable
from jqn._problem.objective import Fun, Point, Signature
from jqn._problem.residuals import System, define_system
from jqn._pytree import PyTree, record, stored


@stored
class Image(NamedTuple):
    """The ``detail`` of a point of a `Map`."""

    residuals: Array
    image: Array  # g(x), whose digits x + residuals would lose where it is far smaller than x
    sizes: Array  # of the variables, as the solve has found them


@record
class Map(System):
    """Its ``function`` gives g(x) in place of the residuals."""

    def residuals(self, x: Array) -> tuple[Array, PyTree]:
        image, aux = super().residuals(x)
        return image - x, aux

    def evaluate(self, x: Array) -> Point:
        image, aux = super().residuals(x)
        image = materialise(image, x[0])
        detail = Image(image - x, image, jnp.ones_like(x))
        return Point(x, dot(image - x, image - x) / 2, jnp.zeros_like(x), aux, detail)

    def placeholder(self, x: Array, with_jacobian: bool = False) -> Point:
        return super().placeholder(x)._replace(detail=Image(*[jnp.zeros_like(x)] * 3))


def define_map(
    g: Fun, args: Any, jac: None, signature: Signature, layout: Layout, *rest: Sequence[Array]
) -> tuple[System, list[Array]]:
    """As `define_system`. The leaves of x that are held need not come back from ``g``."""
    check_callable(g)
    layout.check_order("anderson")

    def like_x(image: PyTree) -> PyTree:
        leaves = list(map(jnp.asarray, layout.match(image, "What g returns")))
        for place, variable in enumerate(layout.variables):
            if jnp.iscomplexobj(leaves[place]) and not variable.is_complex:
                raise TypeError("g returns complex numbers where x0 is real: give a complex x0.")
            leaves[place] = leaves[place].astype(jnp.result_type(leaves[place], variable.dtype))
        return layout.assemble(leaves, None)

    @functools.wraps(g, updated=())
    def checked(x: PyTree, *args: Any) -> PyTree:
        output = call_explained(g, "g", x, *args)
        if not signature.has_aux:
            return like_x(output)
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("With has_aux=True, g must return (the next x, aux).")
        return like_x(output[0]), output[1]

    system, variables = define_system(checked, args, jac, signature, layout, *rest)  # type: ignore[arg-type]
    return Map(**vars(system)), variables
