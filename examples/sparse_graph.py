"""Recover the sparsity of a Caron–Fox multigraph, with Poisson(wᵢwⱼ) edges from i to j.

Each node with an edge has a weight of its own, and a construction stands for the unseen rest.
There is no exact fit to compare with, so three sizes give the verdict on n.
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
ALPHA, SIGMA, ARRIVAL = 8.0, 0.2, crm.ExponentialArrival()
SIZES = [1, 8] if options.quick else [1, 8, 64]


def simulate_degrees() -> np.ndarray:
    series = crm.Sequential(crm.GeneralizedGammaProcess(ALPHA, SIGMA), 20_000, ARRIVAL)
    w, rng = np.asarray(series.sample(jax.random.key(1)), float), np.random.default_rng(0)
    degrees = rng.multinomial(2 * rng.poisson(w.sum() ** 2), w / w.sum())
    return degrees[degrees > 0]


def model(degrees: np.ndarray, n: int) -> None:
    alpha = numpyro.sample("alpha", dist.LogNormal(2.5, 1.0))
    process = crm.GeneralizedGammaProcess(alpha, numpyro.sample("sigma", dist.Beta(2.0, 5.0)))
    with numpyro.plate("node", len(degrees)):
        # The prior of a seen weight is the Lévy density, here with the Jacobian of its log.
        log_seen = numpyro.sample("log_seen", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.factor("intensity", process.log_density(log_seen) + log_seen)
    largest_first = crm.Sequential(process, n, crm.DeterministicArrival())
    log_rest = numpyro.sample("log_rest", crm.LogSpace(largest_first))
    # The atoms below the last enter by their mean mass. Left out, they would make a large α free.
    dust = jnp.exp(process.log_density(log_rest[-1]) + 2 * log_rest[-1]) / (1 - process.sigma)
    unseen = numpyro.deterministic("unseen_mass", jnp.exp(log_rest).sum() + dust)
    mass = jnp.exp(log_seen).sum() + unseen
    # The likelihood of all the pairs depends on the graph through its degrees alone.
    numpyro.factor("edges", degrees @ log_seen - mass**2)


degrees = simulate_degrees()
print(f"The graph has {len(degrees)} nodes and {degrees.sum() // 2} edges.")
fits = {n: run_nuts(model, degrees, n, quick=options.quick, draws=4000, seed=n) for n in SIZES}
report(fits[SIZES[-1]], {"alpha": ALPHA, "sigma": SIGMA})
print(crm.diagnostics.compare_truncations(fits, ["alpha", "sigma", "unseen_mass"]))
