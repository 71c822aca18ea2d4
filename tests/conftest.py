import contextlib
import gc
import importlib.metadata
import os
import sys
import tempfile
import types
from pathlib import Path

# Each worker has one core, and tracing makes little garbage.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# With no more threads than simulated devices, XLA can hang a mesh under a test's own `jit`.
os.environ.setdefault("PJRT_NPROC", "12")
gc.set_threshold(100_000, 50)

# The tests' time is nearly all compilation, so trade the speed of the code for it. XLA
# aborts on a flag that it does not know, hence the check of the version.
# The tests marked `precision` run apart, with the optimisations that users' code gets.
OPTIMISED = "JAXSPSD_TEST_OPTIMISED" in os.environ
JAXLIB = tuple(map(int, importlib.metadata.version("jaxlib").split(".")[:2]))
if not OPTIMISED and JAXLIB <= (0, 12):
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_llvm_disable_expensive_passes=true "
        + "--xla_cpu_use_fusion_emitters=false " * (JAXLIB == (0, 10))
        + os.environ.get("XLA_FLAGS", "")
    )

import jax
import jaxtyping
import numpy as np
import pytest
from marks import cases

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)

# Every array's annotated shape and dtype is checked as the tests run. jaxtyping's hook
# for that fails on Python 3.15, up to 0.3.11 at least.
with contextlib.ExitStack() as hooks:
    if sys.version_info < (3, 15):
        hook = jaxtyping.install_import_hook("jaxspsd", "shape_checks.check_arrays")
        hooks.enter_context(hook)
    from jaxspsd.core import programs

if not OPTIMISED:
    programs._CPU_OPTIONS["xla_backend_optimization_level"] = 0


def pytest_configure(config):
    # Many tests compile the same program. The workers share them: for this run only,
    # unless the variable already names a folder.
    if "JAXSPSD_TEST_PROGRAMS" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXSPSD_TEST_PROGRAMS"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAXSPSD_TEST_PROGRAMS"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(
    params=cases({"float32": np.float32, "float64": np.float64}, slow=["float64"])
)
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def accelerators_tiles(monkeypatch):
    """The tiles of a GPU with 16 GB, for programs that are exported and not run."""
    statistics = {"bytes_limit": 16 * 2**30}
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)
    monkeypatch.setattr("jaxspsd.tiles.tiling.default_device", lambda: gpu)
    # A trace that is kept would hold the other device's tiles.
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def seed_numpy():
    # An estimator without a `random_state` draws from NumPy's global generator.
    np.random.seed(0)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    # Each program holds memory mappings, of which a process has a limited number.
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
        gc.collect()
