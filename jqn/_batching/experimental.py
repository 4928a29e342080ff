"""All that jqn takes from the private or experimental parts of JAX.

A later JAX may move any of it. That must cost only the feature concerned, and never the import.
"""

import contextlib
import functools
import importlib
import types
from typing import Any

import jax

# The public module has no way to give a primitive a rule. Without this one, the rules go unused.
checkify: Any = None
with contextlib.suppress(ImportError):
    checkify = importlib.import_module("jax._src.checkify")
if not hasattr(checkify, "error_checks"):
    checkify = types.SimpleNamespace(error_checks={})


def discharge_state(closed: Any) -> Any:
    """The program with values in place of its refs."""
    from jax._src.state import discharge

    return discharge.discharge_state(closed, lower=False)


def check_static_indices(is_on: bool) -> Any:
    """A context in which a constant index that is out of range raises ``IndexError``."""
    with contextlib.suppress(AttributeError, ImportError):
        from jax._src import config

        return config.check_static_indices(is_on)
    return contextlib.nullcontext()


def set_xla_metadata(value: Any, **attributes: str) -> Any:
    with contextlib.suppress(ImportError):
        from jax.experimental.xla_metadata import set_xla_metadata

        return set_xla_metadata(value, **attributes)
    return value


def buffer_callback(callback: Any, types: Any, **options: Any) -> Any:
    """A callback that writes its results in place. It exists if `own_cpu_sharding` does."""
    from jax.experimental import buffer_callback

    return buffer_callback.buffer_callback(callback, types, **options)


@functools.cache
def own_cpu_sharding() -> Any:
    """That of a CPU device with threads of its own, which starts each program on the caller's."""
    with contextlib.suppress(AttributeError, ImportError, TypeError):
        from jax.experimental.buffer_callback import buffer_callback  # noqa: F401
        from jaxlib import xla_client

        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        return jax.sharding.make_single_device_sharding(client.devices()[0])
    return None


def may_be_exported(module_context: Any) -> bool:
    return bool(getattr(module_context.lowering_parameters, "for_export", True))


def coordinate_matrix(values: Any, indices: Any, shape: tuple[int, ...]) -> Any:
    """A ``BCOO``, from distinct indices in the order of the rows."""
    from jax.experimental.sparse import BCOO

    return BCOO((values, indices), shape=shape, indices_sorted=True, unique_indices=True)


def sparse_product_as_gathers(primitive: str) -> Any:
    """A traceable function for a primitive of JAX's sparse arrays; ``None`` for any other."""
    form = primitive.partition("_")[0]
    if form in ("bcoo", "bcsr", "coo", "csr"):
        with contextlib.suppress(AttributeError, ImportError):
            module = importlib.import_module(f"jax.experimental.sparse.{form}")
            return getattr(module, f"_{primitive}_impl")
    return None
