"""What a release has stored opens in every later one, and new pickles name nothing private."""

import copy
import io
import pickle
import subprocess
import sys
import zipfile

import flax.serialization
import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from jqn._storage import old_names
from tests.objectives import bowl
from tests.storage import front_doors
from tests.storage.cases import (
    CASES,
    CASES_IN,
    FOLDERS,
    TRANSFORMATIONS,
    optax_step,
    others,
    problem_for,
)

ARCHIVES = {
    version: zipfile.ZipFile(io.BytesIO((folder / "pickles.zip").read_bytes()))
    for version, folder in FOLDERS.items()
}
FOLDER, ARCHIVE = FOLDERS[1], ARCHIVES[1]


class Recorder(pickle.Unpickler):
    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.names = set()

    def find_class(self, module, name):
        if module.partition(".")[0] == "jqn":
            self.names.add((module, name))
        return super().find_class(module, name)


def released(name, version=1):
    return pickle.loads(ARCHIVES[version].read(name))


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), actual, expected)


def fresh(solver):
    x0, args = problem_for(solver)
    return jax.eval_shape(lambda: solver.init(bowl, x0, args))


@pytest.mark.parametrize(
    ("name", "version"),
    [
        pytest.param(name, version, marks=() if name == "lbfgs" else pytest.mark.slow)
        for name in CASES_IN[2]
        for version, cases in CASES_IN.items()
        if name in cases
    ],
)
@pytest.mark.quick
def test_a_released_pickle_goes_on_as_it_did_then(name, version):
    solver, (result, following) = CASES_IN[version][name], released(name, version)
    _, args = problem_for(solver)
    assert jax.tree.structure(result.state) == jax.tree.structure(fresh(solver))
    assert result.message in repr(result)
    later = solver.update(bowl, result.state, args)
    stored = jqn.restore(following, later)
    assert later.nit == stored.nit
    assert_allclose(later.x, stored.x, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ARCHIVE.namelist())
@pytest.mark.quick
def test_a_new_pickle_names_the_loader_alone(name):
    stored = released(name)
    reader = Recorder(pickle.dumps(stored))
    assert_same(reader.load(), stored)
    assert reader.names == {("jqn", "unpickle")}
    assert_same(copy.deepcopy(stored), stored)


@pytest.mark.quick
def test_the_fixtures_use_the_old_names():
    used = set()
    for name in ARCHIVE.namelist():
        reader = Recorder(ARCHIVE.read(name))
        reader.load()
        used |= reader.names
    listed = {
        (f"jqn.{module}", entry.partition("=")[0])
        for module, names in old_names._MODULES.items()
        for entry in names.split()
    }
    assert listed - used == {("jqn._core.sharded", "Sharded")}  # It needs several devices.


@pytest.mark.quick
def test_the_tags_and_fields_of_format_1_stay():
    """A new pickle holds a tag and its fields in order, so a rename takes an alias for the tag."""
    for name in ARCHIVE.namelist():
        with zipfile.ZipFile(FOLDER / "tagged.zip") as tagged:
            assert_same(pickle.loads(tagged.read(name)), released(name))


def test_a_released_pickle_opens_before_jqn_is_imported():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[0].nit)"
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=ARCHIVE.read("levenberg_marquardt"),
        capture_output=True,
        cwd=FOLDER.parents[2],
    )
    assert done.stdout.strip() == b"1", done.stderr


@pytest.mark.parametrize("version", FOLDERS)
def test_the_other_results_open_whole(version):
    stored, now = released("others", version), others()
    if version == 1:
        assert_allclose(stored.pop("minimize").x, problem_for(CASES["lbfgs"])[1][0])
    assert jax.tree.structure(stored) == jax.tree.structure(now)
    assert stored["status"] is jqn.Status.STOPPED
    assert stored["result"].x["name"] == "held"
    x0, args = problem_for(CASES["lbfgs"])
    same_iterates = jqn.lbfgs.run(bowl, x0, args, gtol=np.finfo(float).eps ** 0.5)
    assert_allclose(stored["hess_inv"].todense(), same_iterates.hess_inv.todense(), rtol=1e-3)
    assert_allclose(stored["starts"].all.x, now["starts"].all.x)
    assert_allclose(stored["kkt"].error, now["kkt"].error)


@pytest.mark.filterwarnings("ignore:Sharding info not provided")
@pytest.mark.parametrize("name", front_doors.SOLVES)
def test_a_result_of_the_old_front_doors_opens_in_every_form(name, tmp_path):
    solver, fun, options = front_doors.SOLVES[name]
    with zipfile.ZipFile(front_doors.FOLDER / "front_doors.zip") as archive:
        result, leaves = (pickle.loads(archive.read(name + end)) for end in ("", ".leaves"))
    with zipfile.ZipFile(front_doors.FOLDER / "front_doors_orbax.zip") as archive:
        archive.extractall(tmp_path)
    with ocp.StandardCheckpointer() as store:
        checkpoint = store.restore(tmp_path)[name]
    assert result.success
    assert_allclose(result.x, front_doors.CENTRE, atol=1e-5)
    assert_same(jax.tree.leaves(result), leaves)
    like = jax.eval_shape(lambda: solver.run(fun, front_doors.X0, **options))
    for saved in (leaves, checkpoint):
        restored = jqn.restore(saved, like)
        assert_same(restored.state._loop, result.state._loop)
        assert restored.message == result.message
    assert solver.run(fun, result.x, warm_start=result.state, **options).success


def test_such_a_pickle_opens_before_jqn_is_imported():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).success)"
    with zipfile.ZipFile(front_doors.FOLDER / "front_doors.zip") as archive:
        stored = archive.read("bounded")
    output = subprocess.check_output(
        [sys.executable, "-c", script], input=stored, cwd=FOLDER.parents[2]
    )
    assert output.strip() == b"True"


@pytest.mark.parametrize("version", FOLDERS)
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_released_optax_state_goes_on(name, version):
    transformation, (x, state, as_flax, following) = (
        TRANSFORMATIONS[name],
        released(f"optax.{name}", version),
    )
    assert_same(flax.serialization.from_bytes(transformation.init(x), as_flax), state)
    assert_allclose(optax_step(transformation, x, state)[0], following)


@pytest.mark.filterwarnings("ignore:Sharding info not provided")
@pytest.mark.parametrize("version", FOLDERS)
def test_a_released_checkpoint_restores_into_fresh_states(version, tmp_path):
    with zipfile.ZipFile(FOLDERS[version] / "orbax.zip") as archive:
        archive.extractall(tmp_path)
    like = {name: fresh(solver) for name, solver in CASES_IN[version].items()}
    with ocp.StandardCheckpointer() as store:
        restored = jqn.restore(store.restore(tmp_path), like)
    assert_same(restored, {name: released(name, version)[0].state for name in like})


@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_restore_takes_todays_format_too_and_explains_a_mismatch(tmp_path):
    starts = np.array([[1.0, 2.0], [3.0, 4.0]])
    result = jax.vmap(lambda x0: jqn.lbfgs.run(bowl, x0, (0.5,), maxiter=2))(starts)
    with ocp.StandardCheckpointer() as store:
        store.save(tmp_path / "batch", result)
        store.wait_until_finished()
        saved = store.restore(tmp_path / "batch")
    blank = jax.tree.map(np.zeros_like, result)
    assert_same(jqn.restore(saved, blank), result)
    assert_same(jqn.restore(jax.tree.leaves(result), blank), result)
    with pytest.raises(ValueError, match=r"has shape \(2,\), not \(\)"):
        jqn.restore(saved, jax.tree.map(lambda leaf: leaf[0], blank))
    version, *others = jax.tree.leaves(result)
    with pytest.raises(ValueError, match="Upgrade jqn"):
        jqn.restore([version + 1, *others], blank)


@pytest.mark.quick
def test_a_pickle_from_a_later_format_says_to_upgrade():
    for version, tag in [(3, "State"), (1, "ASolverToCome")]:
        with pytest.raises(ValueError, match="upgrade jqn"):
            jqn.unpickle(version, tag)


@pytest.mark.quick
def test_a_state_with_a_traced_function_says_how_to_store_it():
    schedule = optax.constant_schedule(0.1)
    state = jax.eval_shape(lambda: jqn.sgd.init(bowl, np.ones(2), (0.0,), learning_rate=schedule))
    with pytest.raises(TypeError, match="Save it with Orbax"):
        pickle.dumps(state)
    assert jax.tree.structure(copy.deepcopy(state)) == jax.tree.structure(state)
