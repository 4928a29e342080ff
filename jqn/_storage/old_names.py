"""The names that the first release stored, and what each is called now.

Its pickles name classes by module, and its checkpoints name leaves by field. These tables keep both
readable. Everything here is named by its tag (`pickling.py`), so this imports nothing of jqn.
"""

import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax

# For each module of that release, its stored classes and functions, as old or old=new.
_MODULES = {
    "_box.bounds": "Box",
    "_constrained.constraints": "Constraints Duals Multipliers",
    "_constrained.course": "Course=LagrangianState",
    "_constrained.kkt": "KKT",
    "_constrained.method": "Lagrangian=AugmentedLagrangian",
    "_constrained.scales": "Scales",
    "_core.callback": "Callback Iterate",
    "_core.layout": "HeldArray HeldObject Layout Variable",
    "_core.problem": "Point Signature",
    "_core.result": "Result",
    "_core.sampling": "Key Sampler Shuffle",
    "_core.sharded": "Sharded",
    "_core.state": "Loop=LoopState State",
    "_core.status": "Status",
    "_core.stepper": "Attempts=TrialCounts",
    "_core.stochastic": "Epochs Progress=MinibatchState",
    "_core.stopping": "Gauges=Measures Rules=StoppingRules",
    "_core.trace": "Trace",
    "_core.trust": "Region",
    "_box.subspace": "Subspace",
    "_curvature.compact": "Compact",
    "_curvature.history": "History",
    "_curvature.matrix": "Matrix",
    "_curvature.online": "Averaged Regularised",
    "_curvature.operator": "InverseHessian Limited=LimitedModel",
    "_curvature.precond": "Precond",
    "_curvature.scaling": "Scaling",
    "_curvature.twoloop": "Gram Ring",
    "_curvature.updates": "bfgs=bfgs_update dfp=dfp_update sr1=sr1_update "
    "ssbroyden=ssbroyden_update",
    "_dense": "_Dense=Dense Family=Variant",
    "_gradient.driven": "OnBatches=Minibatch OnWhole=FullBatch",
    "_gradient.proximal": "Detail=ProxDetail Momentum Proximal=ProximalGradient",
    "_linesearch.descent": "Course=LineSearchState",
    "_linesearch.search": "LineSearch",
    "_optimizers": "Named=NamedOptimizer",
    "_scipy.calls": "ScipyCallback",
    "_search.proposals": "Widths",
    "_search.simplex": "Simplex",
    "_splitting.method": "Course=ADMMState Residuals=ADMMDetail Splitting=ADMM",
    "_splitting.parts": "Map=LinearMap",
    "_systems.broyden": "Broyden Course=BroydenState",
    "_systems.fitting": "Fitting=LevenbergMarquardt",
    "_systems.linearising": "Ahead=NextTrial",
    "_systems.losses": "Loss",
    "_systems.secants": "Full=DenseInverse Limited=LimitedInverse",
    "_systems.system": "Residuals",
    "annealing": "_Annealing=Annealing _Chain=Chain",
    "block_descent": "_Blocks=BlockDescent",
    "brent": "_Bracket=BrentState _Brent=Brent",
    "gauss_newton": "_GaussNewton=GaussNewton",
    "gradient_descent": "_Steepest=SteepestDescent",
    "nelder_mead": "_Memory=NelderMeadState _NelderMead=NelderMead",
    "newton": "_Damped=DampedNewton _Searching=Newton",
    "newton_cg": "_NewtonCG=NewtonCG",
    "newton_raphson": "_NewtonRaphson=NewtonRaphson",
    "olbfgs": "_OnlineLBFGS=OnlineLBFGS",
    "owlqn": "_OWLQN=OWLQN",
    "saddle_free_newton": "_SaddleFree=SaddleFree",
    "subgradient": "_Subgradient=Subgradient",
}

# The fields that keep their old names in the paths of leaves, as new=old.
_FIELDS = {
    "ADMMDetail": "z=split y=multipliers",
    "ADMMState": "z=split y=multipliers first_gradient=pull",
    "BrentState": "extent=slope",
    "BroydenState": "max_step=reach typical_x=unit reference=mark idle=setbacks",
    "LoopState": "method_state=memory measures=gauges",
    "NelderMeadState": "size=share",
    "NextTrial": "column_norms=units at_round_off=is_settled",
    "Region": "on_boundary=is_cut",
    "TrialCounts": "rejections=refusals",
}

# The states that were plain tuples, each with its methods. If it is nested, its fields (a, b, c)
# were ((a, b), c).
_TUPLES = {
    "BlockState": "BlockDescent",
    "DampedNewtonState": "DampedNewton",
    "DenseState": "Dense",
    "DescentState": "SteepestDescent",
    "FullBatchState": "FullBatch",
    "LBFGSBState": "LBFGSB",
    "LBFGSState": "LBFGS OWLQN",
    "LinearModelState": "GaussNewton LevenbergMarquardt NewtonRaphson",
    "NewtonCGState": "NewtonCG",
    "NewtonState": "Newton",
    "ProximalState": "ProximalGradient",
    "SaddleFreeState": "SaddleFree",
    "SubgradientState": "Subgradient",
}
_NESTED = {
    "DampedNewtonState", "FullBatchState", "LinearModelState", "NewtonCGState", "SaddleFreeState",
}  # fmt: skip


def install_modules(tagged: Mapping[str, Any]) -> None:
    """Let ``pickle`` find each old name where it looks for it."""
    for path, names in _MODULES.items():
        for name in (f"jqn.{path.partition('.')[0]}", f"jqn.{path}"):
            module = sys.modules.setdefault(name, ModuleType(name))
        for old, _, new in (entry.partition("=") for entry in names.split()):
            setattr(module, old, tagged[new or old])


def keep_key_paths(tag: str, kind: Any) -> None:
    """Make a named tuple's leaves keep their old paths, by which Orbax restores them."""
    if tag in _FIELDS:
        old = dict(entry.split("=") for entry in _FIELDS[tag].split())
        keys: list[Any] = [jax.tree_util.GetAttrKey(old.get(name, name)) for name in kind._fields]
    elif tag in _TUPLES:
        keys = [jax.tree_util.SequenceKey(index) for index in range(len(kind._fields))]
    else:
        return

    def children(state: tuple) -> tuple:
        return (state[:2], state[2]) if tag in _NESTED else tuple(state)

    jax.tree_util.register_pytree_with_keys(
        kind,
        lambda state: (list(zip(keys, children(state), strict=False)), None),
        lambda _, parts: _from_tuple(tag, kind, parts),
        lambda state: (children(state), None),
    )


def name_tuples(method: Any, state: Any, tagged: Mapping[str, Any]) -> Any:
    """A method's state from an old pickle, with a named tuple in place of each plain one."""
    if state is None:
        return None
    if getattr(method, "inner", None) is not None:
        return state._replace(inner=name_tuples(method.inner, state.inner, tagged))
    for tag, methods in _TUPLES.items():
        if type(method).__name__ in methods.split():
            return _from_tuple(tag, tagged[tag], state)
    return state


def _from_tuple(tag: str, kind: Any, parts: Any) -> Any:
    if tag not in _NESTED:
        return kind(*parts)
    pair, last = parts
    # A tree that is a prefix of a state, or that holds placeholders, may have a leaf for the pair.
    return kind(*(pair if isinstance(pair, tuple) else (pair, pair)), last)
