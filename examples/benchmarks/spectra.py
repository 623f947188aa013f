"""One log density and gradient of each spectrum at a million observations, and float32's error."""

from one_core import best_times  # isort: skip

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

import numpyro_crm as crm

M, ALPHA, SIGMA, ATOMS = 1_000_000, 100.0, 0.5, 1_000_000


def restaurant_spectrum() -> np.ndarray:
    """From a Pitman–Yor process, by breaking sticks."""
    rng = np.random.default_rng(0)
    breaks = rng.beta(1 - SIGMA, ALPHA + SIGMA * np.arange(1, 4_000_000))
    shares = breaks * np.append(1, np.cumprod(1 - breaks[:-1]))
    counts = rng.multinomial(M, np.append(shares, 1 - shares.sum()))
    # Draws past the last stick are as good as all different.
    return crm.spectrum(np.append(counts[:-1], np.ones(counts[-1], int)))


def buffet_spectrum() -> np.ndarray:
    """From a stable beta process with c = 1."""
    alpha, sigma, j = ALPHA / 30, SIGMA, np.arange(1, M + 1)
    shape = special.poch(j + 1, -1 - sigma) * special.poch(M - j + 1, sigma)
    return np.random.default_rng(0).poisson(alpha * shape / special.beta(1 - sigma, 1 + sigma))


def gradient(make: Callable[..., Any], f: np.ndarray, n: int | None) -> Callable[[], Any]:
    """The gradient is in the logs of α and σ."""
    run = jax.jit(jax.value_and_grad(lambda x: make(*jax.numpy.exp(x), n).log_prob(f)))
    point = jax.numpy.asarray(np.log([ALPHA, SIGMA]))
    return lambda: run(point)


LAWS = {
    "ClusterSpectrum": (
        lambda alpha, sigma, n: crm.ClusterSpectrum(
            crm.GeneralizedGammaProcess(alpha, sigma), M, n
        ),
        restaurant_spectrum(),
    ),
    "FeatureSpectrum": (
        lambda alpha, sigma, n: crm.FeatureSpectrum(crm.StableBetaProcess(alpha / 30, sigma), M, n),
        buffet_spectrum(),
    ),
}

print(f"jax {jax.__version__}, m={M:,}")
for name, (make, f) in LAWS.items():
    print(f"{name}: {f.sum():,} atoms seen, in {np.count_nonzero(f)} sizes")
    for n in (None, ATOMS):
        single = gradient(make, f, n)
        (seconds,), (value, slope) = best_times(single, repeats=20), jax.device_get(single())
        with jax.enable_x64(True):
            exact, exact_slope = jax.device_get(gradient(make, f, n)())
        print(
            f"  n={n}: {1e3 * seconds:.2f} ms. The log density {exact:.3f} is off by "
            f"{value - exact:.1g} in float32, and its gradient {exact_slope.round(1)} by "
            f"{np.abs(slope - exact_slope).max():.1g}."
        )
