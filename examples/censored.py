"""How long do these patients live free of disease, and does the treatment matter?"""

from options import parse

options = parse(__doc__)

# %%
# In a trial, 42 children whose leukaemia was in remission were given either the drug 6-MP or a
# placebo. We have the weeks until each relapsed. Twelve had not relapsed when they were last seen,
# so we know only that their time is longer than the one recorded. Such a time is *censored*.
#
# `Censored` takes the least and the greatest value that each time can have. The two are equal for
# a relapse that was seen.

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np

import numpyro_crm as crm

trial, key = crm.datasets.leukaemia(), jax.random.key(0)
latest = trial.time.where(trial.cens == 1, np.inf)
weeks = crm.Censored(trial.time, latest)

# %%
# ## All the patients together
#
# Times are positive and skewed, so we fit a mixture of normal laws to their logs. With
# `transform="log"` every answer still comes back in weeks. `distribution()` is the law of a time.
# Each of its methods gives one value for each posterior draw, so an interval is a pair of
# quantiles over the draws.

model = crm.NGGPMixture(transform="log")
pooled = model.fit(key, weeks, **options.sizes)


def summary(draws):
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
    return f"{middle:.3g} (90% in {low:.3g} to {high:.3g})"


print("The median remission, in weeks:", summary(pooled.distribution().quantile(0.5)))
print("The share still in remission at week 20:", summary(pooled.distribution().survival(20.0)))

# %%
# ## Does the treatment matter?
#
# With the treatment as a covariate, each component is a regression of the log time on it. That is
# an accelerated failure time model whose errors are a mixture. The draws for the two arms line up,
# so the ratio of their medians has a posterior too.

fit = model.fit(key, weeks, trial[["treat"]], **options.sizes)
arms = trial[["treat"]].drop_duplicates().sort_values("treat")
law = fit.distribution(covariates=arms)
treated, control = np.moveaxis(law.quantile(0.5), 2, 0)
print("The median under 6-MP:", summary(treated))
print("The median under the placebo:", summary(control))
print("Their ratio:", summary(treated / control))
print(f"The probability that 6-MP has the longer median: {(treated > control).mean():.3f}")

ax = law.plot("survival")
options.save(ax.figure, "censored")

# %%
# The drug makes a remission about three times as long. The steps in the picture are Kaplan and
# Meier's estimates, which assume no model, and they should mostly lie in the bands. Past the dotted
# line no patient was observed, so the curves there come from the prior.
#
# ## The same question without a regression
#
# A regression gives both arms the same weights on the components. To drop that assumption, fit the
# time and the treatment together as two columns. `given` then asks for the law of one column at a
# value of the other.

table = trial[["time", "treat"]]
joint = model.fit(key, crm.Censored(table, table.assign(time=latest)), **options.sizes)
by_arm = joint.distribution("time", given=arms).quantile(0.5)
print("The ratio of the medians:", summary(by_arm[..., 0] / by_arm[..., 1]))

# %%
# This ratio is nearer to 1. The joint model allows that the arms are alike, and 42 patients are
# too few to rule that out for every component.
#
# ## Can it be trusted?
#
# No fit above warned, so its chains agree on the density. ArviZ shows the details. Look for an
# R-hat under 1.05, and effective sample sizes in the hundreds.

diagnostics = az.summary(fit.to_arviz(), kind="diagnostics").astype(float)
print(f"The largest R-hat is {diagnostics.r_hat.max():.2f}.")
print(f"The least effective sample size is {diagnostics.ess_bulk.min():.0f}.")

# %%
# Then the model. Under a right one, each arm has about as many relapses as the sum of its patients'
# cumulative hazards, taken at the times when they relapsed or left the trial.

survival = fit.distribution(covariates=trial[["treat"]]).predictive.survival(trial.time)
check = trial.assign(seen=trial.cens, expected=-np.log(survival))
print(check.groupby("treat", observed=True)[["seen", "expected"]].sum().round(1))
