"""A state that cannot fit in memory, and the option that makes it so large."""

import jax

from jqn._batching.memory import check_fits, size_in_bytes
from jqn._loop.method import Method
from jqn._loop.state import LoopState


def check_state_fits(loop: LoopState, method: Method) -> None:
    """It reads only shapes, while the solve is traced, so a repeated call never pays for it."""
    name = f"With {loop.point.x.size:,} unknowns, the state of this solve"
    check_fits(loop, name, lambda: _remedy(loop, method))


def _remedy(loop: LoopState, method: Method) -> str:
    path, _ = max(jax.tree.leaves_with_path(loop), key=lambda pair: size_in_bytes(pair[1]))
    names = {getattr(entry, "name", None) for entry in path}
    if "trace" in names:
        return 'trace="x" keeps x for each of maxiter iterations: lower maxiter, or use trace=True.'
    if "columns" in names:
        return "Most of that is the Jacobian: pass jac_sparsity or matrix_free=True."
    if "simplex" in names:
        return (
            "nelder_mead's simplex holds n + 1 copies of x: "
            "use jqn.lbfgs, or jqn.annealing if fun has no gradient."
        )
    if getattr(getattr(method, "inner", method), "memory", None):
        return "Lower the option memory, which is the number of past steps that are kept."
    return "Use a method that keeps less, such as jqn.lbfgs with a small memory."
