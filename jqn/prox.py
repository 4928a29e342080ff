"""Penalties and constraints g, each with its proximal operator

    prox(v, t) = argmin g(x) + ‖x - v‖² / 2t.

They take any pytree. A strength or a bound is a scalar or a pytree like x, in which a scalar may
stand for a leaf or a branch; it may be traced. See Parikh and Boyd (2014), "Proximal algorithms".
"""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._problem.layout import is_known
from jqn._problem.tables import plain
from jqn._pytree import PyTree, same_structure
from jqn.solvers.proximal.operators import Prox, as_constraint

__all__ = [
    "Prox", "box", "custom", "elastic_net", "group_lasso", "l1", "non_negative", "nuclear_norm",
    "projection", "squared_l2",
]  # fmt: skip


def custom(operator: Callable[..., PyTree], penalty: Callable[..., Any], *args: Any) -> Prox:
    """Your own g: ``operator(v, step, *args)`` is its prox, and ``penalty(x, *args)`` its value.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def operator(v, step):
    ...     return (v + jnp.sqrt(v**2 + 4 * step)) / 2
    >>> float(jqn.prox.custom(operator, lambda x: -jnp.sum(jnp.log(x)))(0.0, 4.0))
    2.0
    """
    if not (callable(operator) and callable(penalty)):
        raise TypeError("custom takes two functions: operator(v, step) and penalty(x).")
    return Prox(args, True, operator, penalty)


def projection(project: Callable[..., PyTree], *args: Any) -> Prox:
    """The constraint to a set, whose nearest point to v is ``project(v, *args)``.

    >>> import jax.numpy as jnp
    >>> import optax
    >>> import jqn
    >>> jqn.prox.projection(optax.projections.projection_simplex)(jnp.array([1.0, 0.5])).tolist()
    [0.75, 0.25]
    """
    # A Prox given here is a plain function, even if it is a penalty's.
    return as_constraint(project.__call__ if isinstance(project, Prox) else project, *args)


def l1(strength: PyTree = 1.0) -> Prox:
    """g = Σ strengthᵢ·|xᵢ|, whose prox moves each entry toward zero by t·strength, and no further.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> jqn.prox.l1(0.5)(jnp.array([2.0, 0.25])).tolist()
    [1.5, 0.0]
    """
    return _leafwise(_shrink, _absolute, strength=strength)


def squared_l2(strength: PyTree = 1.0) -> Prox:
    """g = Σ strengthᵢ·|xᵢ|² / 2, whose prox is v / (1 + t·strength).

    >>> import jqn
    >>> float(jqn.prox.squared_l2(3.0)(2.0))
    0.5
    """
    return _leafwise(_damp, _squared, strength=strength)


def elastic_net(l1: PyTree = 1.0, l2: PyTree = 1.0) -> Prox:
    """g = Σ l1ᵢ·|xᵢ| + l2ᵢ·|xᵢ|² / 2, whose prox is that of `l1` and then that of `squared_l2`.

    >>> import jqn
    >>> float(jqn.prox.elastic_net(1.0, 3.0)(2.0))
    0.25
    """
    return _leafwise(
        lambda v, step, l1, l2: _damp(_shrink(v, step, l1), step, l2),
        lambda x, l1, l2: _absolute(x, l1) + _squared(x, l2),
        l1=l1,
        l2=l2,
    )


def group_lasso(strength: PyTree = 1.0, groups: Any = None, *, axis: int | None = None) -> Prox:
    """g = strength·Σ‖x[group]‖, whose prox shortens each group by t·strength, down to zero.

    Args:
        strength: A scalar, or one for each leaf.
        groups: For an x that is one array: known integer labels of its shape, one for each group.
        axis: Or else, the axis of each leaf along which a group runs. By default a leaf is a group.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> jqn.prox.group_lasso(2.5, groups=[0, 0, 1])(jnp.array([3.0, 4.0, 1.0])).tolist()
    [1.5, 2.0, 0.0]
    """
    if groups is not None and axis is not None:
        raise ValueError("Give group_lasso groups or an axis, not both.")
    if isinstance(groups, list | tuple) and len(set(map(np.shape, groups))) > 1:
        raise ValueError("groups holds a label for each entry, as [0, 0, 1]: not lists of indices.")
    labels, members = np.unique(np.asarray(0 if groups is None else groups), return_inverse=True)

    def norms(x: Array) -> Array:
        if groups is None:
            return _root(jnp.sum(_square(x), axis, keepdims=True))
        if members.shape != x.shape:
            raise ValueError(
                f"groups has shape {members.shape} where x has {x.shape}: label each entry."
            )
        return _root(jax.ops.segment_sum(_square(x).ravel(), members.ravel(), len(labels)))

    def operator(v: Array, step: Array, strength: Array) -> Array:
        size = norms(v)
        kept = _shrink(size, step, strength) / jnp.where(size > 0, size, 1)
        kept = jnp.where(strength == 0, jnp.maximum(kept, size == 0), kept)
        return v * (kept if groups is None else kept[members]).astype(v.dtype)

    each = _leafwise(operator, lambda x, s: jnp.sum(s * norms(x)), strength=strength)
    return dataclasses.replace(each, _entrywise=None)


def nuclear_norm(strength: PyTree = 1.0) -> Prox:
    """g = strength·Σσ over the singular values of each matrix in x; other leaves are free.

    Its prox moves each σ toward zero by t·strength, which lowers the rank.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> jnp.diag(jqn.prox.nuclear_norm(2.0)(jnp.diag(jnp.array([3.0, 1.0])))).tolist()
    [1.0, 0.0]
    """

    def operator(v: Array, step: Array, strength: Array) -> Array:
        if v.ndim != 2:
            return v
        left, values, right = jnp.linalg.svd(v, full_matrices=False)
        scaled = left * _shrink(values, step, strength)[None].astype(v.dtype)
        return jnp.matmul(scaled, right, precision="highest")

    def penalty(x: Array, strength: Array) -> Array | float:
        return strength * jnp.sum(jnp.linalg.svdvals(x)) if x.ndim == 2 else 0.0

    each = _leafwise(operator, penalty, strength=strength)

    def on_matrices(v: PyTree, step: Array, *strengths: PyTree) -> PyTree:
        if all(jnp.ndim(leaf) != 2 for leaf in jax.tree.leaves(v)):
            raise ValueError("nuclear_norm needs a matrix, and x holds no array of two axes.")
        return each._operator(v, step, *strengths)

    return Prox(each._parameters, each._valid, on_matrices, each._penalty)


def box(lower: PyTree = None, upper: PyTree = None) -> Prox:
    """The constraint lower ≤ x ≤ upper, whose prox clips. ``None`` is no bound.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> jqn.prox.box(0, 1)(jnp.array([-1.0, 0.5, 2.0])).tolist()
    [0.0, 0.5, 1.0]
    """
    sides = _as_numbers(lower, -np.inf), _as_numbers(upper, np.inf)
    lowers, uppers = sides
    with contextlib.suppress(ValueError):
        lowers = jax.tree.broadcast(lowers, uppers)
    with contextlib.suppress(ValueError):
        uppers = jax.tree.broadcast(uppers, lowers)
    is_alike = same_structure(lowers, uppers)
    ordered = jax.tree.map(lambda a, b: a <= b, lowers, uppers) if is_alike else True
    valid = _checked(ordered, "box leaves no room: each lower bound must be at most its upper one.")

    def clip(v: Array, step: Array, lower: Array, upper: Array) -> Array:
        return jnp.where(v < lower, lower, jnp.where(v > upper, upper, v))

    return Prox(sides, valid, functools.partial(_on_leaves, clip), None, "bounds")


def non_negative() -> Prox:
    """The constraint x ≥ 0, whose prox is max(v, 0).

    >>> import jqn
    >>> float(jqn.prox.non_negative()(-2.0))
    0.0
    """
    return box(0.0, None)


def _leafwise(operator: Callable[..., Array], penalty: Callable[..., Any], **given: PyTree) -> Prox:
    strengths = tuple(_as_numbers(strength, 0.0) for strength in given.values())
    in_range = jax.tree.map(lambda s: (s >= 0) & (s < np.inf), strengths)
    valid = _checked(in_range, f"{' and '.join(given)} must be finite and at least 0.")

    def total(x: PyTree, *strengths: PyTree) -> Any:
        terms = _on_leaves(lambda leaf, _, *s: penalty(leaf, *s), x, 0.0, *strengths)
        return sum(jax.tree.leaves(terms))

    return Prox(strengths, valid, functools.partial(_on_leaves, operator), total, "weights")


def _on_leaves(function: Callable[..., Any], x: PyTree, step: Any, *parameters: PyTree) -> PyTree:
    def apply(leaf: Any, *numbers: Any) -> Any:
        leaf = 1.0 * jnp.asarray(leaf)
        for shape in map(jnp.shape, numbers):
            if shape not in ((), leaf.shape):
                raise ValueError(f"A parameter of the prox has shape {shape}, and x {leaf.shape}.")
        real = jnp.finfo(leaf.dtype).dtype
        return function(leaf, *(jnp.asarray(number, real) for number in (step, *numbers)))

    try:
        spread = [jax.tree.broadcast(parameter, x) for parameter in parameters]
    except ValueError as error:
        raise ValueError(f"The prox's parameters must have the structure of x: {error}") from None
    return jax.tree.map(apply, x, *spread)


def _as_numbers(tree: PyTree, absent: float) -> PyTree:
    """A list of plain numbers is one vector, as it is in ``x0``."""
    if isinstance(tree, list) and all(isinstance(n, numbers.Real | None) for n in tree):
        return np.array([absent if number is None else number for number in tree], float)

    tree = plain(tree, "A parameter of the prox")

    def filled(leaf: Any) -> Any:
        return absent if leaf is None else float(leaf) if isinstance(leaf, int) else leaf

    return jax.tree.map(filled, tree, is_leaf=lambda leaf: leaf is None)


def _checked(flags: PyTree, message: str) -> Any:
    """Raise now if the flags are known. The solve reports traced ones."""
    if not is_known(flags):
        return jnp.all(jnp.array([jnp.all(flag) for flag in jax.tree.leaves(flags)]))
    if not all(map(np.all, jax.tree.leaves(flags))):
        raise ValueError(message)
    return True


def _shrink(v: Array, step: Array, strength: Array) -> Array:
    cut = step * strength
    if not jnp.iscomplexobj(v):
        return jnp.where(abs(v) < cut, 0, v - jnp.sign(v) * cut)
    size = _root(_square(v))
    return jnp.where(size < cut, 0, v * (1 - cut / jnp.where(size > 0, size, 1)).astype(v.dtype))


def _damp(v: Array, step: Array, strength: Array) -> Array:
    return v / (1 + step * strength).astype(v.dtype)


def _absolute(x: Array, strength: Array) -> Array:
    return jnp.sum(strength * abs(x))


def _squared(x: Array, strength: Array) -> Array:
    return jnp.sum(strength * _square(x)) / 2


def _square(x: Array) -> Array:
    return jnp.real(x * jnp.conj(x))


def _root(square: Array) -> Array:
    """The square root, with a derivative of 0 and not NaN at zero."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), square)
