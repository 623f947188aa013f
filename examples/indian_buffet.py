"""Recover the power law of a binary feature matrix with a stable beta process.

Each feature that was seen takes one atom of the construction. The others are the unseen rest.
The same posterior from `FeatureSpectrum`, with no truncation, gives the verdict on n.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from options import parse
from recovery import report, run_nuts
from scipy import special

import numpyro_crm as crm

options = parse(__doc__)
ALPHA, SIGMA, ROWS = 5.0, 0.3, 60
ATOMS = 300 if options.quick else 2000


def simulate_buffet() -> np.ndarray:
    """How many rows have each feature, from the exact three-parameter buffet with c = 1."""
    rng, counts = np.random.default_rng(0), np.zeros(0, int)
    for row in range(ROWS):
        counts += rng.random(len(counts)) < (counts - SIGMA) / (row + 1)
        rate = ALPHA * special.poch(1 + SIGMA, row) / special.factorial(row + 1)
        counts = np.append(counts, np.ones(rng.poisson(rate), int))
    return counts


def sample_process() -> crm.Process:
    alpha = numpyro.sample("alpha", dist.Gamma(2.0, 0.3))
    return crm.StableBetaProcess(alpha, numpyro.sample("sigma", dist.Beta(2.0, 2.0)))


def model(counts: np.ndarray, n: int) -> None:
    log_w = numpyro.sample("log_w", crm.LogSpace(crm.Exchangeable(sample_process(), n)))
    # The atoms are exchangeable, so the features that were seen may as well come first.
    log_miss, seen = jnp.log(-jnp.expm1(log_w)), len(counts)
    logits = (log_w - log_miss)[:seen]
    numpyro.sample("counts", dist.Binomial(ROWS, logits=logits).to_event(1), obs=counts)
    numpyro.factor("unseen", ROWS * log_miss[seen:].sum())


def exact_model(counts: np.ndarray) -> None:
    numpyro.sample("f", crm.FeatureSpectrum(sample_process(), ROWS), obs=crm.spectrum(counts, ROWS))


counts = simulate_buffet()
print(f"{ROWS} rows have {len(counts)} features, {(counts == 1).sum()} of them only once.")
fits = {ATOMS: run_nuts(model, counts, ATOMS, quick=options.quick, draws=800, seed=1)}
fits[None] = run_nuts(exact_model, counts, quick=options.quick, draws=2000)
report(fits[ATOMS], {"alpha": ALPHA, "sigma": SIGMA})
print(crm.diagnostics.compare_truncations(fits))
