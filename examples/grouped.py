"""Do these groups differ?"""

from options import parse

options = parse(__doc__)

# %%
# We have the mathematics scores of the pupils of twelve US high schools. Do the schools differ, and
# if so, how? A model with a random intercept would say that each school shifts one normal curve.
# But these scores are far from normal, and have a ceiling.
#
# With `groups=`, the mixture has one set of components for all the schools, and each school has its
# own weights on them. Those weights are a Dirichlet process around the weights of the whole
# population, so a small school borrows from the others.

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np

import numpyro_crm as crm

pupils, key = crm.datasets.schools(), jax.random.key(0)
pupils = pupils[pupils.school.isin(pupils.school.unique()[:12])]
model = crm.NGGPMixture()
fit = model.fit(key, pupils.score, groups=pupils.school, **options.sizes)
print(fit)

ax, _ = fit.plot()
options.save(ax.figure, "grouped")

# %%
# `group_concentration` says how alike the schools are: a school's share of a component strays from
# the population's as if it were estimated from that many pupils. The large panel shows the
# population, and the small ones the schools, from the lowest mean to the highest. They differ in
# shape as well as in level.
#
# ## Comparing schools
#
# Every summary takes `groups=`. The draws of two schools line up, so a contrast is a subtraction.
# With `new_group=True` a summary is of a school that we have not seen.


def summary(draws):
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
    return f"{middle:.2f} (90% in {low:.2f} to {high:.2f})"


means = fit.distribution(groups=fit.groups).mean()
print(
    f"School {fit.groups[1]} less school {fit.groups[0]}:", summary(means[..., 1] - means[..., 0])
)
print("The mean of the population:", summary(fit.distribution().mean()))
print("The mean of a new school:", summary(fit.distribution(new_group=True).mean()))

# %%
# The last interval is far wider than the one before it, since it includes the variation between
# schools.
#
# ## The same hierarchy by hand
#
# To change the model, write it yourself. The *root* is the population's weights. `GroupWeights` is
# a school's process on that root, and `Normalized` turns its weights into shares.
# To keep the code short, these components share one standard deviation.

import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

atoms, school = 12, fit.groups.get_indexer(pupils.school)


def by_hand(scores):
    process = crm.GeneralizedGammaProcess(numpyro.sample("alpha", dist.Gamma(2.0, 2.0)), 0.2)
    log_root = numpyro.sample("log_root", crm.LogSpace(crm.Normalized(crm.IID(process, atoms))))
    concentration = numpyro.sample("concentration", dist.LogNormal(1.5, 1.5))
    with numpyro.plate("school", len(fit.groups)):
        weights = crm.GroupWeights(crm.GammaProcess(concentration), log_root=log_root)
        shares = numpyro.sample("shares", crm.Normalized(weights))
    with numpyro.plate("atom", atoms):
        loc = numpyro.sample("loc", dist.Normal(13.0, 7.0))
    scale = numpyro.sample("scale", dist.LogNormal(1.2, 0.3))
    numpyro.deterministic("means", shares @ loc)
    densities = jax.numpy.exp(dist.Normal(loc, scale).log_prob(scores[:, None]))
    numpyro.factor("scores", jax.numpy.log((shares[school] * densities).sum(1)))


length = options.sizes or {"num_chains": 2, "num_warmup": 300, "num_samples": 400}
kernel = NUTS(by_hand, target_accept_prob=0.9)
mcmc = MCMC(kernel, chain_method="sequential", progress_bar=False, **length)
mcmc.run(key, pupils.score.to_numpy())
own = np.asarray(mcmc.get_samples(group_by_chain=True)["means"])
gaps = (own.mean((0, 1)) - means.mean((0, 1))) / means.std((0, 1))
print(f"The schools' means differ from those of fit by at most {np.abs(gaps).max():.2f} sd.")

# %%
# ## Can it be trusted?
#
# `fit` gave no warning. For your own model, check the quantities that you report. The R-hat of one
# atom's `loc` means nothing, since atoms swap their numbers freely.

rhat = az.rhat(az.dict_to_dataset({"means": own}))["means"]
print(f"The largest R-hat of a school's mean is {rhat.max():.3f}.")
print("Divergences:", mcmc.get_extra_fields()["diverging"].sum())

# %%
# Last, the question that we began with. `az.compare` asks whether knowing the school helps to
# predict a pupil who is left out. `elpd_diff` is the difference in log density, and `dse` its
# standard error. A difference of several standard errors says that the schools do differ.

pooled = model.fit(key, pupils.score, **options.sizes)
comparison = az.compare({"by school": fit.to_arviz(), "pooled": pooled.to_arviz()})
print(comparison[["elpd_diff", "dse"]].round(1))
