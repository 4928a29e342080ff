"""scipy's result for a plain call, and a pytree with the same fields for any other."""

from collections.abc import Mapping
from typing import Any, cast

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jqn._loop import Result, Status
from jqn._loop.status import is_success
from jqn.optimize._call import Call

Codes = Mapping[Status | None, int]  # scipy's for each of jqn's; under None, for any other failure
_CODE = "_status"  # jqn's, which gives the message
_TEXTS = "message", "method"


class TracedResult(OptimizeResult):
    """Its message can be read once its arrays are known."""

    solver = "jqn"

    def __getitem__(self, name: str) -> Any:
        code = vars(self).get(_CODE)
        if name != "message" or not isinstance(code, jax.Array | np.ndarray | np.generic):
            return super().__getitem__(name)
        if isinstance(code, jax.core.Tracer):
            return "The message is known only outside jit and vmap."
        return "\n".join(_for_scipys_users(Status(int(each)).message) for each in np.unique(code))

    def __repr__(self) -> str:
        return repr(OptimizeResult({name: self[name] for name in self}))

    def __reduce__(self) -> Any:
        """It is stored as scipy's class, which no change to jqn can break."""
        return OptimizeResult, ({name: self[name] for name in self},), {"solver": self.solver}


def _flatten(result: TracedResult) -> tuple[list[Any], Any]:
    """A text is known by its name, since a leaf may be a string too, as it is within Orbax."""
    fields = dict(result.items())
    texts = tuple((name, fields[name]) for name in _TEXTS if name in fields)
    leaves = {name: a for name, a in fields.items() if name not in _TEXTS}
    leaves[_CODE] = vars(result).get(_CODE)
    return [(jax.tree_util.DictKey(name), a) for name, a in leaves.items()], (tuple(fields), texts)


def _unflatten(structure: Any, leaves: Any) -> TracedResult:
    (names, texts), leaves = structure, iter(leaves)
    result = TracedResult(
        {name: dict(texts)[name] if name in _TEXTS else next(leaves) for name in names}
    )
    object.__setattr__(result, _CODE, next(leaves))
    return result


jax.tree_util.register_pytree_with_keys(TracedResult, _flatten, _unflatten)


def code_of(call: Call, status: Any, codes: Codes, success: int = 0) -> Any:
    """``success`` is the code of any success that is not in the table."""
    table = np.zeros(max(Status) + 1, np.int32)
    for own in Status:
        table[own] = codes.get(own, success if is_success(cast(Any, own)) else codes[None])
    return call.xp.asarray(table)[call.fetched(status)]


def message_of(call: Call, result: Result) -> str:
    if not call.is_plain:
        return "See status."
    if int(result.status) == Status.STOPPED:
        return "`callback` raised `StopIteration`."  # Programs test for scipy's words.
    return _for_scipys_users(result.message)


def _for_scipys_users(message: str) -> str:
    """Their results hold no state."""
    return message.replace(" with warm_start=result.state", "")


def make_result(call: Call, source: Result | None = None, **fields: Any) -> OptimizeResult:
    """The ``source`` gives ``success`` and ``message``, unless they are among the fields."""
    if source is not None:
        success = is_success(call.fetched(source.status))
        fields = {"message": message_of(call, source), "success": success} | fields
    if call.is_plain:
        return OptimizeResult({name: as_numpy(value) for name, value in fields.items()})
    result = TracedResult(fields)
    object.__setattr__(result, _CODE, None if source is None else source.status)
    return result


def as_numpy(value: Any) -> Any:
    """An array that may be written to, a NumPy float, or a Python integer or Boolean."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return value
    array = np.array(value)
    return array.item() if array.ndim == 0 and array.dtype.kind in "biu" else array[()]
