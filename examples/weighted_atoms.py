"""A measure whose atoms depend on their weights: bright sources lie nearer the centre of a field.

Each source has a weight w, emits Poisson(50 w) photons, and sits at a position from N(0, w⁻ᵝ).
A position is seen only if the source emits.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from options import parse
from recovery import check, run_nuts, summarise

import numpyro_crm as crm

options = parse(__doc__)
PROCESS, BETA, EXPOSURE = crm.GeneralizedGammaProcess(8.0, 0.3), 0.8, 50.0


def positions_given(log_w: jax.Array, beta: float) -> dist.Normal:
    return dist.Normal(0.0, jnp.exp(-beta * log_w / 2))


def simulate() -> tuple[np.ndarray, np.ndarray]:
    keys = jax.random.split(jax.random.key(0), 3)
    log_w = crm.LogSpace(crm.Sequential(PROCESS, 20_000)).sample(keys[0])
    photons = jax.random.poisson(keys[1], EXPOSURE * jnp.exp(log_w))
    positions = positions_given(log_w, BETA).sample(keys[2])
    return np.asarray(photons[photons > 0]), np.asarray(positions[photons > 0])


def model(photons: np.ndarray, positions: np.ndarray) -> None:
    beta = numpyro.sample("beta", dist.Normal(0.0, 1.0))
    log_w = numpyro.sample("log_w", crm.LogSpace(crm.SeenWeights(PROCESS, len(photons))))
    with numpyro.plate("source", len(photons)):
        numpyro.sample("photons", dist.Poisson(EXPOSURE * jnp.exp(log_w)), obs=photons)
        numpyro.sample("positions", positions_given(log_w, beta), obs=positions)
    numpyro.factor("dark", -PROCESS.laplace_exponent(EXPOSURE))


photons, positions = simulate()
print(f"{len(photons)} sources were seen. The true beta is {BETA}.")
mcmc = run_nuts(model, photons, positions, quick=options.quick)
summarise(mcmc, "beta")
check(mcmc, "beta")
