"""A ``vmap`` that keeps the batch axis last, and does not copy what a loop writes in place.

``jax.vmap`` moves the batch axis to the front, so a CPU vectorises over a tiny n; and in a loop
whose members stop at different times, it selects over the whole carry on every trip. Here each
member is a lane of the last axis. A counter that all running lanes agree on stays one scalar, so
it still indexes by slicing, and only the row that a trip writes is selected.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jqn._batching import carries, lane_rules
from jqn._batching.barriers import HAS_BARRIERS
from jqn._batching.jaxprs import ELEMENTWISE, Equation, Jaxpr, bind, branch_for, opened, scan_counts
from jqn._batching.kernel import LONGEST_AXIS, REDUCTIONS
from jqn._batching.lane_rules import Target, Value
from jqn._batching.lockstep import is_lockstep

_MOST_REPEATED = 40  # operations. Storing an array costs about as much, and takes time to compile.
_STORED = {"dot_general", "optimization_barrier", *REDUCTIONS}


def evaluate(
    jaxpr: Jaxpr, operands: Sequence[Value], target: Target, stragglers: int = 0
) -> list[Array]:
    """Run the program in lanes. Every output has them as its last axis.

    With ``stragglers``, the outermost loop ends once no more lanes than that still run. A last
    output then says which.
    """
    left: list[Array] = []
    lanes = _Lanes(target, None, stragglers, left)
    return [lanes.spread(value) for value in lanes.run(jaxpr, operands)] + left


class _Lanes(NamedTuple):
    target: Target
    active: Any  # A mask, or None for all. The others have left a loop; their values are unused.
    stragglers: int = 0
    left: Any = None  # a list that takes the mask of those

    def spread(self, value: Value) -> Array:
        return value.spread(self.target.width)

    def in_rows(self, array: Array) -> Array:
        """An entry for each lane, shaped so that a kernel reduces it in one stage."""
        is_split = self.target.is_kernel and array.size > LONGEST_AXIS
        return array.reshape(-1, math.gcd(array.size, 16)) if is_split else array

    def only(self, wanted: Array) -> "_Lanes":
        return self._replace(active=wanted if self.active is None else wanted & self.active)

    def keep_inactive(self, new: Array, old: Array) -> Array:
        if new is old:
            return old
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
        readers = carries.count_readers(jaxpr)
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
                outputs = lanes.apply(equation, inputs, [v in readers for v in equation.outvars])
                pairs = zip(outputs, equation.outvars, strict=True)
                outputs = [lanes.stored_if_costly(value, readers[v]) for value, v in pairs]
            elif equation.primitive.name == "cond":
                outputs = [Value(array, True) for array in _cond(lanes, equation, inputs, old)]
            else:
                outputs = [Value(lanes.update_active(*inputs), True)]
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars], lanes

    def next_key(self, keys: Array, stragglers: int) -> Array:
        """The lowest, unless that would keep the rest waiting for a few stragglers."""
        limits = jnp.iinfo(keys.dtype)
        keys = self.in_rows(keys)
        active = jnp.ones(keys.shape, bool) if self.active is None else self.in_rows(self.active)
        lowest = jnp.min(keys, where=active, initial=limits.max)
        if not stragglers:
            return lowest
        highest = jnp.max(keys, where=active, initial=limits.min)
        return jnp.where(jnp.sum(active & (keys < highest)) > stragglers, lowest, highest)

    def apply(self, equation: Equation, inputs: list[Value], used: list[bool]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if not any(value.laned for value in inputs):
            return [Value(a, False) for a in bind(equation, *(value.array for value in inputs))]
        if name == "while":
            return self.loop(inputs, used, **params)
        if name == "scan":
            return self.scan(equation, inputs)
        if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            return self.run(params.get("jaxpr", params.get("call_jaxpr")), inputs)
        if "branches_platforms" in params and self.target.platform is not None:
            return self.run(branch_for(self.target.platform, equation), inputs[1:])
        if name == "cond":
            return [Value(array, True) for array in _cond(self, equation, inputs)]
        size = max(getattr(atom.aval, "size", 1) for atom in equation.outvars)
        growths = [size // max(1, getattr(atom.aval, "size", 1)) for atom in equation.invars]
        inputs = list(map(self.stored_if_costly, inputs, growths))
        cost = sum(value.cost for value in inputs) + (name in ELEMENTWISE)
        cost = 0 if name in _STORED else cost
        return [Value(a, True, cost) for a in lane_rules.apply(self.target, equation, inputs)]

    def stored_if_costly(self, value: Value, readers: int) -> Value:
        """XLA copies cheap operations into each reader, however long their chain has become."""
        if HAS_BARRIERS and self.target.is_kernel and value.cost * (readers - 1) > _MOST_REPEATED:
            return Value(lax.optimization_barrier(value.array), value.laned)
        return value

    def scan(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        params, (nconsts, ncarry) = equation.params, scan_counts(equation)
        consts, rest = inputs[:nconsts], inputs[nconsts:]
        start, rows = rest[:ncarry], rest[ncarry:]
        laned, _ = carries.laned_carry(params["jaxpr"], consts, start, rows)
        lanes = self._replace(stragglers=0)

        def trip(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            sliced = [Value(array, value.laned) for array, value in zip(row, rows, strict=True)]
            values = lanes.run(params["jaxpr"], [*consts, *map(Value, carry, laned), *sliced])
            return self.as_carry(values[:ncarry], laned), list(map(self.spread, values[ncarry:]))

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        first, arrays = self.as_carry(start, laned), [value.array for value in rows]
        last, stacks = lax.scan(trip, first, arrays, **options)
        return [*map(Value, last, laned), *(Value(stack, True) for stack in stacks)]

    def as_carry(self, values: Sequence[Value], laned: Sequence[bool]) -> list[Array]:
        return [self.spread(v) if flag else v.array for v, flag in zip(values, laned, strict=True)]

    def update_active(self, operand: Value, update: Value, *starts: Value) -> Array:
        whole, new = self.spread(operand), self.spread(update)
        corner = lane_rules.corner(starts)
        old = lax.dynamic_slice(whole, corner, new.shape, allow_negative_indices=False)
        new = self.keep_inactive(new, old)
        return lax.dynamic_update_slice(whole, new, corner, allow_negative_indices=False)

    def loop(
        self,
        inputs: list[Value],
        used: list[bool],
        cond_jaxpr: Jaxpr,
        body_jaxpr: Jaxpr,
        cond_nconsts: int,
        body_nconsts: int,
    ) -> list[Value]:
        """A ``while`` that runs until every lane has left it."""
        cond_consts, body_consts = inputs[:cond_nconsts], inputs[cond_nconsts:][:body_nconsts]
        start = inputs[cond_nconsts + body_nconsts :]
        laned, body_laned = carries.laned_carry(body_jaxpr, body_consts, start)
        test_laned = carries.laned_variables(cond_jaxpr, [v.laned for v in cond_consts] + laned)
        first = self.as_carry(start, laned)

        def test(carry: list[Array]) -> Value:
            return self.run(cond_jaxpr, [*cond_consts, *map(Value, carry, laned)])[0]

        def trip(lanes: _Lanes, carry: list[Array], in_place: Any = ()) -> tuple[Any, _Lanes]:
            operands = [*body_consts, *map(Value, carry, laned)]
            values, lanes = lanes.run_body(body_jaxpr, operands, in_place, self)
            return self.as_carry(values, laned), lanes

        may_wait = carries.may_wait(body_jaxpr, body_laned)
        if not (may_wait or carries.is_laned(opened(cond_jaxpr)[0].outvars[0], test_laned)):
            inner = self._replace(stragglers=0)
            last = lax.while_loop(lambda c: test(c).array, lambda c: trip(inner, c)[0], first)
            return list(map(Value, last, laned))

        # A lane that has left for good need keep only what is read after the loop. Outside a
        # kernel it keeps everything, since a loop of JAX's own might not end on other values.
        kept = [flag or may_wait or not self.target.is_kernel for flag in used]
        outputs = opened(body_jaxpr)[0].outvars
        masked = [index for index, flag in enumerate(kept) if flag and laned[index]]
        in_place = carries.updates_in_place(body_jaxpr, body_nconsts, body_laned)
        in_place = {v: old for v, old in in_place.items() if any(outputs[i] is v for i in masked)}

        def masked_trip(state: Any) -> Any:
            active, old, endings = state
            new, lanes = trip(_Lanes(self.target, active), old, in_place)
            for index in masked:
                if isinstance(outputs[index], Literal) or outputs[index] not in in_place:
                    new[index] = lanes.keep_inactive(new[index], old[index])
            # A shared value runs on after a lane has left, so each lane notes its own last one.
            endings = {
                index: lanes.keep_inactive(self.spread(Value(new[index], False)), ending)
                for index, ending in endings.items()
            }
            return active & self.spread(test(new)), new, endings

        def goes_on(state: Any) -> Array:
            active = self.in_rows(state[0])
            if self.stragglers:
                return jnp.sum(active, dtype=jnp.int32) > self.stragglers
            return jnp.any(active)

        active = self.only(self.spread(test(first))).active
        endings = {i: self.spread(start[i]) for i, flag in enumerate(used) if flag and not laned[i]}
        active, last, endings = lax.while_loop(goes_on, masked_trip, (active, first, endings))
        if self.stragglers:
            self.left.append(active)
        return [Value(endings.get(index, array), True) for index, array in enumerate(last)]


def _cond(
    lanes: _Lanes, equation: Equation, inputs: list[Value], old: Sequence[Value | None] = ()
) -> list[Array]:
    """A branch that no active lane takes is skipped. Inactive lanes keep any ``old`` outputs."""
    index, *operands = inputs
    branches = equation.params["branches"]
    if "branches_platforms" in equation.params or (index.laned and len(branches) != 2):
        return lane_rules.by_jax(equation, inputs)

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
        jnp.any(lanes.in_rows(second_lanes.active)),
        lambda: list(map(second_lanes.keep_inactive, branch(branches[1], second_lanes), firsts)),
        lambda: firsts,
    )
