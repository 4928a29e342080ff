"""All that jqn takes from the private or experimental parts of JAX.

A later JAX may move any of it. That must cost only the feature concerned, and never the import.
"""

import contextlib
import importlib
import types
from typing import Any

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


def set_xla_metadata(value: Any, **attributes: str) -> Any:
    from jax.experimental import xla_metadata

    return xla_metadata.set_xla_metadata(value, **attributes)
