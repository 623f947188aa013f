"""How many more species would more plots hold? A stable beta process for binary features.

Each species is a feature, which a plot holds with a probability of its own. The data are from the
Portal Project's 24 plots in Arizona, 1977 to 2002 (Ernest and others; `complete` in R's ratdat).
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
PLOTS = 24
# On how many plots each species was trapped.
HOLDERS = np.fromstring(
    "24 24 24 24 24 24 24 24 24 24 23 23 23 23 23 20 18 17 17 15 15 11 10 9 "
    "9 8 8 8 8 8 7 6 5 4 4 4 4 3 3 2 2 2 1 1 1 1 1 1",
    int,
    sep=" ",
)


def model() -> None:
    alpha = numpyro.sample("alpha", dist.LogNormal(3.0, 1.0))
    sigma = numpyro.sample("sigma", dist.Uniform(-1.0, 1.0))
    c = numpyro.sample("c_plus_sigma", dist.LogNormal(0.0, 1.0)) - sigma
    process = crm.StableBetaProcess(alpha, sigma, c)

    log_w = numpyro.sample("log_w", crm.LogSpace(crm.SeenWeights(process, len(HOLDERS))))
    logits = log_w - jnp.log(-jnp.expm1(log_w))
    numpyro.sample("holders", dist.Binomial(PLOTS, logits=logits).to_event(1), obs=HOLDERS)
    # No plot holds any other species.
    expected = process.expected_features(jnp.array([PLOTS, 2 * PLOTS]))
    numpyro.factor("unseen", -expected[0])
    numpyro.deterministic("new_species", expected[1] - expected[0])


print(
    f"{PLOTS} plots hold {len(HOLDERS)} species, {(HOLDERS == 1).sum()} of them on one plot only."
)
mcmc = run_nuts(model, quick=options.quick, draws=2000)
summarise(mcmc, "alpha", "sigma", "new_species")
check(mcmc, "alpha", "sigma")
new = np.random.default_rng(0).poisson(jax.device_get(mcmc.get_samples()["new_species"]))
print(f"{PLOTS} more plots would hold {new.mean():.1f} new species.")
print(f"With probability 0.95 they would hold at most {np.quantile(new, 0.95):.0f}.")
