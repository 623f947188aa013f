"""Is this network sparse? The model of Caron and Fox, on the US airline routes of 2008."""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from caron_fox import GGP, LEAST_SIGMA, fit
from edge_list import read_edges
from options import parse
from recovery import check, summarise

import numpyro_crm as crm

# In a dense graph α can pass the range of float32.
numpyro.enable_x64()
options = parse(__doc__, path="another network: a text file with the two nodes of an edge a line")
try:
    edges = read_edges(options.path) if options.path else crm.datasets.airports()
except (OSError, ValueError) as error:
    sys.exit(str(error))
degrees = np.bincount(edges.ravel())
print(f"The graph has {len(degrees):,} nodes and {len(edges):,} edges.")

mcmc = fit(jax.random.key(0), edges, *(60, 60) * options.quick)
draws = jax.device_get(mcmc.get_samples())
summarise(mcmc, "sigma", "alpha", "tau")
check(mcmc, "sigma", "tau")
sparse = (draws["sigma"] >= 0).mean()
verdict = "sparse" if sparse > 0.95 else "dense" if sparse < 0.05 else "not clearly sparse or dense"
print(f"The graph is {verdict}: the posterior probability of sigma >= 0 is {sparse:.3f}.")
if np.quantile(draws["sigma"], 0.05) < 0.8 * LEAST_SIGMA:
    print(f"The degrees vary so little that the prior's limit of {LEAST_SIGMA} bounds sigma.")


def simulate_degrees(process: crm.GeneralizedGammaProcess, rng: np.random.Generator) -> np.ndarray:
    """The degrees of a new graph, whose edges have ends drawn in proportion to the weights."""
    alpha, sigma, tau = process.alpha, process.sigma, process.tau
    # Atoms are drawn if a Poisson(s w) count would find them. The others rarely have two edges.
    s = 100 * np.sqrt(len(edges))
    growth = np.expm1(sigma * np.log1p(s / tau))
    found = rng.random(rng.poisson(alpha * tau**sigma * growth / sigma))
    w = rng.gamma(1 - sigma, np.exp(-np.log1p(found * growth) / sigma) / tau)
    w = np.append(w, alpha * (tau + s) ** (sigma - 1))
    ends = rng.choice(len(w), (rng.poisson(w.sum() ** 2), 2), p=w / w.sum())
    is_new = ends == len(w) - 1
    ends[is_new] += np.arange(is_new.sum())
    ends = np.sort(ends[ends[:, 0] != ends[:, 1]], 1)
    nodes = len(w) + is_new.sum()
    return np.bincount(np.concatenate(np.divmod(np.unique(ends @ [nodes, 1]), nodes)))


def shares(degrees: np.ndarray) -> np.ndarray:
    return np.histogram(degrees, bins)[0] / np.diff(bins) / max((degrees > 0).sum(), 1)


bins = np.unique(np.geomspace(max(degrees.min() // 2, 1), 2 * degrees.max() + 1, 22).astype(int))
centres, rng = np.sqrt(bins[:-1] * (bins[1:] - 1)), np.random.default_rng(0)
chosen = np.linspace(0, len(draws["sigma"]) - 1, 20 if options.quick else 200).astype(int)
processes = (GGP(*(draws[x][i].item() for x in ("alpha", "sigma", "tau"))) for i in chosen)
replicated = [shares(simulate_degrees(process, rng)) for process in processes]

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
band, seen = np.quantile(replicated, [0.025, 0.975], 0), shares(degrees)
ax.fill_between(centres, *band, alpha=0.3, lw=0, label="95% posterior predictive band")
ax.plot(centres[seen > 0], seen[seen > 0], "ko", ms=4, label="data")
ax.set(xscale="log", yscale="log", xlabel="degree", ylabel="share of the nodes")
ax.set(ylim=(seen[seen > 0].min() / 3, None), title=f"The graph is {verdict}")
ax.legend(frameon=False)
figure.savefig(options.output / "sparse_graph.png", dpi=110)
