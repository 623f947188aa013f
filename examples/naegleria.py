"""How many species have we not seen?"""

from options import parse

options = parse(__doc__)

# %%
# Biologists read 959 fragments of the genes of an amoeba, *Naegleria gruberi* (Susko and Roger,
# 2004). Each gene is a "species" here. Would it pay to read as many again?
#
# All that matters for that is the *spectrum*: how many genes were seen once, twice, and so on.

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import numpyro_crm as crm

f = crm.spectrum(crm.datasets.naegleria())
reads, genes = len(f), f.sum()
print(f"{reads} reads found {genes} genes. Seen 1, 2, 3, 4 and 5 times: {f[:5]}")

# %%
# So many genes were seen only once that many more must be unseen. We give the infinitely many genes
# weights from a generalized gamma process, and let each read pick a gene by its weight. α sets how
# many genes have more than a negligible weight. σ sets how fast new ones keep coming: in m reads,
# about as m to the power σ. `ClusterSpectrum` is the law of the spectrum with all the weights
# integrated out, so the model has two parameters and no approximation.


def model():
    alpha = numpyro.sample("alpha", dist.LogNormal(3.0, 1.5))
    process = crm.GeneralizedGammaProcess(alpha, numpyro.sample("sigma", dist.Uniform()))
    numpyro.sample("f", crm.ClusterSpectrum(process, reads), obs=f)


length = options.sizes or {"num_warmup": 400, "num_samples": 1000}
mcmc = MCMC(NUTS(model), chain_method="sequential", progress_bar=False, **length)
mcmc.run(jax.random.key(0))
mcmc.print_summary()

# %%
# ## The forecast
#
# A process takes arrays of parameters, so one object holds all the posterior draws. `sample_new`
# then draws a discovery curve for each.

law = crm.ClusterSpectrum(crm.GeneralizedGammaProcess(**mcmc.get_samples()), reads)
more = np.linspace(0, 2 * reads, 21).astype(int)
curves = np.asarray(law.sample_new(jax.random.key(1), f, more))
low, high = np.quantile(curves[:, more == reads], [0.025, 0.975])
print(f"{law.expected_new(f, reads).mean():.0f} new genes in {reads} more reads,", end=" ")
print(f"95% in {low:.0f} to {high:.0f}")

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
band = genes + np.quantile(curves, [0.025, 0.975], 0)
ax.fill_between(reads + more, *band, alpha=0.3, linewidth=0, label="95% predictive band")
ax.plot(reads + more, genes + curves.mean(0), label="posterior mean")
ax.errorbar(2 * reads, genes + 307, [[35], [36]], fmt="ko", ms=4, capsize=3, label="published")
ax.set(xlabel="reads", ylabel="genes found")
ax.legend(frameon=False)
options.save(figure, "naegleria")

# %%
# The curve is far from flat: about one further read in three would find a new gene. The black point
# is the forecast of Contardi, Dolera and Favaro, 307 with an interval of 272 to 343. They fixed the
# parameters at their best values. Our band is a little wider, since it allows for doubt about
# those.
#
# ## Can it be trusted?
#
# The summary above should show an R-hat near 1, an `n_eff` in the hundreds and no divergences. That
# checks the sampler. To check the model, simulate spectra from it, and see whether ours is like
# them.

simulated = np.asarray(law.sample(jax.random.key(2)))
for size in range(1, 7):
    low, high = np.quantile(simulated[:, size - 1], [0.025, 0.975])
    print(f"Seen {size} time(s): {f[size - 1]} genes, and {low:.0f} to {high:.0f} under the model")

# %%
# The forecast rests most on the genes seen once or twice, so those rows matter most. If a sample
# has no rare species at all, let σ fall below 0: see
# [Spectra](../spectra.md#is-the-sample-complete).
