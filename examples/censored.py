"""Estimate a density of failure times from simulated inspections that censor most of them."""

import jax
import numpy as np
from options import parse
from scipy import stats

import numpyro_crm as crm

options = parse(__doc__)
rng = np.random.default_rng(0)
truth = stats.Mixture(
    [stats.Normal(mu=3, sigma=0.7), stats.Normal(mu=7, sigma=1)], weights=[0.4, 0.6]
)
times = truth.sample(200, rng=rng)

# Units are inspected once a year from year 2, and a third are monitored all the time.
lower = np.where(times < 2, -np.inf, np.floor(times))
upper = np.where(times < 2, 2.0, np.ceil(times))
monitored = rng.random(len(times)) < 1 / 3
lower[monitored] = upper[monitored] = times[monitored]
# Each leaves the study at some point between years 6 and 12.
end = rng.integers(6, 13, len(times))
lower, upper = np.where(times > end, end, lower), np.where(times > end, np.inf, upper)

sizes = options.sizes or {"num_chains": 2, "num_samples": 500}
# The time of NUTS grows with n, and a Dirichlet process needs few atoms.
model = crm.NGGPMixture(n=12, alpha=0.5, sigma=0)
fit = model.fit(jax.random.key(0), crm.Censored(lower, upper), **sizes)
survival = fit.density(crm.Censored([8.0], [np.inf]))
print(f"P(T > 8) = {survival.mean():.3f} ± {survival.std():.3f}; the truth is {truth.ccdf(8):.3f}.")

axes, _ = fit.plot()
grid = np.linspace(*axes.get_xlim(), 200)
axes.plot(grid, truth.pdf(grid), "k:", label="truth")
axes.set_xlabel("years to failure")
axes.legend(frameon=False, fontsize="small", ncols=3, loc="upper center")
axes.figure.savefig(options.output / "censored.png", dpi=110)
