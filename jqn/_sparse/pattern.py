"""The caller's ``jac_sparsity``: given or detected, coloured, and remembered for the next call."""

import collections
import functools
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.jaxprs import trace_hoisted
from jqn._problem.layout import is_known
from jqn._problem.residuals import System
from jqn._pytree import record, static
from jqn._sparse.colouring import colour_columns, colour_long_rows

_MOST_REMEMBERED = 4  # patterns; the least recently used goes first


@record
class Pattern:
    """Where the Jacobian may be nonzero, row after row."""

    rows: Array
    columns: Array
    colours: Array  # of the columns
    row_colours: Array | None  # of the long rows, and -1 for the others
    digest: Array  # by which the host finds its analysis of this pattern again
    shape: tuple[int, int] = static()
    products: tuple[int, int] = static()  # in forward and in reverse mode
    is_checked: bool = static()  # It is not known to be complete, so each evaluation tests it.

    @staticmethod
    def parse(jac_sparsity: Any, system: System, matrix_free: bool) -> "Pattern | None":
        if jac_sparsity is None:
            return None
        if matrix_free:
            raise ValueError("Give jac_sparsity or matrix_free=True, and not both.")
        if system.has_jacobian:
            raise ValueError("With jac_sparsity, jqn differentiates fun itself: leave jac out.")
        if isinstance(jac_sparsity, str):
            if jac_sparsity != "auto":
                raise ValueError(f'jac_sparsity must be "auto" or a pattern, not {jac_sparsity!r}.')
            return _detected(system)
        system.layout.check_order("A given jac_sparsity")
        matrix = _as_matrix(jac_sparsity, system)
        key = matrix.shape, _digest(matrix.indptr, matrix.indices), system.function.program
        return _recall(key, system) or _remember(key, _coloured(matrix, system, True), {})


# For each key, the pattern and the digests of those constants of fun on which it depends.
_remembered: collections.OrderedDict[Hashable, tuple[Pattern, dict[int, bytes]]]
_remembered = collections.OrderedDict()


def _recall(key: Hashable, system: System) -> Pattern | None:
    pattern, digests = _remembered.get(key, (None, {}))
    pairs = [(system.function.constants[place], digest) for place, digest in digests.items()]
    if pattern is None or not all(is_known(a) and _digest(a) == digest for a, digest in pairs):
        return None
    return _remember(key, pattern, digests)


def _remember(key: Hashable, pattern: Pattern, digests: dict[int, bytes]) -> Pattern:
    _remembered.pop(key, None)
    _remembered[key] = pattern, digests
    while len(_remembered) > _MOST_REMEMBERED:
        _remembered.popitem(last=False)
    return pattern


def _digest(*arrays: Any) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        with jax.core.eval_context():
            digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
    return digest.digest()


def _as_matrix(given: Any, system: System) -> Any:
    """A sparse matrix's stored entries all count, even those that happen to be zero."""
    from scipy import sparse  # It takes a while to import, and few solves need it.

    shape = system.size, system.layout.size
    if hasattr(given, "to_bcoo"):
        with jax.core.eval_context():
            given = given.to_bcoo() if is_known(given.indices) else given
    is_bcoo = hasattr(given, "n_sparse")
    if not is_known(given.indices if is_bcoo else given):
        raise ValueError(
            "jac_sparsity sets shapes, so it cannot be traced: close over it, and do not pass it "
            "as an argument of jit or vmap."
        )
    if is_bcoo and (given.n_sparse, given.ndim) != (2, 2):
        raise ValueError("A BCOO jac_sparsity must be a matrix with no batch or dense axes.")
    if is_bcoo:
        indices = np.asarray(given.indices)
        indices = indices[np.all(indices < given.shape, axis=1)]  # The others are padding.
        given = sparse.coo_array((np.ones(len(indices)), tuple(indices.T)), given.shape)
    elif not sparse.issparse(given):
        given = np.asarray(given)
        if given.dtype.kind not in "biuf" or given.ndim == 0:
            raise TypeError(
                'jac_sparsity must be "auto", a scipy sparse matrix, a BCOO or a Boolean array.'
            )
        # jax.jacobian gives it the axes of the residuals, and then those of x.
        is_nested = given.ndim != 2 and given.size == shape[0] * shape[1]
        given = given.reshape(shape) if is_nested else given
    if given.shape != shape:
        raise ValueError(
            f"jac_sparsity has shape {given.shape}, and must have shape {shape}: a row for each "
            "residual and a column for each unknown, in the order of the flattened leaves."
        )
    if getattr(given, "format", None) == "dia":  # Its conversion would drop the zeros.
        given = sparse.dia_array((np.ones(given.data.shape), given.offsets), shape)
    entries = sparse.coo_array(given)
    return sparse.csr_array((np.ones(entries.nnz, bool), (entries.row, entries.col)), shape)


def _detected(system: System) -> Pattern:
    from jqn._sparse import detection  # It imports scipy.sparse.

    constants = system.function.constants
    key = system.function.program, system.layout, system.key, tuple(map(is_known, constants))
    if (pattern := _recall(key, system)) is not None:
        return pattern
    digests = {}

    def read(place: int) -> Any:
        digests[place] = _digest(constants[place])
        return constants[place]

    def product(system: System, x: Array, vector: Array) -> Array:
        if system.is_forward:
            return jax.jvp(lambda x: system.residuals(x)[0], (x,), (vector,))[1]
        return system.linearise(x)[1](vector)

    like = system.typed((system.layout.size,))
    jaxpr, own_constants, _ = trace_hoisted(product, system, like, like)
    data = [
        detection.Value(functools.partial(read, place)) if is_known(constant) else detection.UNKNOWN
        for place, constant in enumerate(constants)
    ]
    try:
        matrix, is_doubtful = detection.detect(
            jaxpr, [*map(detection.Value.of, own_constants), *data, detection.UNKNOWN]
        )
    except detection.TooDenseError as error:
        raise ValueError(_why_dense(error.args[0], constants)) from None
    return _remember(key, _coloured(matrix, system, is_doubtful), digests)


def _why_dense(primitive: str, constants: Any) -> str:
    message = (
        f'jac_sparsity="auto" finds no sparse pattern: at the primitive {primitive}, too many '
        "entries depend on too many unknowns. "
    )
    if not is_known(constants):
        message += (
            "Indices and matrices that are arguments of jit or vmap could hold anything, so close "
            "over those, as NumPy arrays. "
        )
    return message + (
        "If the Jacobian is sparse nonetheless, give its pattern. If not, use matrix_free=True."
    )


def _coloured(matrix: Any, system: System, is_checked: bool) -> Pattern:
    matrix = matrix.copy()
    if matrix.nnz == 0:  # JAX cannot gather from an empty array.
        matrix = type(matrix)(([True], ([0], [0])), matrix.shape)
    matrix.sum_duplicates()
    row_colours = colour_long_rows(matrix)
    if row_colours is not None and not system.has_transpose():
        row_colours = None
    colours = colour_columns(matrix if row_colours is None else matrix[row_colours < 0])
    products = int(colours.max()) + 1, 0 if row_colours is None else int(row_colours.max()) + 1
    rows, columns = (indices.astype(np.int32) for indices in matrix.tocoo().coords)
    digest = np.frombuffer(_digest(np.array(matrix.shape), rows, columns), np.uint32)
    with jax.core.eval_context():
        arrays = jax.tree.map(jnp.asarray, (rows, columns, colours, row_colours, digest))
    return Pattern(*arrays, tuple(map(int, matrix.shape)), products, is_checked)  # type: ignore[call-arg]
