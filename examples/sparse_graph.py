"""Is this network sparse?"""

import sys

from edge_list import read_edges
from options import parse

options = parse(__doc__, path="another network: a CSV file with the columns source and target")
try:
    options.edges = options.path and read_edges(options.path)
except (OSError, ValueError) as error:
    sys.exit(str(error))

# %%
# As a network grows, does the share of pairs that are linked stay the same, or fall toward 0? In
# the second case it is *sparse*. Most models of random graphs can only be dense. That of Caron and
# Fox (2017) can be either, and one parameter decides.
#
# We ask it of the US airline routes of 2008. To ask it of your own network, give the script the
# path of a CSV file with the columns `source` and `target`.

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro

import numpyro_crm as crm

numpyro.enable_x64()  # In a dense graph α can pass the range of float32.
edges = options.edges if options.path else crm.datasets.airports()
degrees = np.bincount(edges.ravel())
print(f"The graph has {len(degrees):,} nodes and {len(edges):,} edges.")

# %%
# Each node has a weight from a generalized gamma process, and two nodes of weights v and w are
# linked with probability 1 − exp(−2vw). With σ ≥ 0 there are infinitely many nodes of tiny weight,
# and the graph is sparse. With σ < 0 there are finitely many, and it is dense.
#
# The model needs no truncation, since it treats the nodes in two parts. The airports that we see
# have their weights from `SeenWeights`. All the nodes with no edge matter only through the sum of
# their weights, whose law is `TotalMass`.

from caron_fox import LEAST_SIGMA, model

# %%
# `fit` runs NUTS on it, from weights in proportion to the degrees.

from caron_fox import fit
from recovery import summarise

steps = (60, 60) if options.quick else (400, 1500)
mcmc = fit(jax.random.key(0), edges, *steps)
draws = jax.device_get(mcmc.get_samples())
summarise(mcmc, "sigma", "alpha", "tau")
sparse = (draws["sigma"] >= 0).mean()
verdict = "sparse" if sparse > 0.95 else "dense" if sparse < 0.05 else "not clearly sparse or dense"
print(f"The graph is {verdict}: the posterior probability of sigma >= 0 is {sparse:.3f}.")
if np.quantile(draws["sigma"], 0.05) < 0.8 * LEAST_SIGMA:
    print(f"The degrees vary so little that the prior's limit of {LEAST_SIGMA} bounds sigma.")

# %%
# σ is small, and its 95% interval ends near 0. So the evidence for sparsity is fair, but not
# overwhelming. α is the size of the network, and weights much above 1/τ are very rare.
#
# ## Can it be trusted?
#
# First the sampler: we want some hundreds of effective draws, an R-hat near 1 and no divergences.
# Then the model. It learns σ from the degrees, so graphs simulated from it should have degrees like
# ours.

from caron_fox import simulate_degrees
from recovery import check

check(mcmc, "sigma", "tau")

bins = np.unique(np.geomspace(max(degrees.min() // 2, 1), 2 * degrees.max() + 1, 22).astype(int))
centres, rng = np.sqrt(bins[:-1] * (bins[1:] - 1)), np.random.default_rng(0)


def shares(degrees):
    return np.histogram(degrees, bins)[0] / np.diff(bins) / max((degrees > 0).sum(), 1)


graphs = 20 if options.quick else 200
chosen = np.linspace(0, len(draws["sigma"]) - 1, graphs).astype(int)
parameters = np.column_stack([draws[name][chosen] for name in ("alpha", "sigma", "tau")])
replicated = [shares(simulate_degrees(rng, *each, len(edges))) for each in parameters]

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
band, seen = np.quantile(replicated, [0.025, 0.975], 0), shares(degrees)
ax.fill_between(centres, *band, alpha=0.3, lw=0, label="95% posterior predictive band")
ax.plot(centres[seen > 0], seen[seen > 0], "ko", ms=4, label="data")
ax.set(xscale="log", yscale="log", xlabel="degree", ylabel="share of the nodes")
ax.set(ylim=(seen[seen > 0].min() / 3, None), title=f"The graph is {verdict}")
ax.legend(frameon=False)
options.save(figure, "sparse_graph")

# %%
# The points follow the band, from airports with one route up to the hubs. A run of points outside
# it would mean that the model does not suit the network, and that its σ should not be quoted.
