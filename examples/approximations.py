"""Which approximation, and how many atoms?"""

from options import parse

options = parse(__doc__)

# %%
# A process has infinitely many *atoms*, each with a weight, and a model can hold only n of them.
# How much does that change an answer? We take the 959 gene reads of [the species
# tutorial](naegleria.md), which found 473 genes. They are well described by a generalized gamma
# process with α = 46 and σ = 0.67. At so large a σ much of the mass lies in tiny atoms, which makes
# it a hard case.
#
# The paper of Lee, Miscouridou and Caron has three ways to choose the n atoms. `Sequential` takes
# true atoms of the process, roughly from the largest down. `Exchangeable` takes the same ones,
# shuffled. `IID` draws n independent weights of about that size, and is by far the cheapest in a
# model.

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from scipy import special

import numpyro_crm as crm

key, f = jax.random.key(0), crm.spectrum(crm.datasets.naegleria())
process, reads, n = crm.GeneralizedGammaProcess(46.0, 0.67), len(f), 1000
constructions = {
    kind.__name__: kind(process, n) for kind in (crm.IID, crm.Exchangeable, crm.Sequential)
}
_, table = crm.diagnostics.compare_approximations(key, constructions, m=reads)
print(table.round(2).to_string())

# %%
# The three agree with each other, and all are far from the process. Even 1,000 atoms leave out a
# large part of the mass, and so they expect too few genes. The choice of construction hardly
# matters. What is left out does.
#
# ## Keep the remainder
#
# The atoms that are left out are many and tiny, so their sum is nearly constant. `IID` can keep
# that sum as one more share, the *remainder*. A read that falls on it is a gene of its own.


def expected_genes(n, remainder):
    law = crm.Normalized(crm.IID(process, n), remainder=remainder)
    shares = np.asarray(law.sample(key, (200,)), float)
    return ((1 - (1 - shares[:, :n]) ** reads).sum(1) + reads * shares[:, n:].sum(1)).mean()


sizes = [250, 1000] if options.quick else [250, 1000, 4000, 16_000]
exact = crm.num_clusters_prior(process, reads) @ np.arange(reads + 1)
figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
for remainder, label in [(False, "n atoms"), (True, "n atoms and the remainder")]:
    genes = [expected_genes(n, remainder) for n in sizes]
    print(f"{label:>26}: {np.round(genes)}")
    ax.semilogx(sizes, genes, "o-", label=label)
ax.axhline(exact, color="0.4", linestyle=":", label=f"the process: {exact:.0f}")
ax.set(xlabel="n", ylabel=f"genes expected in {reads} reads")
ax.legend(frameon=False)
options.save(figure, "approximations")

# %%
# With the remainder, about twice as many atoms as clusters are enough. With fewer the count is too
# high, since reads that would share a small atom are counted apart. Without the remainder even
# 16,000 atoms fall short. So take `IID`, keep its remainder, and give it twice the clusters that
# you expect. `NGGPMixture(n=None)` does just that for NUTS and SVI.
#
# ## Can it be trusted?
#
# In your own model, fit several sizes, a factor of 4 apart, and let `compare_truncations` judge.
# Here we fit α and σ to the reads with n atoms and no remainder. With two parameters a grid is
# quicker than NUTS, whose `MCMC` object would do as well. The key `None` is for the whole process,
# which this model happens to allow.


def posterior(n):
    axes = np.linspace(2, 120, 40), np.linspace(0.54, 0.98, 40)
    alpha, sigma = (x.ravel() for x in np.meshgrid(*axes))
    law = crm.ClusterSpectrum(crm.GeneralizedGammaProcess(alpha, sigma), reads, n)
    log_joint = np.asarray(law.log_prob(f) + dist.LogNormal(3.0, 1.5).log_prob(alpha), float)
    picks = np.random.default_rng(n or 0).choice(
        len(alpha), (2, 5000), p=special.softmax(log_joint)
    )
    return {"alpha": alpha[picks], "sigma": sigma[picks]}


sizes = [8000] if options.quick else [8000, 32_000, 128_000]
study = crm.diagnostics.compare_truncations({n: posterior(n) for n in [*sizes, None]})
print(study)
ax = study.plot()
options.save(ax.figure, "approximations_study")

# %%
# Each point is the shift of a posterior mean from the exact one, in posterior standard deviations.
# The verdict is "settled" once every shift is in the grey band, under a quarter. Without the
# remainder, even 128,000 atoms do not get there: σ rises to make up for the mass that is left out.
# [Is my n large enough?](../truncation.md) explains each verdict.
