"""Results of ``jqn.minimize``, ``jqn.least_squares`` and ``jqn.root``, which version 0.2 had.

The files ``format_2/front_doors*.zip`` come from running ``python -m tests.storage.front_doors``
with the jqn of commit a92bfdb. They are never written again.
"""

import pathlib
import pickle
import shutil
import tempfile
import zipfile

import jax
import jax.numpy as jnp
import numpy as np

import jqn

FOLDER = pathlib.Path(__file__).with_name("format_2")
X0, CENTRE = np.array([-1.2, 1.0, 0.5]), np.array([0.3, -2.0, 1.5])
BOX = (-3.0, 3.0)


def residuals(x):
    return jnp.sinh(x - CENTRE)


def cost(x):
    return jnp.sum(jnp.cosh(x - CENTRE))


def ball(x):
    return jnp.array([9 - x @ x])


# For each result: the solver that made it, with the function and the options that set its shapes.
SOLVES = {
    "minimize": (jqn.lbfgs, cost, {}),
    "bounded": (jqn.lbfgsb, cost, {"bounds": BOX}),
    "constrained": (jqn.augmented_lagrangian, cost, {"ineq": ball}),
    "simplex": (jqn.nelder_mead, cost, {"xatol": 1e-6, "fatol": 1e-6}),
    "least_squares": (jqn.levenberg_marquardt, residuals, {}),
    "root": (jqn.newton_raphson, residuals, {}),
}


def write():
    import orbax.checkpoint as ocp

    inside = {"type": "ineq", "fun": ball}
    results = {
        "minimize": jqn.minimize(cost, X0, callback=id),
        "bounded": jqn.minimize(cost, X0, bounds=[BOX], tol=1e-8, options={"ftol": 1e-14}),
        "constrained": jqn.minimize(cost, X0, constraints=inside, tol=1e-8),
        "simplex": jqn.minimize(cost, X0, method="Nelder-Mead", tol=1e-6),
        "least_squares": jqn.least_squares(residuals, X0, ftol=1e-9, xtol=1e-9, gtol=1e-9),
        "root": jqn.root(residuals, X0, tol=1e-9),
    }
    FOLDER.mkdir(exist_ok=True)
    with zipfile.ZipFile(FOLDER / "front_doors.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, result in results.items():
            archive.writestr(name, pickle.dumps(result))
            leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(result)]
            archive.writestr(f"{name}.leaves", pickle.dumps(leaves))
    with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as store:
        store.save(f"{folder}/results", results)
        store.wait_until_finished()
        pathlib.Path(folder, "results", "commit_success.txt").write_text("")  # It holds a path.
        shutil.make_archive(str(FOLDER / "front_doors_orbax"), "zip", f"{folder}/results")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write()
