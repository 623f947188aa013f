"""Recover the power law of a binary feature matrix with a stable beta process."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from options import parse
from recovery import recover
from scipy import special

import numpyro_crm as crm

options = parse(__doc__)
ALPHA, SIGMA = 5.0, 0.5
ROWS, ATOMS = (30, 300) if options.quick else (100, 2000)


def simulate_buffet() -> np.ndarray:
    """How many rows have each feature, from the exact three-parameter buffet with c = 1."""
    rng, counts = np.random.default_rng(0), np.zeros(0, int)
    for row in range(ROWS):
        counts += rng.random(len(counts)) < (counts - SIGMA) / (row + 1)
        rate = ALPHA * special.poch(1 + SIGMA, row) / special.factorial(row + 1)
        counts = np.append(counts, np.ones(rng.poisson(rate), int))
    return counts


def model(counts: np.ndarray) -> None:
    alpha = numpyro.sample("alpha", dist.Gamma(2.0, 0.3))
    sigma = numpyro.sample("sigma", dist.Beta(2.0, 2.0))
    weights = crm.IID(crm.StableBetaProcess(alpha, sigma), ATOMS)
    log_w = numpyro.sample("log_w", crm.LogSpace(weights))
    # The atoms are exchangeable, so the features that were seen may as well come first.
    logits = log_w - jnp.log(-jnp.expm1(log_w))
    numpyro.sample(
        "counts", dist.Binomial(ROWS, logits=logits), obs=np.pad(counts, (0, ATOMS - len(counts)))
    )


counts = simulate_buffet()
print(f"{ROWS} rows have {len(counts)} features, {(counts == 1).sum()} of them only once.")
recover(model, counts, {"alpha": ALPHA, "sigma": SIGMA}, options.quick)
