"""Recover the sparsity of a Caron–Fox multigraph, with Poisson(wᵢwⱼ) edges from i to j.

Each node with an edge takes one atom of the construction. The others are the unseen rest.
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
SIZES = [50, 200] if options.quick else [100, 400, 1600]


def simulate_degrees() -> np.ndarray:
    series = crm.Sequential(crm.GeneralizedGammaProcess(ALPHA, SIGMA), 20_000, ARRIVAL)
    w, rng = np.asarray(series.sample(jax.random.key(1)), float), np.random.default_rng(0)
    degrees = rng.multinomial(2 * rng.poisson(w.sum() ** 2), w / w.sum())
    return degrees[degrees > 0]


def model(degrees: np.ndarray, n: int) -> None:
    alpha = numpyro.sample("alpha", dist.LogNormal(2.5, 1.0))
    process = crm.GeneralizedGammaProcess(alpha, numpyro.sample("sigma", dist.Beta(2.0, 5.0)))
    log_w = numpyro.sample("log_w", crm.LogSpace(crm.Exchangeable(process, n, ARRIVAL)))
    # The atoms are exchangeable, so the nodes that were seen may as well come first.
    log_seen, log_rest = jnp.split(log_w, [len(degrees)])
    mass = jnp.exp(log_seen).sum() + numpyro.deterministic("unseen_mass", jnp.exp(log_rest).sum())
    # The likelihood of all the pairs depends on the graph through its degrees alone.
    numpyro.factor("edges", degrees @ log_seen - mass**2)


degrees = simulate_degrees()
print(f"The graph has {len(degrees)} nodes and {degrees.sum() // 2} edges.")
fits = {n: run_nuts(model, degrees, n, quick=options.quick, draws=1500, seed=n) for n in SIZES}
report(fits[SIZES[-1]], {"alpha": ALPHA, "sigma": SIGMA})
print(crm.diagnostics.compare_truncations(fits, ["alpha", "sigma", "unseen_mass"]))
