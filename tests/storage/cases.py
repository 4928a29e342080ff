"""The solves whose stored forms are in this folder, and the program that wrote those.

The files in ``format_1`` come from running ``python -m tests.storage.cases`` with the jqn of commit
2358584, apart from ``tagged.zip``, which holds the same objects as pickled by `jqn.unpickle`'s
first release. Those in ``format_2`` come from commit a92bfdb. They are never written again: a new
format gets a new folder.
"""

import pathlib
import pickle
import shutil
import sys
import tempfile
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jqn
from tests.objectives import bowl
from tests.solvers.conformance.conftest import SOLVERS, Solver

FOLDERS = {version: pathlib.Path(__file__).with_name(f"format_{version}") for version in (1, 2)}
ADDED_LATER = {"anderson", "newton_krylov", "nonlinear_cg", "sparse_fit", "sparse_newton", "sqp"}
ADDED_LATER |= {"basinhopping", "cma_es", "differential_evolution"}
KEY = jax.random.key(0)


def circle(x, *args):
    return 4 - x @ x


def x_step(v, step, centre):
    return (v + step * centre) / (1 + step)


class WithCallables(Solver):
    def update(self, fun, state, args=()):
        again = {name: self.options[name] for name in ("prox", "x_step")}
        return self.module.update(fun, state, args, **again)


class Quadratic(Solver):
    """The bowl as a quadratic program, with a constraint of each kind."""

    ROWS = {"G": np.array([[1.0, 0, 1]]), "h": np.ones(1), "A": np.ones((1, 3)), "b": np.zeros(1)}  # noqa: RUF012

    def init(self, fun, x0, args=()):
        return jqn.qp.init(np.eye(3), -args[0], bounds=(-3, 3), **self.ROWS)

    def update(self, fun, state, args=()):
        return jqn.qp.update(np.eye(3), -args[0], state, **self.ROWS)


# The options that put further classes into a state.
CASES = {name: solver for name, solver in SOLVERS.items() if name not in ADDED_LATER} | {
    "lbfgs_options": Solver(jqn.lbfgs, "", precond=2.0, trace="x", maxiter=9, callback=id),
    "olbfgs_dense": type(SOLVERS["olbfgs"])(jqn.olbfgs, "", memory=None),
    "block_descent_random": Solver(jqn.block_descent, "", blocks=3, order="random", key=KEY),
    "adam_plateau": Solver(jqn.adam, "", learning_rate=0.1, plateau_factor=0.5, clip_norm=9.0),
    "robust_fit": type(SOLVERS["gauss_newton"])(
        jqn.levenberg_marquardt, "", bounds=(-3, 3), loss="huber"
    ),
    "active_constraint": Solver(jqn.augmented_lagrangian, "", ineq=circle, polish=False),
    "admm_x_step": WithCallables(jqn.admm, "", prox=jqn.prox.l1(0.1), x_step=x_step),
    "nelder_mead_xatol": Solver(jqn.nelder_mead, "", xatol=1e-3),
}
CASES_IN = {1: CASES, 2: CASES | SOLVERS | {"qp": Quadratic(jqn.qp, "")}}
TRANSFORMATIONS = {
    "lbfgs": jqn.optax.lbfgs(),
    "lbfgsb": jqn.optax.lbfgsb((-3, 3)),
    "owlqn": jqn.optax.owlqn(0.1),
    "olbfgs": jqn.optax.olbfgs(),
    "proximal": jqn.optax.proximal(0.1, jqn.prox.l1(0.1)),
}


def problem_for(solver):
    n = 1 if "scalar" in solver.traits else 3
    return np.array([-1.2, 1.0, 0.5])[:n], (np.array([0.3, -2.0, 1.5])[:n],)


def states_of(solver, count):
    x0, args = problem_for(solver)
    states = [solver.init(bowl, x0, args)]
    while len(states) < count:
        states.append(solver.update(bowl, states[-1], args))
    return states


def optax_step(transformation, x, state):
    def fun(x):
        return bowl(x, jnp.array([0.3, -2.0, 1.5]))

    value, grad = jax.value_and_grad(fun)(x)
    step, state = transformation.update(grad, state, x, value=value, grad=grad, value_fn=fun)
    return optax.apply_updates(x, step), state


def others():
    """Whatever else jqn returns."""
    x0, args = problem_for(SOLVERS["lbfgs"])
    mixed = {"x": x0, "mask": np.ones(2, bool), "name": "held"}
    result = jqn.lbfgs.run(lambda p: bowl(p["x"], *args), mixed, trace=True, maxiter=30)
    return {
        "result": result,
        "hess_inv": result.hess_inv,
        "wide": jqn.lbfgs.init(bowl, np.ones(40), (0.0,), memory=2),
        "trace": result.trace,
        "status": jqn.Status.STOPPED,
        "iterate": jqn.Iterate(x0, 1.0, x0, None, 2, 3),
        "starts": jqn.multistart(jqn.lbfgs, bowl, np.stack([x0, -x0]), args),
        "kkt": jqn.kkt(bowl, x0, args, ineq=circle, multipliers=([], 0.5)),
        # Format 1 has one more: jqn.minimize(bowl, x0, args, callback=id, options={"maxls": 9}).
    }


def write(version):
    import flax.serialization
    import orbax.checkpoint as ocp

    target = FOLDERS[version]
    target.mkdir(exist_ok=True)
    saved = {}
    with zipfile.ZipFile(target / "pickles.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, solver in CASES_IN[version].items():
            _, state, following = states_of(solver, 3)
            saved[name] = state
            leaves = jax.tree.map(np.asarray, jax.tree.leaves(following))
            archive.writestr(name, pickle.dumps((jqn.Result(state), leaves)))
        for name, transformation in TRANSFORMATIONS.items():
            x = jnp.array([-1.2, 1.0, 0.5])
            x, state = optax_step(transformation, x, transformation.init(x))
            following, _ = optax_step(transformation, x, state)
            as_flax = flax.serialization.to_bytes(state)
            archive.writestr(f"optax.{name}", pickle.dumps((x, state, as_flax, following)))
        archive.writestr("others", pickle.dumps(others()))
    with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as store:
        store.save(f"{folder}/states", saved)
        store.wait_until_finished()
        pathlib.Path(folder, "states", "commit_success.txt").write_text("")  # It holds a path.
        shutil.make_archive(str(target / "orbax"), "zip", f"{folder}/states")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    version = int(states_of(CASES["lbfgs"], 1)[0]._version)
    if (FOLDERS[version] / "pickles.zip").exists():
        sys.exit(f"Format {version}'s files have been written, by the jqn of its own commit.")
    write(version)
