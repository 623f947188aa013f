"""Draws of weights, beside JAX, NumPy and SciPy; and their time and memory as n grows."""

from one_core import best_times  # isort: skip

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize, special, stats

import numpyro_crm as crm

MILLION, ALPHA, SIGMA = 1_000_000, 2.0, 0.4
key, rng = jax.random.key(0), np.random.default_rng(0)


def compiled(
    construction: Any, n: int, arrival: crm.Arrival | None = None
) -> tuple[Callable[[], Any], float]:
    """A sampler whose parameters are traced, and the megabytes that it works in."""

    def sample(key: jax.Array, alpha: float, sigma: float) -> jax.Array:
        return construction(crm.GeneralizedGammaProcess(alpha, sigma), n, arrival).sample(key)

    program = jax.jit(sample).lower(key, ALPHA, SIGMA).compile()
    memory = program.memory_analysis()
    return lambda: program(key, ALPHA, SIGMA), (
        memory.temp_size_in_bytes + memory.output_size_in_bytes
    ) / 1e6


def scipy_inverse_levy(counts: np.ndarray) -> list[float]:
    constant = special.gamma(1 - SIGMA)

    def excess(log_w: float, count: float) -> float:
        w = np.exp(log_w)
        tail = ALPHA / SIGMA * (w**-SIGMA * np.exp(-w) / constant - special.gammaincc(1 - SIGMA, w))
        return np.log(tail / count)

    return [optimize.brentq(excess, -60, 3, args=(count,), xtol=1e-6) for count in counts]


print(f"jax {jax.__version__}, float32, nanoseconds a draw")
gamma = jax.jit(lambda key: jax.random.gamma(key, 2 - SIGMA, (MILLION,)))
times = best_times(
    compiled(crm.IID, MILLION)[0],
    lambda: gamma(key),
    lambda: rng.gamma(2 - SIGMA, size=MILLION),
    repeats=3,
)
ours, in_jax, in_numpy = 1e9 * np.array(times) / MILLION
print(
    f"iid etgBFRY {ours:.0f}, jax.random.gamma {in_jax:.0f} (ratio {in_jax / ours:.1f}), NumPy's "
    f"gamma {in_numpy:.0f}"
)

p, (a, b) = rng.uniform(-3, 3, MILLION), rng.lognormal(size=(2, MILLION))
gig = jax.jit(lambda key, *parameters: crm.GeneralizedInverseGaussian(*parameters).sample(key))
few = slice(2000)
times = best_times(
    lambda: gig(key, p, a, b),
    lambda: stats.geninvgauss.rvs(p[few], np.sqrt(a * b)[few], scale=np.sqrt(b[few] / a[few])),
    repeats=3,
)
ours, peer = 1e9 * np.array(times) / [MILLION, few.stop]
print(f"GIG, one parameter set a draw {ours:.0f}, SciPy {peer:.0f} (ratio {peer / ours:.0f})")

for n in (1000, 100_000):
    counts = np.linspace(1, n, 1000)
    times = best_times(
        compiled(crm.Sequential, n, crm.DeterministicArrival())[0],
        lambda counts=counts: scipy_inverse_levy(counts),
    )
    ours, peer = 1e9 * np.array(times) / [n, len(counts)]
    print(
        f"inverse Lévy series of {n:,} {ours:.0f}, SciPy's brentq {peer:.0f} (ratio "
        f"{peer / ours:.0f})"
    )

for construction in (crm.IID, crm.Exchangeable, crm.Sequential):
    (small, small_memory), (large, large_memory) = (
        compiled(construction, n) for n in (MILLION // 10, MILLION)
    )
    small_time, large_time = best_times(small, large)
    print(
        f"{construction.__name__}, n from 100,000 to a million: {1e3 * small_time:.1f} to "
        f"{1e3 * large_time:.0f} ms, {small_memory:.1f} to {large_memory:.0f} MB"
    )
