"""Random effects that are not normal"""

from options import parse

options = parse(__doc__)

# %%
# A batter's average over one season is a noisy measure of his ability. A mixed model does better by
# pulling each average toward the others, and it usually assumes that the abilities are normal. Are
# they? We have the hits and at-bats of 103 baseball players in 2010.
#
# We replace the normal law with an infinite mixture of normals. `random_distribution` samples the
# mixture's own parameters, and returns an ordinary NumPyro distribution for one effect. Its default
# priors suit effects of about mean 0 and variance 1, so we measure ability in log odds from a
# typical average of 0.250. We give the components' variances a prior of our own, under which a
# standard deviation is near 0.12. A season cannot resolve anything much narrower.

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import numpyro_crm as crm

players = crm.datasets.batting()
components = crm.NormalComponents(concentration=4.0, rate=0.05)
mixture, baseline = crm.NGGPMixture(components, atoms=24), np.log(0.25 / 0.75)
grid = np.linspace(-1.6, 0.8, 200)


def model(at_bats, hits):
    law = mixture.random_distribution()
    with numpyro.plate("player", len(hits)):
        effect = numpyro.sample("effect", law)
        numpyro.sample("hits", dist.Binomial(at_bats, logits=baseline + effect), obs=hits)
    numpyro.deterministic("density", jax.numpy.exp(law.log_prob(grid)))
    numpyro.deterministic("clusters", law.expected_num_clusters(effect))


length = options.sizes or {"num_chains": 2, "num_warmup": 500, "num_samples": 1000}
kernel = NUTS(model, target_accept_prob=0.95)
mcmc = MCMC(kernel, chain_method="sequential", progress_bar=False, **length)
mcmc.run(jax.random.key(0), players["at_bats"].to_numpy(), players["hits"].to_numpy())
draws = mcmc.get_samples()
print(f"The effects fall in {draws['clusters'].mean():.1f} clusters on average.")

# %%
# That count includes clusters of one player, and components that overlap. The density says more.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.fill_between(grid, *np.quantile(draws["density"], [0.05, 0.95], 0), alpha=0.3, linewidth=0)
left.plot(grid, draws["density"].mean(0))
left.set(xlabel="ability, in log odds from 0.250", ylabel="density")

average = players["hits"] / players["at_bats"]
ability = np.asarray(jax.nn.sigmoid(baseline + draws["effect"]).mean(0))
is_pitcher = (players["position"] == "P").to_numpy()
for chosen, label in [(~is_pitcher, "other players"), (is_pitcher, "pitchers")]:
    right.scatter(average[chosen], ability[chosen], s=14, label=label)
right.axline((0.2, 0.2), slope=1, color="0.7", linewidth=1)
right.set(xlabel="average in 2010", ylabel="estimated ability")
right.legend(frameon=False)
options.save(figure, "random_effects")

# %%
# The law of the abilities is far from normal: it has a sharp peak, and a long tail to the left. The
# model was not told anyone's position, but the players in that tail are nearly all pitchers, who
# are not picked for their batting. On the right, the grey line is where an estimate would equal the
# raw average. Ordinary batters are pulled hard toward the peak, and the weakest only part of the
# way. One normal law would have to be too wide for the first and too narrow for the second.
#
# ## Can it be trusted?
#
# Diagnose the effects and what you recorded. The R-hat of a component's own `loc` or `variance`
# means nothing, since components swap their numbers freely.

chains = mcmc.get_samples(group_by_chain=True)
kept = az.dict_to_dataset({k: np.asarray(chains[k]) for k in ("effect", "clusters", "sigma")})
print(f"Largest R-hat: {max(x.max() for x in az.rhat(kept).data_vars.values()):.3f}")
print(f"Least effective size: {min(x.min() for x in az.ess(kept).data_vars.values()):.0f}")
print("Divergences:", mcmc.get_extra_fields()["diverging"].sum())

# %%
# A divergence means that some component became far narrower than the data can resolve. That is the
# funnel of every hierarchical model. Our prior on the variances keeps it to a few draws in a
# thousand. If you see many, make that prior firmer.
