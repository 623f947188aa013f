import gc
import os
import time
import warnings
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# Compiled programs go to disk, where modules, workers, subprocesses and later runs all find them.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".cache/jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# NumPyro orders parameters by a set, so only with one seed do those processes share programs.
os.environ.setdefault("PYTHONHASHSEED", "0")
# This version's older code generator takes half the time. Later ones abort on the flag.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
# Tracing makes millions of objects that stay alive, and each full collection visits them all.
gc.set_threshold(100_000, 20, 20)
# ArviZ 0.23 renames a file at each day's first import, over which two workers could collide.
if version("arviz").startswith("0.") and "PYTEST_XDIST_WORKER" not in os.environ:
    with warnings.catch_warnings(action="ignore"):
        import arviz  # noqa: F401


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[32, 64], ids=["float32", "float64"])
def bits(request):
    with jax.enable_x64(request.param == 64):
        yield request.param


@pytest.fixture
def quick_compile():
    """For slow tests that compile much and compute little. Quick tests have it by default."""


@pytest.fixture
def full_compile():
    """For quick tests that compute much. Slow and release tests have it by default."""


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    # A hook comes before fixtures of any scope. Unoptimised code compiles in half the time.
    names = item.fixturenames
    slow = item.get_closest_marker("slow") or item.get_closest_marker("release")
    optimised = "full_compile" in names or (slow and "quick_compile" not in names)
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """Each program holds memory maps, of which Linux allows a process 65,530."""
    start, maps = time.monotonic(), Path("/proc/self/maps")
    yield
    may_have_compiled = time.monotonic() - start > 0.5
    if may_have_compiled and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
