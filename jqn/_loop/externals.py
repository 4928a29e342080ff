"""What the driver tells the functions of `jqn.external` while it traces a problem."""

import dataclasses
import types
from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._external.function import Setting, within
from jqn._loop.method import Method
from jqn._loop.state import State
from jqn._problem import Box, Layout
from jqn._problem.layout import is_known, is_transformed, working_dtype

__all__ = ["finished", "first_setting", "with_bounds_of", "within"]


def first_setting(
    scalar: Any, layout: Layout, variables: list[Array], options: Mapping[str, Any]
) -> Setting:
    """Before there is a method. It computes nothing unless an external function asks."""

    def start() -> list[Array]:
        if options.get("bounds") is None or not is_known([variables, options["bounds"]]):
            return variables
        dtype = working_dtype(leaf.dtype for leaf in variables)
        with jax.core.eval_context():
            box = Box.parse(
                options["bounds"], cast(Any, types.SimpleNamespace(dtype=dtype)), layout
            )
            return layout.unflatten(box.project(layout.flatten(variables, dtype)))

    return Setting(lambda: None, start, scalar, loans=None if is_transformed() else [])


def finished(state: State, setting: Setting) -> State:
    """The loans end with the setting, so a solve that reads them must end first."""
    return jax.block_until_ready(state) if setting.loans else state


def with_bounds_of(method: Method, setting: Setting, dtype: np.dtype, size: int) -> Setting:
    def bounds() -> Array | None:
        limits = method.limits(jnp.zeros(size, dtype))
        return None if limits is None else jnp.stack(limits)

    return dataclasses.replace(setting, bounds=bounds)
