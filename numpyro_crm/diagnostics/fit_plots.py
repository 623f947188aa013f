"""Plots of a fitted mixture."""

from typing import Any

import numpy as np

from numpyro_crm._runtime.checks import find_column, whole_number
from numpyro_crm.diagnostics.drawing import BAND, name_axes, new_axes


def plot_num_clusters(fit: Any, *, ax: Any = None) -> Any:
    """Plot the prior and the posterior of the number of clusters, finite beside infinite.

    For a fit with a finite `n`, the posterior under the infinite model comes from
    `fit.truncation_report()`, and is marked if it is unreliable.

    Args:
        fit: A `MixtureFit` of at most 5,000 observations.
        ax: The Matplotlib axes to draw on; by default a new figure's. They are returned.
    """
    _check_fit(fit)
    m, n = int(fit.cluster_sizes[0, 0].sum()), fit.model.n
    infinite_prior = fit.model.prior.num_clusters(m, None)
    clusters, report = fit.num_clusters.ravel(), fit.truncation_report()
    ax = new_axes(ax)

    def draw(
        name: str, color: str, prior: np.ndarray, posterior: np.ndarray, note: str = ""
    ) -> None:
        k = np.arange(m + 1)
        ax.step(k, prior, "--", where="mid", color=color, linewidth=1, label=f"prior, {name}")
        ax.step(k, posterior, where="mid", color=color, label=f"posterior, {name}{note}")

    def shares(draws: np.ndarray) -> np.ndarray:
        return np.bincount(draws.ravel(), minlength=m + 1) / draws.size

    if n is not None:
        draw(f"n = {n}", "C0", fit.model.prior.num_clusters(m, n), shares(clusters))
    if report.sampled:
        clusters = report.infinite_draws
        draw("infinite", "C1", infinite_prior, shares(clusters))
    else:
        reweighted = np.bincount(clusters, report.weights.ravel(), m + 1)
        draw(
            "infinite", "C1", infinite_prior, reweighted, "" if report.reliable else " (unreliable)"
        )
    last = max(clusters.max(), np.searchsorted(np.cumsum(infinite_prior), 0.98))
    ax.set(xlim=(0, last + 1), ylim=(0, None), xlabel="number of clusters", ylabel="probability")
    ax.legend(frameon=False)
    return ax


def plot_goodness_of_fit(fit: Any, *, column: int | str = 0, ax: Any = None) -> Any:
    """Plot the data's quantiles against those of data simulated from the fit, with a 90% band.

    Args:
        fit: A `MixtureFit` of uncensored data.
        column: The place or name of the column to check, for multivariate data.
        ax: The Matplotlib axes to draw on; by default a new figure's. They are returned.
    """
    _check_fit(fit)
    if not isinstance(fit.data, np.ndarray):
        raise ValueError("Censored data have no empirical quantiles to compare; use arviz.loo.")
    m = len(fit.data)
    column = find_column("column", column, fit.columns, fit.data.size // m)
    name = fit.columns[column] if fit.columns else "x"
    if name in fit.levels or column in fit.levels:
        raise ValueError(f"Column {column} is a category, and has no quantiles. Choose another.")
    values = fit.data.reshape(m, -1)[:, column]
    present = np.flatnonzero(~np.isnan(values))
    ranks = np.unique(np.linspace(0, len(present) - 1, 500).astype(int))
    observed = np.sort(values[present])[ranks]
    simulated = fit.simulate(int(np.clip(20_000_000 // fit.data.size, 20, 1000)))
    simulated = np.sort(simulated.reshape(len(simulated), m, -1)[:, present, column], 1)[:, ranks]
    low, middle, high = np.quantile(simulated, (BAND[0], 0.5, BAND[1]), 0)
    ax = new_axes(ax)
    ax.fill_between(middle, low, high, alpha=0.25, linewidth=0, label="90% of simulated data sets")
    ax.plot(middle, middle, color="C0", linewidth=1)
    ax.plot(middle, observed, ".", color="0.15", markersize=4, label="data")
    name_axes(ax, f"predicted quantile of {name}", f"observed quantile of {name}")
    ax.legend(frameon=False)
    return ax


def plot_coclustering(fit: Any, *, most_rows: int = 500, ax: Any = None) -> Any:
    """Plot the posterior probability that two rows share a cluster, in the order of `partition()`.

    Dark blocks on a pale ground are clusters in no doubt. In each cluster, the rows that belong to
    it most surely come first.

    Args:
        fit: A `MixtureFit`.
        most_rows: If the data have more rows than this, a random sample of them is shown.
        ax: The Matplotlib axes to draw on; by default a new figure's. They are returned.
    """
    _check_fit(fit)
    partition = fit.partition()
    rows = np.random.default_rng(0).permutation(len(partition))[
        : whole_number("most_rows", most_rows)
    ]
    together, labels = fit.coclustering(rows), partition[rows]
    order = np.lexsort([-(together * (labels == labels[:, None])).sum(1), labels])
    ax = new_axes(ax)
    image = ax.imshow(
        together[np.ix_(order, order)], vmin=0, vmax=1, cmap="Blues", interpolation="nearest"
    )
    sizes = np.bincount(labels)
    large = np.flatnonzero(sizes >= 0.03 * len(rows))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks((np.cumsum(sizes) - sizes / 2 - 0.5)[large], list(map(str, large)))
    sample = f"; {len(rows):,} of {len(partition):,} rows" * (len(rows) < len(partition))
    ax.set_xlabel(f"rows, by cluster{sample}")
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster")
    return ax


def _check_fit(fit: Any) -> None:
    # The mixture is built on this folder, so its class cannot be imported here.
    if not hasattr(fit, "truncation_report"):
        raise ValueError(f"fit must be the result of NGGPMixture.fit, got {type(fit).__name__}.")
