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
from recovery import report, run_nuts

import numpyro_crm as crm

options = parse(__doc__)
PROCESS, BETA, EXPOSURE, ATOMS = crm.GeneralizedGammaProcess(8.0, 0.3), 0.8, 50.0, 400


def positions_given(log_w: jax.Array, beta: float) -> dist.Normal:
    return dist.Normal(0.0, jnp.exp(-beta * log_w / 2))


def simulate() -> tuple[np.ndarray, np.ndarray]:
    keys = jax.random.split(jax.random.key(0), 3)
    log_w = crm.LogSpace(crm.Sequential(PROCESS, 20_000)).sample(keys[0])
    photons = jax.random.poisson(keys[1], EXPOSURE * jnp.exp(log_w))
    positions = positions_given(log_w, BETA).sample(keys[2])
    return np.asarray(photons[photons > 0]), np.asarray(positions[photons > 0])


def model(data: tuple[np.ndarray, np.ndarray]) -> None:
    photons, positions = data
    beta = numpyro.sample("beta", dist.Normal(0.0, 1.0))
    log_w = numpyro.sample("log_w", crm.LogSpace(crm.IID(PROCESS, ATOMS)))
    seen = log_w[: len(photons)]
    numpyro.factor("photons", photons @ seen - EXPOSURE * jnp.exp(log_w).sum())
    numpyro.sample("positions", positions_given(seen, beta), obs=positions)


data = simulate()
print(f"{len(data[0])} sources were seen.")
report(run_nuts(model, data, quick=options.quick), {"beta": BETA})
