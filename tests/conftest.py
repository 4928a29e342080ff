import os

# Beside other workers, OpenBLAS's threads spin for minutes. It reads this when it is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"  # Examples draw, and must open no window.

import jax
import pytest
from hypothesis import HealthCheck, settings

# Compiling is most of the suite's time, and these cut it to a third. XLA_FLAGS= undoes that.
_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE"
os.environ.setdefault("XLA_FLAGS", _QUICK)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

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


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
