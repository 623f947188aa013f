"""How many atoms are enough?"""

from options import parse

options = parse(__doc__)

# %%
# A process has infinitely many *atoms*, each with a weight, and a model can hold only n of them.
# Does that change the answer? One call finds out.
#
# We estimate the density of the velocities of 82 galaxies, by a mixture whose weights follow a
# power law with σ = 0.8. At so large a σ much of the mass lies in tiny atoms, which makes it a hard
# case. The model takes `n` as a keyword, and records what we care about: the density at 20 points.
# To keep it short, every component has a standard deviation of 2. The `remainder` switch is
# explained below.

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_crm as crm

key, velocities = jax.random.key(0), crm.datasets.galaxies()
grid = np.linspace(8, 36, 20)


def model(x, n, remainder):
    alpha = numpyro.sample("alpha", dist.Gamma(1.0, 1.0))
    iid = crm.IID(crm.GeneralizedGammaProcess(alpha, 0.8), n)
    w = numpyro.sample("w", crm.Normalized(iid, remainder=remainder))
    loc = numpyro.sample("loc", dist.Normal(20.0, 8.0).expand([n]))
    scale = np.full(n, 2.0)
    if remainder:
        loc, scale = jnp.append(loc, 20.0), np.append(scale, np.hypot(8.0, 2.0))
    law = dist.MixtureSameFamily(dist.Categorical(w), dist.Normal(loc, scale))
    numpyro.deterministic("density", jnp.exp(law.log_prob(grid)))
    numpyro.sample("x", law, obs=x)


# %%
# ## Only the n atoms
#
# `study_truncation` runs NUTS with 8, 32 and 128 atoms, and goes on by factors of 4 until the
# answer stands still. It compares every quantity whose shape does not depend on n: here α and the
# density. We tell it to stop at 128.

limits = {"max_n": 32, "first_n": 2, "max_draws": 1000} if options.quick else {"max_n": 128}
study = crm.diagnostics.study_truncation(key, model, velocities, remainder=False, **limits)
print(study)

# %%
# The table shows the quantities that decide the verdict. `shift` is how far a posterior mean lies
# from that of the last fit, in posterior standard deviations, and `width_shift` is the same for the
# half-width of its 90% interval. The last lines say what to do next.
#
# ## Keep the remainder
#
# The atoms that are left out are many and tiny, so their sum is nearly constant. `IID` can keep
# that sum as one more share, the *remainder*. A galaxy that falls on it has an atom of its own, so
# its density is the prior predictive one. That is the model's last component.

limits = {"max_n": 32, "first_n": 2, "max_draws": 1000} if options.quick else {}
kept = crm.diagnostics.study_truncation(key, model, velocities, remainder=True, **limits)
print(kept)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
study.plot(axes[0])
kept.plot(axes[1])
options.save(figure, "approximations_study")

# %%
# Each line is one quantity, without the remainder on the left and with it on the right. Those that
# decide are in colour. The grey band is the tolerance: a quarter of a posterior standard deviation.
#
# ## The answer
#
# The study keeps its fits, and the last is the one to report. It is an ordinary `MCMC` object.

density = kept.fits[kept.sizes[-1]].get_samples()["density"]
figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.hist(velocities, 28, range=(8, 36), density=True, color="0.85", label="data")
ax.fill_between(grid, *np.quantile(density, [0.05, 0.95], 0), alpha=0.3, label="90% band")
ax.plot(grid, density.mean(0), label="posterior mean")
ax.set(xlabel="velocity, in 1000 km/s", ylabel="density")
ax.legend(frameon=False)
options.save(figure, "approximations")

# %%
# ## Can it be trusted?
#
# "Settled" is about the quantities that were compared, so record any other that you will report.
# A verdict also needs every one of them to have an R-hat under 1.05 and enough effective draws.
# [Is my n large enough?](../truncation.md) gives the verdict's error rates, and the ways to choose
# n before a fit.
