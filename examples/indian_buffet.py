"""Recover the power law of a binary feature matrix with a stable beta process.

Each feature that was seen has a weight of its own, and a construction stands for the unseen rest.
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
ATOMS = 50 if options.quick else 400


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
    process = sample_process()
    # Atoms are points of a Poisson process, so the prior of a seen weight is the Lévy density.
    seen = numpyro.sample("seen", dist.Uniform().expand([len(counts)]).to_event(1))
    numpyro.factor("intensity", process.log_density(jnp.log(seen)).sum())
    numpyro.sample("counts", dist.Binomial(ROWS, seen).to_event(1), obs=counts)
    # The other atoms are a copy of the whole process, none of which is in any row.
    log_rest = numpyro.sample("log_rest", crm.LogSpace(crm.Exchangeable(process, n)))
    numpyro.factor("unseen", ROWS * jnp.log(-jnp.expm1(log_rest)).sum())


def exact_model(counts: np.ndarray) -> None:
    numpyro.sample("f", crm.FeatureSpectrum(sample_process(), ROWS), obs=crm.spectrum(counts, ROWS))


counts = simulate_buffet()
print(f"{ROWS} rows have {len(counts)} features, {(counts == 1).sum()} of them only once.")
fits = {ATOMS: run_nuts(model, counts, ATOMS, quick=options.quick, draws=1200, seed=1)}
fits[None] = run_nuts(exact_model, counts, quick=options.quick, draws=2000)
report(fits[ATOMS], {"alpha": ALPHA, "sigma": SIGMA})
print(crm.diagnostics.compare_truncations(fits))
