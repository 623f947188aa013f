"""Recover the sparsity of a Caron–Fox multigraph, with Poisson(wᵢwⱼ) edges from i to j."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from options import parse
from recovery import recover

import numpyro_crm as crm

options = parse(__doc__)
SIGMA = 0.4
ALPHA, ATOMS = (8.0, 300) if options.quick else (25.0, 2000)


def simulate_degrees() -> np.ndarray:
    series = crm.Sequential(
        crm.GeneralizedGammaProcess(ALPHA, SIGMA), 200_000, crm.ExponentialArrival()
    )
    w, rng = np.asarray(series.sample(jax.random.key(1)), float), np.random.default_rng(0)
    degrees = rng.multinomial(2 * rng.poisson(w.sum() ** 2), w / w.sum())
    return degrees[degrees > 0]


def model(degrees: np.ndarray) -> None:
    alpha = numpyro.sample("alpha", dist.LogNormal(2.5, 1.0))
    sigma = numpyro.sample("sigma", dist.Beta(2.0, 2.0))
    log_w = numpyro.sample(
        "log_w", crm.LogSpace(crm.IID(crm.GeneralizedGammaProcess(alpha, sigma), ATOMS))
    )
    # The likelihood of all the pairs depends on the graph through its degrees alone.
    numpyro.factor("edges", degrees @ log_w[: len(degrees)] - jnp.exp(log_w).sum() ** 2)


degrees = simulate_degrees()
print(f"The graph has {len(degrees)} nodes and {degrees.sum() // 2} edges.")
recover(model, degrees, {"alpha": ALPHA, "sigma": SIGMA}, options.quick)
