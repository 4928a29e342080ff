"""Which unknowns each entry of an array depends on, and how a linear primitive passes that on.

Most rules need no knowledge of a primitive's parameters. They number the entries of its operands,
apply the primitive itself to those numbers, and read from the result where each entry went.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jqn._batching.jaxprs import Equation, bind

# An array counts as dense beyond this many dependences for each of its entries and each unknown,
_MOST_PER_ENTRY = 200
_ALWAYS_AFFORDABLE = 2**22  # unless all of them together are this few.
_MOST_ENTRIES = 2**27  # of one array. Their numbers then take a gigabyte.
# A shorter product is within one block of a model, whose zeros are there by chance.
_LEAST_STRUCTURED = 16


class TooDenseError(Exception):
    pass


@dataclasses.dataclass(frozen=True)
class Dependence:
    shape: tuple[int, ...]
    matrix: Any  # Boolean, in CSR form, with a row for each entry and a column for each unknown

    @classmethod
    def of_unknowns(cls, size: int) -> "Dependence":
        return cls((size,), sparse.eye_array(size, dtype=bool, format="csr"))

    def numbers(self, first: int = 1) -> np.ndarray:
        """One for each entry. The number 0 stands for no entry."""
        return np.arange(first, first + self.matrix.shape[0]).reshape(self.shape)

    def take(self, numbers: Any) -> "Dependence":
        """The array that has these entries of this one."""
        if np.size(numbers) > _MOST_ENTRIES:
            raise TooDenseError
        flat = np.asarray(numbers, np.intp).ravel()
        if np.array_equal(flat, self.numbers().ravel()):
            return Dependence(np.shape(numbers), self.matrix)
        starts = np.concatenate([self.matrix.indptr[:1], self.matrix.indptr])
        rows, unknowns = self.matrix.shape
        padded = sparse.csr_array(
            (self.matrix.data, self.matrix.indices, starts), (rows + 1, unknowns)
        )
        _check_affordable(np.diff(starts)[flat].sum(), flat.size, unknowns)
        return Dependence(np.shape(numbers), padded[flat])

    def add_into(self, shape: Sequence[int], targets: Any, sources: Any = None) -> "Dependence":
        """The array whose numbered ``targets`` are sums of the ``sources``, by default of all."""
        pair = np.broadcast_arrays(targets, self.numbers() if sources is None else sources)
        rows, columns = (numbers[pair[0] > 0].astype(np.intp) - 1 for numbers in pair)
        size, (entries, unknowns) = math.prod(shape), self.matrix.shape
        if sources is not None:
            _check_affordable(np.diff(self.matrix.indptr)[columns].sum(), size, unknowns)
        sums = sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (size, entries))
        return Dependence(tuple(shape), sums @ self.matrix)

    def broadcast_to(self, shape: Sequence[int]) -> "Dependence":
        return self if self.shape == shape else self.take(np.broadcast_to(self.numbers(), shape))

    def sum(self, axes: Sequence[int]) -> "Dependence":
        """With those axes kept, at length 1."""
        shape = [1 if axis in axes else size for axis, size in enumerate(self.shape)]
        return self.add_into(shape, _numbers(shape))

    def mix(self, axes: Sequence[int]) -> "Dependence":
        """Each entry takes on the dependence of all the others along those axes."""
        return self.sum(axes).broadcast_to(self.shape)

    def __or__(self, other: "Dependence") -> "Dependence":
        is_same = self.matrix is other.matrix
        return self if is_same else Dependence(self.shape, self.matrix + other.matrix)


def _numbers(shape: Sequence[int]) -> np.ndarray:
    return np.arange(1, math.prod(shape) + 1).reshape(shape)


def _check_affordable(count: int, entries: int, unknowns: int) -> None:
    if count > max(_ALWAYS_AFFORDABLE, _MOST_PER_ENTRY * (entries + unknowns)):
        raise TooDenseError


# Any other operand is a function that gives its value, or None if that is not known in advance.
Operand = Dependence | Callable[[], Any]


def union(parts: Sequence[Dependence]) -> Dependence:
    return functools.reduce(operator.or_, parts)


def _varying(operands: Sequence[Operand]) -> list[Dependence]:
    return [operand for operand in operands if isinstance(operand, Dependence)]


def _shape(atom: Any) -> tuple[int, ...]:
    return tuple(atom.aval.shape)


def _known(operand: Any) -> Any:
    return None if isinstance(operand, Dependence) else operand()


def propagate(equation: Equation, operands: Sequence[Operand]) -> list[Dependence]:
    """For a primitive with no program inside. One with no rule may mix all of its entries."""
    rule = _RULES.get(equation.primitive.name, _mixes_everything)
    # Within an iterative linear solve, both factors of a product may vary.
    if rule in (_dot_general, _convolution) and len(_varying(operands)) == 2:
        rule = _mixes_everything
    return rule(equation, operands)


def _mixes_everything(equation: Equation, operands: Sequence[Operand]) -> list[Dependence]:
    whole = union([operand.add_into((), 1) for operand in _varying(operands)])
    return [whole.broadcast_to(_shape(atom)) for atom in equation.outvars]


def _elementwise(equation: Equation, operands: Sequence[Operand]) -> list[Dependence]:
    shape = _shape(equation.outvars[0])
    return [union([operand.broadcast_to(shape) for operand in _varying(operands)])]


def _select(equation: Equation, operands: Sequence[Operand]) -> list[Dependence]:
    if (choices := _known(operands[0])) is None:
        return _elementwise(equation, operands)
    cases = [(i, case) for i, case in enumerate(operands[1:]) if isinstance(case, Dependence)]
    return [union([case.take(np.where(choices == i, case.numbers(), 0)) for i, case in cases])]


# NumPy does these at once, where JAX would first compile each of them.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "concatenate": lambda *arrays, dimension, **_: np.concatenate(arrays, dimension),
    "rev": lambda array, dimensions, **_: np.flip(array, dimensions),
    "squeeze": lambda array, dimensions, **_: np.squeeze(array, dimensions),
    "transpose": lambda array, permutation, **_: np.transpose(array, permutation),
    "reshape": lambda array, new_sizes, dimensions, **_: np.transpose(
        array, dimensions or range(array.ndim)
    ).reshape(new_sizes),
    "slice": lambda array, start_indices, limit_indices, strides, **_: array[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))
    ],
    "broadcast_in_dim": lambda array, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(array, tuple(set(range(len(shape))) - set(broadcast_dimensions))),
        shape,
    ),
}


def apply(equation: Equation, *arrays: Any) -> list[Any]:
    """The equation's results for known operands."""
    has_key = any(jax.dtypes.issubdtype(a.aval.dtype, jax.dtypes.prng_key) for a in equation.invars)
    if equation.primitive.name in _IN_NUMPY and not has_key:
        return [_IN_NUMPY[equation.primitive.name](*map(np.asarray, arrays), **equation.params)]
    return bind(equation, *arrays)


def rounds(equation: Equation) -> bool:
    """Whether the compiled program may get other results than `apply` does."""
    is_copy = equation.primitive.name in (*_IN_NUMPY, "convert_element_type")
    return not is_copy and any(map(is_inexact, equation.outvars))


def is_inexact(atom: Any) -> bool:
    return bool(jax.dtypes.issubdtype(atom.aval.dtype, np.inexact))


def _apply_to_numbers(equation: Equation, *arrays: Any) -> list[np.ndarray]:
    """An index out of range gives no entry."""
    if "fill_value" in equation.params:
        equation = equation.replace(params={**equation.params, "fill_value": 0})
    with jax.enable_x64(True):
        return list(map(np.asarray, apply(equation, *arrays)))


# The places of the operands that are indices.
_INDICES = {
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}


def _copies(equation: Equation, operands: Sequence[Operand]) -> list[Dependence]:
    """Each entry of the results is one entry of the operands, or a constant."""
    places = range(len(operands))[_INDICES.get(equation.primitive.name, slice(0))]
    arrays, count = [], 0
    for place, (operand, atom) in enumerate(zip(operands, equation.invars, strict=True)):
        if isinstance(operand, Dependence):
            arrays.append(operand.numbers(count + 1))
            count += arrays[-1].size
        else:
            arrays.append(operand() if place in places else np.zeros(_shape(atom), int))
    if any(array is None for array in arrays):
        return _at_any_index(equation, operands)
    matrices = [operand.matrix for operand in _varying(operands)]
    stacked = matrices[0] if len(matrices) == 1 else sparse.vstack(matrices, format="csr")
    return list(map(Dependence((count,), stacked).take, _apply_to_numbers(equation, *arrays)))


def _at_any_index(equation: Equation, operands: Sequence[Any]) -> list[Dependence]:
    """A read whose indices are not known may come from anywhere along the axes that they index."""
    name, (source, *indices) = equation.primitive.name, operands
    if name == "gather":
        axes = equation.params["dimension_numbers"].start_index_map
    elif name == "dynamic_slice":
        axes = [axis for axis, index in enumerate(indices) if index() is None]
    else:
        return _mixes_everything(equation, operands)
    zeros = [np.zeros(_shape(atom), atom.aval.dtype) for atom in equation.invars[1:]]
    starts = [
        zero if (i := index()) is None else i for index, zero in zip(indices, zeros, strict=True)
    ]
    summed = source.sum(axes)
    numbers = np.broadcast_to(summed.numbers(), source.shape)
    return [summed.take(_apply_to_numbers(equation, numbers, *starts)[0])]


def _scatter_add(equation: Equation, operands: Sequence[Any]) -> list[Dependence]:
    base, indices, updates = operands
    if not isinstance(updates, Dependence):
        return [base]
    if indices() is None:
        return _mixes_everything(equation, operands)
    shape, like = _shape(equation.outvars[0]), np.zeros(updates.shape)
    # The transpose of a scatter reads, for each update, the entry that it is added to.
    with jax.enable_x64(True):
        _, pull = jax.vjp(lambda u: bind(equation, np.zeros(shape), indices(), u)[0], like)
        targets = abs(np.asarray(pull(_numbers(shape).astype(float))[0]))
    return [union([updates.add_into(shape, targets), *_varying([base])])]


def _reduce_sum(equation: Equation, operands: Sequence[Any]) -> list[Dependence]:
    summed = operands[0].sum(equation.params["axes"])
    return [Dependence(_shape(equation.outvars[0]), summed.matrix)]


def _cumsum(equation: Equation, operands: Sequence[Any]) -> list[Dependence]:
    return [operands[0].mix([equation.params["axis"]])]


def _on_last_axes(equation: Equation, operands: Sequence[Operand]) -> list[Dependence]:
    """A triangular solve or a Fourier transform treats the members of a batch apart."""
    shape = _shape(equation.outvars[0])
    count = len(equation.params.get("fft_lengths", range(2)))
    axes = range(len(shape) - count, len(shape))
    return [union([operand.sum(axes).broadcast_to(shape) for operand in _varying(operands)])]


def _dot_general(equation: Equation, operands: Sequence[Any]) -> list[Dependence]:
    """One factor varies. The other may be a constant with zeros, such as a stencil's matrix."""
    contracted, batch = equation.params["dimension_numbers"]
    side = int(isinstance(operands[1], Dependence))
    factor, shape = operands[side], _shape(equation.outvars[0])

    def grouped(array: np.ndarray, side: int) -> np.ndarray:
        """With three axes: the batch, the free ones, and the contracted ones."""
        free = [a for a in range(array.ndim) if a not in (*batch[side], *contracted[side])]
        groups = batch[side], free, contracted[side]
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

    sources = grouped(factor.numbers(), side)
    members, free, length = sources.shape
    if side == 0:
        targets = _numbers(shape).reshape(members, free, -1)
    else:
        targets = _numbers(shape).reshape(members, -1, free).swapaxes(1, 2)
    other = operands[1 - side]() if length >= _LEAST_STRUCTURED else None
    if other is not None and not np.all(other):
        member, row, term = np.nonzero(grouped(np.asarray(other), 1 - side))
        return [factor.add_into(shape, targets[member, :, row], sources[member, :, term])]
    summed = factor.take(sources).sum([2])
    order = np.empty(math.prod(shape), np.intp)
    order[targets - 1] = summed.numbers()
    return [summed.take(order.reshape(shape))]


def _convolution(equation: Equation, operands: Sequence[Any]) -> list[Dependence]:
    """With one tap of the kernel at a time, a convolution only copies entries."""
    side, kernel = int(isinstance(operands[1], Dependence)), equation.invars[1]
    if (other := operands[1 - side]()) is None:
        other = np.ones(_shape(equation.invars[1 - side]))
    factors = [np.asarray(other) != 0] * 2
    factors[side] = operands[side].numbers()
    shape = list(_shape(kernel))
    shape[equation.params["dimension_numbers"].rhs_spec[0]] = 1  # The features are separate.
    exact = equation.replace(params={**equation.params, "preferred_element_type": None})
    copies = []
    for tap in _numbers(shape).ravel():
        alone = np.where(_numbers(shape) == tap, factors[1], 0).astype(float)
        if alone.any():
            numbers = _apply_to_numbers(exact, factors[0].astype(float), alone)[0]
            copies.append(operands[side].take(numbers))
    return [union([operands[side].take(np.zeros(_shape(equation.outvars[0]))), *copies])]


def window_sum_as_convolution(array: Any, **params: Any) -> Any:
    window = jnp.ones(params["window_dimensions"], array.dtype)
    names = "window_strides", "padding", "base_dilation", "window_dilation"
    options = [params[name] for name in names]
    return jax.lax.conv_general_dilated(array[None, None], window[None, None], *options)[0, 0]


_RULES: dict[str, Callable[[Equation, Sequence[Any]], list[Dependence]]] = {
    **dict.fromkeys(
        [
            "add", "add_any", "complex", "conj", "convert_element_type", "copy", "div", "imag",
            "mul", "name", "neg", "pvary", "real", "reduce_precision", "reshard",
            "sharding_constraint", "sub",
        ],
        _elementwise,
    ),
    **dict.fromkeys(
        [
            *_IN_NUMPY, *_INDICES, "device_put", "optimization_barrier", "pad", "split", "stack",
            "tile", "unstack",
        ],
        _copies,
    ),
    "conv_general_dilated": _convolution,
    "cumsum": _cumsum,
    "dot_general": _dot_general,
    "fft": _on_last_axes,
    "reduce_sum": _reduce_sum,
    "scatter-add": _scatter_add,
    "scatter-mul": _scatter_add,  # Only the array varies, and not the factors.
    "scatter-sub": _scatter_add,
    "select_n": _select,
    "triangular_solve": _on_last_axes,
}  # fmt: skip
