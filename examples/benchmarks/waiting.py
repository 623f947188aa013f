"""Whole processes, from start to exit, in seconds and in units of `python -c "import numpyro"`.

Name the parts to run, from numba and jax; by default both run.
"""

import one_core  # noqa: F401  isort: skip

import os
import subprocess
import sys
import tempfile
from functools import partial

FIT = """
import jax, numpy as np, numpyro_crm as crm
rng = np.random.default_rng(0)
x = (rng.normal(size=%s).T + 4 * rng.integers(3, size=%d)).T
fit = crm.NGGPMixture(%s).fit(jax.random.key(0), x)
print(fit, fit.partition(), fit.density(x[:5]).mean((0, 1)))
"""
PROGRAMS = {
    "100 values, n=None": lambda more: FIT % (100 + more, 100 + more, "n=None"),
    "130 × 3, default n": lambda more: FIT % ((130 + more, 3), 130 + more, ""),
    "truncation_error": lambda more: (
        "import numpyro_crm as crm\n"
        f"print(crm.truncation_error(crm.GeneralizedGammaProcess(2.0, 0.4), {100 + more}).mean)"
    ),
}
GALAXIES = """
import jax, numpyro_crm as crm
crm.NGGPMixture().fit(jax.random.key(0), crm.datasets.galaxies(), %s)
"""
WITH_JAX = {
    "NUTS, 50 steps": GALAXIES % 'method="nuts", num_warmup=25, num_samples=25, num_chains=1',
    "SVI": GALAXIES % 'method="svi"',
}


def seconds(program: str, **variables: str) -> float:
    before, environment = os.times(), os.environ | variables
    subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, check=True
    )
    return sum(os.times()[2:4]) - sum(before[2:4])


def numba() -> None:
    for name, program in PROGRAMS.items():
        with tempfile.TemporaryDirectory() as cache:
            run = partial(seconds, NUMBA_CACHE_DIR=cache)
            first = run(program(9))
            # Each run has a shape that the cache has not seen.
            runs = [(run("import numpyro"), run(program(i))) for i in range(3)]
        unit, warm = map(min, zip(*runs, strict=True))
        print(f"{name}: {warm:.1f} s, {warm / unit:.1f} imports of {unit:.1f} s")
        print(f"  the first run adds {first - warm:.0f} s")


def jax() -> None:
    for name, program in WITH_JAX.items():
        # This fills Numba's cache.
        seconds(program)
        with tempfile.TemporaryDirectory() as cache:
            settings = {
                "JAX_COMPILATION_CACHE_DIR": cache,
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
                "PYTHONHASHSEED": "0",
            }
            cold, warm = (seconds(program, **settings) for _ in range(2))
        print(f"{name}: {cold:.0f} s, and {warm:.0f} s from JAX's cache")


for part in sys.argv[1:] or ("numba", "jax"):
    {"numba": numba, "jax": jax}[part]()
