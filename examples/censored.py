"""A survival analysis of a leukaemia trial: each arm's median remission, and the arms compared."""

import jax
import numpy as np
from options import parse

import numpyro_crm as crm

options = parse(__doc__)
trial = crm.datasets.leukaemia()
# A remission that outlasted the trial is known only to be longer than its time.
weeks = crm.Censored(trial.time, trial.time.where(trial.cens == 1, np.inf))

# With a covariate, this is an accelerated failure time model whose errors are a mixture.
model = crm.NGGPMixture(n=None, transform="log")
fit = model.fit(jax.random.key(0), weeks, trial[["treat"]], **options.sizes)
print(fit)

arms = trial[["treat"]].drop_duplicates().sort_values("treat")
law = fit.distribution(covariates=arms)


def summary(draws: np.ndarray) -> str:
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
    return f"{middle:.3g} (90% in {low:.3g} to {high:.3g})"


medians, in_remission = (np.moveaxis(x, 2, 0) for x in (law.quantile(0.5), law.survival(12.0)))
for arm, median, share in zip(arms.treat, medians, in_remission, strict=True):
    print(f"{arm}: the median is {summary(median)} weeks; at week 12, {summary(share)} remain.")
ratio = medians[0] / medians[1]
print(f"The median under {arms.treat.iloc[0]} is {summary(ratio)} times that of the controls.")
print(f"The probability that it is the longer one is {(ratio > 1).mean():.3f}.")

options.save(law.plot("survival").figure, "censored")
