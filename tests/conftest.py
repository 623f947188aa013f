import os
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# Compiled programs go to disk, where modules, workers, subprocesses and later runs all find them.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".cache/jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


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
    """For tests that compile much and compute little."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    # Each program holds memory maps, of which a process may have only so many.
    yield
    jax.clear_caches()
