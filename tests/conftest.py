import contextlib
import ctypes
import gc
import itertools
import os
import signal

import jax
import pytest
from hypothesis import settings

from jaxpso._compile import background, cache, internals, options
from jaxpso._util import platforms
from jaxpso.driver.plans import placement

# Most tests compile for far longer than they run, so XLA is told not to optimise, which takes a
# third of the time. Tests that use the `optimised` fixture get the programs that users get.
HASTY = {
    "xla_backend_optimization_level": (0, 3),
    "xla_llvm_disable_expensive_passes": (True, False),
}
if jax.__version_info__ < (0, 11):
    HASTY["xla_cpu_use_fusion_emitters"] = (False, True)
FLAGS = [f"--{name}={str(value).lower()}" for name, (value, _) in HASTY.items()]
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, "--xla_cpu_parallel_codegen_split_count=1"])
# On a GPU, the tests and the processes that they start must share its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

jax.config.update("jax_enable_x64", True)
# Tracing makes many small objects, and each operation would record its whole traceback.
gc.set_threshold(20_000)
jax.config.update("jax_traceback_in_locations_limit", 0)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

_MODULES = itertools.count(1)


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with internals.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(scope="session")
def _home(tmp_path_factory):
    """One folder for all workers, which so share their compiled programs."""
    own = tmp_path_factory.getbasetemp()
    return (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache"


@pytest.fixture(autouse=True)
def _private_cache(_home, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(_home))
    monkeypatch.setenv("JAXPSO_CACHE", str(_home / "jaxpso"))
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.fixture(autouse=True, scope="module")
def _free_programs():
    """Thousands of compiled programs would exhaust the process's memory and its maps."""
    yield
    background.finish()
    cache.clear()
    if next(_MODULES) % 4 == 0:  # not every time, as the small operations then compile again
        jax.clear_caches()
    gc.collect()
    with contextlib.suppress(OSError, AttributeError, TypeError):  # glibc keeps what was freed
        ctypes.CDLL(None).malloc_trim(0)


@pytest.fixture
def optimised(monkeypatch):
    usual = options._FOR_CPU | {name: value for name, (_, value) in HASTY.items()}
    monkeypatch.setattr(options, "_FOR_CPU", usual)
    jax.devices()  # XLA reads its flags once, when it starts
    monkeypatch.delenv("XLA_FLAGS")


def always(mode):
    return lambda traits, sizes, hardware: "apart" if sizes.in_python else mode


@pytest.fixture(params=["apart", "fused"])
def either_loop(request, monkeypatch):
    """Short jobs compile the optimizer apart from the objective. This tests the other way too."""
    monkeypatch.setattr(placement, "choose_mode", always(request.param))


@pytest.fixture
def fused(monkeypatch):
    monkeypatch.setattr(placement, "choose_mode", always("fused"))


@pytest.fixture
def gpu_forms(monkeypatch):
    """Programs take a GPU's forms and its loop, as with JAXPSO_FORMS=gpu."""
    monkeypatch.setattr(platforms, "FORCED", "gpu")


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, before)
