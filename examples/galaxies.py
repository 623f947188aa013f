"""How many kinds of galaxy?"""

from options import parse

options = parse(__doc__, svi="fit by SVI too")

# %%
# Astronomers measured how fast 82 galaxies in the Corona Borealis region move away from us. If the
# galaxies lie in clusters with voids between them, their velocities will fall into groups. How many
# groups are there?
#
# We use a mixture of normal laws with no limit on their number. Its weights come from a *normalized
# generalized gamma process*, which has two parameters. The larger α is, the more clusters it
# expects. The larger σ is, the more of them are small, and σ = 0 gives the Dirichlet process. Both
# are learned from the data, and so is the width of a typical cluster.

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np

import numpyro_crm as crm

velocities, key = crm.datasets.galaxies(), jax.random.key(0)
model = crm.NGGPMixture()
fit = model.fit(key, velocities, **options.sizes)
print(fit, flush=True)

# %%
# `fit` chose Gibbs sampling, which is exact for this model. The line `clusters` counts every
# component that holds a galaxy, even one galaxy alone, and even where two components together make
# one skewed bump. So it is well above the number of groups that you would draw by eye. For those,
# ask for the single partition that best sums up the posterior.

print("Galaxies in each group:", np.bincount(fit.partition()))

# %%
# ## The same model by NUTS and SVI
#
# Gibbs sampling needs conjugate components. NUTS and SVI take any components, and so we check that
# they agree with it here. They cannot hold infinitely many components. They keep some dozens, and
# merge all the smaller ones into one *remainder*. `truncation_report` says whether that changed the
# answer.

length = options.sizes or {"num_chains": 2, "num_warmup": 300, "num_samples": 1500}
others = {"NUTS": model.fit(key, velocities, method="nuts", **length)}
if options.svi:
    others["SVI"] = model.fit(key, velocities, method="svi")
print(others["NUTS"].truncation_report(), end="\n\n")

grid = np.linspace(6.7, 36.8, 300)
exact = np.exp(fit.log_predictive(grid))
density_axes, _ = fit.plot()
for (name, other), style in zip(others.items(), ("C1--", "C2:"), strict=False):
    density, sigma = np.exp(other.log_predictive(grid)), other.samples["sigma"]
    distance = np.trapezoid(np.abs(density - exact), grid) / 2
    print(
        f"{name}: sigma = {sigma.mean():.2f} ± {sigma.std():.2f}, "
        f"{other.num_clusters.mean():.1f} clusters, {distance:.3f} from Gibbs in total variation"
    )
    density_axes.plot(grid, density, style, linewidth=1.2, label=name)
density_axes.set_xlabel("velocity (1000 km/s)")
density_axes.legend(frameon=False)
options.save(density_axes.figure, "galaxies")

# %%
# The merging barely moves the mean number of clusters. The report approves when it is sure that
# this gap is under 2%, so after a shorter run it may ask for more draws.
#
# The band on the left holds 90% of the posterior for the density at each velocity. The gaps around
# the slowest and the fastest galaxies are clear. The dip between the two main modes is likely, but
# the band is wide there. Total variation is the most that two densities can differ on the
# probability of any interval, or any other set, so the methods agree to within a few percent.
#
# ## Can it be trusted?
#
# `to_arviz` leaves out of the posterior whatever depends on how the components are numbered, so the
# usual diagnostics apply. `density` there is the density at nine of the galaxies.

summary = az.summary(fit.to_arviz(pointwise=False), kind="diagnostics")
print(summary[["ess_bulk", "r_hat"]])

# %%
# Look for an R-hat under 1.05, and better under 1.01, and for effective sample sizes in the
# hundreds. `fit` warns by itself when the chains disagree on the density or the large clusters.
