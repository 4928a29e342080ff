"""A ``vmap`` that keeps the batch axis last, and does not copy what a loop writes in place.

``jax.vmap`` moves the batch axis to the front, so a CPU vectorises over a tiny n; and in a loop
whose members stop at different times, it selects over the whole carry on every trip. Here each
member is a lane of the last axis. A counter that all running lanes agree on stays one scalar, so
it still indexes by slicing, and only the row that a trip writes is selected.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jqn._batching.jaxprs import ELEMENTWISE, Equation, Jaxpr, bind, opened
from jqn._batching.kernel import LIBRARY_REDUCTION
from jqn._batching.lockstep import is_lockstep


class Value(NamedTuple):
    """An array that has a last axis of lanes, or is shared by them all."""

    array: Any
    laned: bool


def evaluate(
    jaxpr: Jaxpr, operands: Sequence[Value], width: int, stragglers: int = 0
) -> list[Array]:
    """Run the program in ``width`` lanes. Every output has them as its last axis.

    With ``stragglers``, the outermost loop ends once no more lanes than that still run. A last
    output then says which.
    """
    left: list[Array] = []
    lanes = _Lanes(width, None, stragglers, left)
    return [lanes.spread(value) for value in lanes.run(jaxpr, operands)] + left


class _Lanes(NamedTuple):
    width: int
    active: Any  # A mask, or None for all. The others have left a loop; their values are unused.
    stragglers: int = 0
    left: Any = None  # a list that takes the mask of those

    def spread(self, value: Value) -> Array:
        if value.laned:
            return jnp.asarray(value.array)
        shape = jnp.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.width), range(len(shape)))

    def only(self, wanted: Array) -> "_Lanes":
        return self._replace(active=wanted if self.active is None else wanted & self.active)

    def keep_inactive(self, new: Array, old: Array) -> Array:
        active = lax.broadcast_in_dim(self.active, new.shape, [new.ndim - 1])
        if new.ndim > 1 and jnp.issubdtype(new.dtype, jnp.floating):
            # This subtracts 0 where it counts. It averts a masked store, which is slow on AVX2.
            old -= active.astype(old.dtype)
        return lax.select(active, new, old)

    def run(self, closed: Jaxpr, operands: Sequence[Value]) -> list[Value]:
        return self.run_body(closed, operands)[0]

    def run_body(
        self, closed: Jaxpr, operands: Sequence[Value], in_place: Any = (), loop: Any = None
    ) -> tuple[list[Value], "_Lanes"]:
        """Interpret a program, and say which lanes have not been left waiting.

        They wait only in the body of a ``loop``, which is given as the lanes that entered it. The
        updates that give ``in_place`` leave inactive lanes alone.
        """
        (jaxpr, constants), lanes = opened(closed), self
        values = dict(zip(jaxpr.invars, operands, strict=True))
        values.update(zip(jaxpr.constvars, (Value(c, False) for c in constants), strict=True))

        def read(atom: Any) -> Value:
            return Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            inputs = [read(atom) for atom in equation.invars]
            old = [read(in_place[v]) if v in in_place else None for v in equation.outvars]
            if loop is not None and is_lockstep(equation) and inputs[0].laned:
                key = lanes.next_key(inputs[0].array, loop.stragglers)
                lanes, outputs = lanes.only(inputs[0].array == key), [Value(key, False)]
            elif not any(old):
                outputs = lanes.apply(equation, inputs)
            elif equation.primitive.name == "cond":
                outputs = [Value(array, True) for array in _cond(lanes, equation, inputs, old)]
            else:
                outputs = [Value(lanes.update_active(*inputs), True)]
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars], lanes

    def next_key(self, keys: Array, stragglers: int) -> Array:
        """The lowest, unless that would keep the rest waiting for a few stragglers."""
        limits = jnp.iinfo(keys.dtype)
        lowest = jnp.min(keys, where=self.active, initial=limits.max)
        if not stragglers:
            return lowest
        highest = jnp.max(keys, where=self.active, initial=limits.min)
        return jnp.where(jnp.sum(self.active & (keys < highest)) > stragglers, lowest, highest)

    def apply(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if not any(value.laned for value in inputs):
            return [Value(a, False) for a in bind(equation, *(value.array for value in inputs))]
        if name == "while":
            return self.loop(inputs, **params)
        if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            return self.run(params.get("jaxpr", params.get("call_jaxpr")), inputs)
        rule = _elementwise if name in ELEMENTWISE else _RULES.get(name, _mapped)
        return [Value(array, True) for array in rule(self, equation, inputs)]

    def update_active(self, operand: Value, update: Value, *starts: Value) -> Array:
        whole, new = self.spread(operand), self.spread(update)
        corner = _corner(starts)
        old = lax.dynamic_slice(whole, corner, new.shape, allow_negative_indices=False)
        new = self.keep_inactive(new, old)
        return lax.dynamic_update_slice(whole, new, corner, allow_negative_indices=False)

    def loop(
        self,
        inputs: list[Value],
        cond_jaxpr: Jaxpr,
        body_jaxpr: Jaxpr,
        cond_nconsts: int,
        body_nconsts: int,
    ) -> list[Value]:
        """A ``while`` that runs until every lane has left it."""
        cond_consts, body_consts = inputs[:cond_nconsts], inputs[cond_nconsts:][:body_nconsts]
        start = inputs[cond_nconsts + body_nconsts :]
        laned, body_laned = _laned_carry(body_jaxpr, body_consts, start)
        test_laned = _laned_variables(cond_jaxpr, [v.laned for v in cond_consts] + laned)
        first = [self.spread(v) if flag else v.array for v, flag in zip(start, laned, strict=True)]

        def test(carry: list[Array]) -> Value:
            return self.run(cond_jaxpr, [*cond_consts, *map(Value, carry, laned)])[0]

        def trip(lanes: _Lanes, carry: list[Array], in_place: Any = ()) -> tuple[Any, _Lanes]:
            operands = [*body_consts, *map(Value, carry, laned)]
            values, lanes = lanes.run_body(body_jaxpr, operands, in_place, self)
            pairs = zip(values, laned, strict=True)
            return [self.spread(value) if flag else value.array for value, flag in pairs], lanes

        ends_apart = _is_laned(opened(cond_jaxpr)[0].outvars[0], test_laned)
        if not (ends_apart or _may_wait(body_jaxpr, body_laned)):
            inner = self._replace(stragglers=0)
            last = lax.while_loop(lambda c: test(c).array, lambda c: trip(inner, c)[0], first)
            return list(map(Value, last, laned))

        in_place = _updates_in_place(body_jaxpr, body_nconsts, body_laned)
        outputs = opened(body_jaxpr)[0].outvars
        shared = [index for index, flag in enumerate(laned) if not flag]

        def masked_trip(state: Any) -> Any:
            active, old, endings = state
            new, lanes = trip(_Lanes(self.width, active), old, in_place)
            for index, output in enumerate(outputs):
                if laned[index] and (isinstance(output, Literal) or output not in in_place):
                    new[index] = lanes.keep_inactive(new[index], old[index])
            # A shared value runs on after a lane has left, so each lane notes its own last one.
            endings = {
                index: lanes.keep_inactive(self.spread(Value(new[index], False)), ending)
                for index, ending in endings.items()
            }
            return active & self.spread(test(new)), new, endings

        active = self.only(self.spread(test(first))).active
        endings = {index: self.spread(start[index]) for index in shared}

        def goes_on(state: Any) -> Array:
            active, _, _ = state
            if self.stragglers:
                return jnp.sum(active, dtype=jnp.int32) > self.stragglers
            return jnp.any(active)

        active, last, endings = lax.while_loop(goes_on, masked_trip, (active, first, endings))
        if self.stragglers:
            self.left.append(active)
        return [Value(endings.get(index, array), True) for index, array in enumerate(last)]


def _is_laned(atom: Any, laned: set[Any]) -> bool:
    return not isinstance(atom, Literal) and atom in laned


def _laned_variables(closed: Jaxpr, inputs: Sequence[bool]) -> set[Any]:
    """The variables that may differ between lanes, if these inputs do."""
    jaxpr = opened(closed)[0]
    laned = {variable for variable, flag in zip(jaxpr.invars, inputs, strict=True) if flag}
    for equation in jaxpr.eqns:
        if any(_is_laned(atom, laned) for atom in equation.invars) and not is_lockstep(equation):
            laned.update(equation.outvars)
    return laned


def _may_wait(body: Jaxpr, laned: set[Any]) -> bool:
    return any(is_lockstep(e) and _is_laned(e.invars[0], laned) for e in opened(body)[0].eqns)


def _laned_carry(
    body: Jaxpr, consts: list[Value], start: list[Value]
) -> tuple[list[bool], set[Any]]:
    """Which parts of a carry come to differ between running lanes, and which body variables."""
    flags = [value.laned for value in start]
    while True:
        laned = _laned_variables(body, [value.laned for value in consts] + flags)
        outputs, may_wait = opened(body)[0].outvars, _may_wait(body, laned)
        grown = [
            flag or may_wait or _is_laned(atom, laned)
            for flag, atom in zip(flags, outputs, strict=True)
        ]
        if grown == flags:
            return flags, laned
        flags = grown


def _updates_in_place(body: Jaxpr, nconsts: int, laned: set[Any]) -> dict[Any, Any]:
    """The outputs of a loop body that need no select over the whole, each with its input.

    They come from replacing a slice that all lanes share, or from a branch that they all take.
    """
    jaxpr = opened(body)[0]
    carried = list(zip(jaxpr.invars[nconsts:], jaxpr.outvars, strict=True))
    found: dict[Any, Any] = {}
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        if is_lockstep(equation):  # An earlier update would not spare the lanes that now wait.
            found.clear()
        for output in equation.outvars:
            olds = [old for old, new in carried if new is output]
            if len(olds) != 1 or olds[0] not in laned:
                continue
            if name == "dynamic_update_slice" and inputs[0] is olds[0]:
                choice = inputs[2:]
            elif name == "cond" and "branches_platforms" not in equation.params:
                choice = inputs[:1]
            else:
                continue
            if not any(_is_laned(atom, laned) for atom in choice):
                found[output] = olds[0]
    return found


def _corner(starts: Sequence[Value]) -> list[Array]:
    return [*(start.array for start in starts), jnp.zeros((), jnp.result_type(starts[0].array))]


def _mapped(lanes: _Lanes, equation: Equation, inputs: list[Value]) -> list[Array]:
    """JAX's own rule, for the primitives that keep the last axis last or have no better one."""
    axes = [-1 if value.laned else None for value in inputs]
    mapped = jax.vmap(functools.partial(bind, equation), tuple(axes), -1)
    return mapped(*(value.array for value in inputs))


def _elementwise(lanes: _Lanes, equation: Equation, inputs: list[Value]) -> list[Array]:
    shape = (*equation.outvars[0].aval.shape, lanes.width)

    def widen(value: Value) -> Array:
        rank = jnp.ndim(value.array) - value.laned
        axes = [*range(rank), *([len(shape) - 1] if value.laned else [])]
        if jnp.shape(value.array) == shape:
            return jnp.asarray(value.array)
        return lax.broadcast_in_dim(value.array, shape, axes)

    return bind(equation, *map(widen, inputs))


def _broadcast(lanes: _Lanes, equation: Equation, inputs: list[Value]) -> list[Array]:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(inputs[0].array, (*shape, lanes.width), (*axes, len(shape)))]


def _reshape(lanes: _Lanes, equation: Equation, inputs: list[Value]) -> list[Array]:
    if equation.params["dimensions"] is not None:
        return _mapped(lanes, equation, inputs)
    return [lax.reshape(inputs[0].array, (*equation.params["new_sizes"], lanes.width))]


def _transpose(lanes: _Lanes, equation: Equation, inputs: list[Value]) -> list[Array]:
    order = equation.params["permutation"]
    return [lax.transpose(inputs[0].array, (*order, len(order)))]


def _product(lanes: _Lanes, equation: Equation, inputs: list[Value]) -> list[Array]:
    """A small product with a vector as a sum, since a batched product wants its lanes first."""
    contracted, batch = equation.params["dimension_numbers"]
    ranks = [atom.aval.ndim for atom in equation.invars]
    side = 0 if ranks[1] == 1 else 1
    matrix, vector, axes = inputs[side], inputs[1 - side], contracted[side]
    dtype = equation.outvars[0].aval.dtype
    is_plain = 1 in ranks and len(axes) == 1 and not batch[0] and jnp.issubdtype(dtype, jnp.inexact)
    if not (is_plain and matrix.laned and matrix.array.size < LIBRARY_REDUCTION):
        return _mapped(lanes, equation, inputs)
    shape = matrix.array.shape
    factors = lax.broadcast_in_dim(lanes.spread(vector), shape, (*axes, len(shape) - 1))
    return [jnp.sum(matrix.array.astype(dtype) * factors.astype(dtype), axes)]


def _joined(lanes: _Lanes, equation: Equation, inputs: list[Value]) -> list[Array]:
    return bind(equation, *map(lanes.spread, inputs))


def _dynamic_slice(lanes: _Lanes, equation: Equation, inputs: list[Value]) -> list[Array]:
    operand, *starts = inputs
    if not starts or any(start.laned for start in starts):
        return _mapped(lanes, equation, inputs)
    sizes = (*equation.params["slice_sizes"], lanes.width)
    return [lax.dynamic_slice(operand.array, _corner(starts), sizes, allow_negative_indices=False)]


def _dynamic_update(lanes: _Lanes, equation: Equation, inputs: list[Value]) -> list[Array]:
    operand, update, *starts = inputs
    if not starts or any(start.laned for start in starts):
        return _mapped(lanes, equation, inputs)
    whole, new = lanes.spread(operand), lanes.spread(update)
    return [lax.dynamic_update_slice(whole, new, _corner(starts), allow_negative_indices=False)]


def _cond(
    lanes: _Lanes, equation: Equation, inputs: list[Value], old: Sequence[Value | None] = ()
) -> list[Array]:
    """A branch that no active lane takes is skipped. Inactive lanes keep any ``old`` outputs."""
    index, *operands = inputs
    branches = equation.params["branches"]
    if "branches_platforms" in equation.params or (index.laned and len(branches) != 2):
        return _mapped(lanes, equation, inputs)

    def branch(jaxpr: Jaxpr, lanes: _Lanes = lanes) -> list[Array]:
        pairs = itertools.zip_longest(lanes.run(jaxpr, operands), old)
        return [
            lanes.spread(new)
            if kept is None or new is kept
            else lanes.keep_inactive(lanes.spread(new), kept.array)
            for new, kept in pairs
        ]

    if not index.laned:
        return lax.switch(index.array, [functools.partial(branch, jaxpr) for jaxpr in branches])
    second = index.array > 0
    first_lanes, second_lanes = lanes.only(~second), lanes.only(second)
    firsts = branch(branches[0], first_lanes)
    return lax.cond(
        jnp.any(second_lanes.active),
        lambda: list(map(second_lanes.keep_inactive, branch(branches[1], second_lanes), firsts)),
        lambda: firsts,
    )


_RULES: dict[str, Callable[[_Lanes, Equation, list[Value]], list[Array]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _joined,
    "cond": _cond,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "reshape": _reshape,
    "stack": _joined,
    "transpose": _transpose,
}
