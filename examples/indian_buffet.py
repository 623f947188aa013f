"""Recover the power law of a binary feature matrix with a stable beta process.

Each feature that was seen has a weight of its own, and a construction stands for the unseen rest.
The same posterior from `FeatureSpectrum`, with no truncation, gives the verdict on n.
"""

import jax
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
ATOMS, LARGEST_FIRST = 50, crm.DeterministicArrival()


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
    with numpyro.plate("feature", len(counts)):
        # The prior of a seen weight is the Lévy density, here with the Jacobian of its logit.
        logits = numpyro.sample("logits", dist.ImproperUniform(dist.constraints.real, (), ()))
        log_w = jax.nn.log_sigmoid(logits)
        numpyro.factor("intensity", process.log_density(log_w) + 2 * log_w - logits)
        numpyro.sample("counts", dist.Binomial(ROWS, logits=logits), obs=counts)
    log_rest = numpyro.sample("log_rest", crm.LogSpace(crm.Sequential(process, n, LARGEST_FIRST)))
    # The atoms below the last enter by their mean mass. Left out, they would make a large σ free.
    dust = jnp.exp(process.log_density(log_rest[-1]) + 2 * log_rest[-1]) / (1 - process.sigma)
    numpyro.factor("unseen", ROWS * (jnp.log(-jnp.expm1(log_rest)).sum() - dust))


def exact_model(counts: np.ndarray) -> None:
    numpyro.sample("f", crm.FeatureSpectrum(sample_process(), ROWS), obs=crm.spectrum(counts, ROWS))


counts = simulate_buffet()
print(f"{ROWS} rows have {len(counts)} features, {(counts == 1).sum()} of them only once.")
fits = {ATOMS: run_nuts(model, counts, ATOMS, quick=options.quick, draws=2000, seed=1)}
fits[None] = run_nuts(exact_model, counts, quick=options.quick, draws=8000)
report(fits[ATOMS], {"alpha": ALPHA, "sigma": SIGMA})
print(crm.diagnostics.compare_truncations(fits))
