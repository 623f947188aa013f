"""The species that five sites share, and a forecast of those not yet seen.

A root measure gives each species a weight. Each site has a process of its own with the root for its
base, so that a species is more or less common there. `TotalCount` integrates the site's weights
out. We keep one animal in 25 of a rodent survey, and forecast the species among the other 24.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from options import parse
from recovery import run_nuts

import numpyro_crm as crm

options = parse(__doc__)
KEPT = 1 / 25

survey = crm.datasets.portal().to_numpy().T
sample = np.random.default_rng(0).binomial(survey, KEPT)
counts, effort = sample[:, sample.any(0)], sample.sum(1) / sample.sum()
print(f"{counts.sum()} animals of {counts.shape[1]} species, at {len(counts)} sites")


def processes(draw):
    root = crm.GeneralizedGammaProcess(draw["alpha"], draw["root_sigma"], draw["root_tau"])
    # The root carries the scale, so a site's process needs no α of its own.
    return root, crm.GeneralizedGammaProcess(1.0, draw["sigma"])


def species_seen(draw, exposures):
    """The expected number, at sites with these exposures."""
    root, site = processes(draw)
    return root.laplace_exponent(site.laplace_exponent(exposures).sum(0))


def model(counts, effort):
    priors = {"alpha": dist.LogNormal(1.5, 1.0), "root_sigma": dist.Beta(1.5, 3.0)}
    priors |= {"root_tau": dist.LogNormal(-2.0, 2.0), "sigma": dist.Beta(1.5, 3.0)}
    priors |= {"exposure": dist.LogNormal(2.0, 2.0)}
    draw = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    seen = crm.SeenWeights(processes(draw)[0], counts.shape[1])
    weights = jnp.exp(numpyro.sample("log_weights", crm.LogSpace(seen)))
    exposures, sites = (
        draw["exposure"] * effort,
        crm.GeneralizedGammaProcess(weights, draw["sigma"]),
    )
    numpyro.sample("counts", crm.TotalCount(sites, exposures[:, None]).to_event(2), obs=counts)
    numpyro.factor("unseen", -species_seen(draw, exposures))


mcmc = run_nuts(model, counts, effort, quick=options.quick)
draws = mcmc.get_samples()
for name in ("alpha", "root_sigma", "sigma"):
    print(f"{name}: {draws[name].mean():.2f} ± {draws[name].std():.2f}")
print("Divergences:", mcmc.get_extra_fields()["diverging"].sum())

# Given the parameters, the species that more effort adds are a Poisson count.
multiples, exposures = np.linspace(1, 1 / KEPT, 25), np.outer(effort, draws["exposure"])
expected = np.array([species_seen(draws, multiple * exposures) for multiple in multiples])
found = counts.shape[1] + np.random.default_rng(1).poisson(expected - expected[0])
low, high = np.quantile(found, [0.05, 0.95], 1)

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.fill_between(multiples, low, high, alpha=0.3, linewidth=0, label="90% predictive band")
ax.plot(multiples, found.mean(1), label="forecast")
ax.plot(multiples[-1], survey.shape[1], "ko", label="the whole survey")
ax.set(xlabel="effort, in multiples of the sample's", ylabel="species found")
ax.legend(frameon=False, loc="upper left")
options.save(figure, "shared_species")

print("The check: does the model share species between sites as the data do?")
sites = crm.GeneralizedGammaProcess(jnp.exp(draws["log_weights"]), draws["sigma"][:, None])
replicates = crm.TotalCount(sites, exposures[..., None]).sample(jax.random.key(1))
occupied = (np.asarray(replicates) > 0).sum(0)
for number in range(2, len(counts) + 1):
    band = np.quantile((occupied == number).sum(1), [0.05, 0.95])
    observed = ((counts > 0).sum(0) == number).sum()
    print(f"  At {number} sites: {observed} species, and {band[0]:.0f} to {band[1]:.0f} simulated")
print(f"The whole survey found {survey.shape[1]} species;", end=" ")
print(f"the forecast was {found[-1].mean():.0f}, with 90% in {low[-1]:.0f} to {high[-1]:.0f}.")
