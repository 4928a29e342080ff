import gc
import os
import pathlib
from importlib import metadata

# Beside other workers, OpenBLAS's threads spin for minutes. It reads this when it is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"  # Examples draw, and must open no window.
# Compiling is most of the suite's time, and these shorten it. XLA_FLAGS= undoes that.
# Later versions than 0.10 abort on its flag, and are slowed by its preset.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
    + (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE"
        if metadata.version("jaxlib").startswith("0.10.")
        else "--xla_backend_extra_options=xla_cpu_disable_tiled_emitter"
    ),
)
# Workers, subprocesses and later runs share what has been compiled.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(pathlib.Path(__file__).parents[1] / ".pytest_cache" / "jax")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
gc.set_threshold(100_000)  # Tracing makes many objects and little garbage.

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

_MAPS = pathlib.Path("/proc/self/maps")  # Linux allows 65,530.
_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: (
        event.endswith("backend_compile_duration") and _compilations.append(event)
    )
)


def pytest_addoption(parser):
    parser.addoption("--every-solver", action="store_true", help="run the whole conformance matrix")
    parser.addoption("--examples", type=int, default=1, help="a factor on the random problems")


@pytest.fixture
def compilations():
    """A function that gives the number of XLA compilations so far."""
    return lambda: len(_compilations)


@pytest.fixture(autouse=True)
def _release_programs():
    """Each compiled program holds memory maps, and a process may have only so many."""
    yield
    if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.hookimpl(tryfirst=True)  # before -m reads the marks
def pytest_collection_modifyitems(items):
    """A solver's conformance tests go together, so that they find its programs compiled.

    A test is ``slow`` unless it is marked ``quick``, so that the quick suite stays short.
    """
    places = {}

    def place(item):
        is_shared = item.path.parent.name == "conformance" and hasattr(item, "callspec")
        key = item.callspec.params["solver"] if is_shared else item.path
        return places.setdefault(key, len(places))

    items.sort(key=place)
    for item in items:
        if not item.get_closest_marker("quick"):
            item.add_marker("slow")
