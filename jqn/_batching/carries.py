"""Which parts of a loop's carry differ between lanes, and which of them need no mask."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from jax.extend.core import Literal

from jqn._batching.jaxprs import Jaxpr, opened
from jqn._batching.lane_rules import Value
from jqn._batching.lockstep import is_lockstep


def is_laned(atom: Any, laned: set[Any]) -> bool:
    return not isinstance(atom, Literal) and atom in laned


def laned_variables(closed: Jaxpr, inputs: Sequence[bool]) -> set[Any]:
    """The variables that may differ between lanes, if these inputs do."""
    jaxpr = opened(closed)[0]
    laned = {variable for variable, flag in zip(jaxpr.invars, inputs, strict=True) if flag}
    for equation in jaxpr.eqns:
        if any(is_laned(atom, laned) for atom in equation.invars) and not is_lockstep(equation):
            laned.update(equation.outvars)
    return laned


def may_wait(body: Jaxpr, laned: set[Any]) -> bool:
    return any(is_lockstep(e) and is_laned(e.invars[0], laned) for e in opened(body)[0].eqns)


def laned_carry(
    body: Jaxpr, consts: list[Value], start: list[Value], rows: Sequence[Value] = ()
) -> tuple[list[bool], set[Any]]:
    """Which parts of a carry come to differ between running lanes, and which body variables."""
    flags = [value.laned for value in start]
    while True:
        laned = laned_variables(body, [v.laned for v in consts] + flags + [v.laned for v in rows])
        outputs, waits = opened(body)[0].outvars[: len(start)], may_wait(body, laned)
        grown = [
            flag or waits or is_laned(atom, laned)
            for flag, atom in zip(flags, outputs, strict=True)
        ]
        if grown == flags:
            return flags, laned
        flags = grown


def updates_in_place(body: Jaxpr, nconsts: int, laned: set[Any]) -> dict[Any, Any]:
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
            if not any(is_laned(atom, laned) for atom in choice):
                found[output] = olds[0]
    return found


def count_readers(jaxpr: Jaxpr) -> Counter[Any]:
    """For each variable, the equations that read it, and 1 more if it is an output."""
    groups = (jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))
    return Counter(v for atoms in groups for v in {a for a in atoms if not isinstance(a, Literal)})
