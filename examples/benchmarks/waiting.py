"""Whole processes, from start to exit, in seconds and in units of `python -c "import numpyro"`."""

import one_core  # noqa: F401  isort: skip

import os
import subprocess
import sys
import tempfile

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


def seconds(program: str, cache: str) -> float:
    before, environment = os.times(), os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, check=True
    )
    return sum(os.times()[2:4]) - sum(before[2:4])


for name, program in PROGRAMS.items():
    with tempfile.TemporaryDirectory() as cache:
        first = seconds(program(9), cache)
        # Each run has a shape that the cache has not seen.
        runs = [(seconds("import numpyro", cache), seconds(program(i), cache)) for i in range(3)]
    unit, warm = map(min, zip(*runs, strict=True))
    print(
        f"{name}: {warm:.1f} s, {warm / unit:.1f} imports; the first run adds {first - warm:.0f} s"
    )
