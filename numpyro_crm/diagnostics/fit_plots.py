"""Plots of a fitted mixture."""

from typing import Any

import numpy as np

from numpyro_crm.diagnostics.error_plots import new_axes

_BAND = (0.05, 0.95)
_MOST_POINTS_SHOWN = 20_000


def plot_num_clusters(fit: Any, *, ax: Any = None) -> Any:
    """Plot the prior and the posterior of the number of clusters, finite beside infinite.

    The infinite posterior of a finite fit is the reweighted one, and is marked if it is unreliable.

    Args:
        fit: A `MixtureFit` of at most 5,000 observations.
        ax: The Matplotlib axes to draw on; by default a new figure's. They are returned.
    """
    clusters, report = fit.num_clusters.ravel(), fit.truncation_report()
    m, n = int(fit.cluster_sizes[0, 0].sum()), fit.model.n
    models = [
        (
            None,
            "infinite" if report.reliable else "infinite (unreliable)",
            report.weights.ravel(),
            "C1",
        )
    ]
    if n is not None:
        models.insert(0, (n, f"n = {n}", np.full(clusters.size, 1 / clusters.size), "C0"))
    priors = [fit.model.prior.num_clusters(m, atoms) for atoms, *_ in models]
    ax = new_axes(ax)
    for (atoms, label, weights, color), prior in zip(models, priors, strict=True):
        name = label if atoms else "infinite"
        ax.step(
            np.arange(m + 1),
            prior,
            "--",
            where="mid",
            color=color,
            linewidth=1,
            label=f"prior, {name}",
        )
        ax.step(
            np.arange(m + 1),
            np.bincount(clusters, weights, m + 1),
            where="mid",
            color=color,
            label=f"posterior, {label}",
        )
    last = max(clusters.max(), np.searchsorted(np.cumsum(priors[-1]), 0.98))
    ax.set(xlim=(0, last + 1), ylim=(0, None), xlabel="number of clusters", ylabel="probability")
    ax.legend(frameon=False)
    return ax


def plot_goodness_of_fit(fit: Any, *, column: int = 0, ax: Any = None) -> Any:
    """Plot the data's quantiles against those of data simulated from the fit, with a 90% band.

    Args:
        fit: A `MixtureFit` of uncensored data.
        column: The column to check, for multivariate data.
        ax: The Matplotlib axes to draw on; by default a new figure's. They are returned.
    """
    if not isinstance(fit.data, np.ndarray):
        raise ValueError("Censored data have no empirical quantiles to compare; use arviz.loo.")
    m = len(fit.data)
    ranks = np.unique(np.linspace(0, m - 1, 500).astype(int))
    observed = np.sort(fit.data.reshape(m, -1)[:, column])[ranks]
    simulated = fit.simulate(int(np.clip(20_000_000 // fit.data.size, 20, 1000)))
    simulated = np.sort(simulated.reshape(len(simulated), m, -1)[..., column], 1)[:, ranks]
    low, middle, high = np.quantile(simulated, (_BAND[0], 0.5, _BAND[1]), 0)
    ax, name = new_axes(ax), fit.columns[column] if fit.columns else "x"
    ax.fill_between(middle, low, high, alpha=0.25, linewidth=0, label="90% of simulated data sets")
    ax.plot(middle, middle, color="C0", linewidth=1)
    ax.plot(middle, observed, ".", color="0.15", markersize=4, label="data")
    ax.set(xlabel=f"predicted quantile of {name}", ylabel=f"observed quantile of {name}")
    ax.legend(frameon=False)
    return ax


def two_panels(axes: Any) -> Any:
    import matplotlib.pyplot as plt

    if axes is None:
        return plt.subplots(1, 2, figsize=(9, 3.4), width_ratios=(5, 2), layout="constrained")[1]
    if np.size(axes) != 2:
        raise ValueError("axes must be two Matplotlib axes: one for the fit, one for the clusters.")
    return axes


def draw_density(
    ax: Any,
    x: np.ndarray,
    bounds: Any,
    grid: np.ndarray,
    draws: np.ndarray,
    name: str,
    discrete: bool,
) -> None:
    if bounds is None:
        width = np.ceil((np.ptp(x) + 1) / 60)
        bins = (
            np.arange(x.min() - 0.5, x.max() + width, width)
            if discrete
            else int(np.clip(4 * len(x) ** 0.5, 10, 80))
        )
        ax.hist(x, bins, density=True, color="0.82", label="data")
    else:
        # A histogram would mistake the bounds for values.
        exact = bounds[0] == bounds[1]
        for rows, height, color, label in [
            (exact, 0.02, "0.2", "exact"),
            (~exact, 0.06, "C3", "censored"),
        ]:
            ax.plot(
                x[rows],
                np.full(rows.sum(), height),
                "|",
                color=color,
                label=label,
                transform=ax.get_xaxis_transform(),
            )
    step = "mid" if discrete else None
    ax.fill_between(
        grid,
        *np.quantile(draws, _BAND, 0),
        step=step,
        color="C0",
        alpha=0.3,
        linewidth=0,
        label="90% credible band",
    )
    ax.plot(
        grid,
        draws.mean(0),
        color="C0",
        drawstyle="steps-mid" if discrete else "default",
        label="posterior mean",
    )
    ax.set(xlabel=name, ylabel="probability" if discrete else "density", ylim=(0, None))
    ax.legend(frameon=False)


def draw_clusters(
    ax: Any, x: np.ndarray, y: np.ndarray, partition: np.ndarray, names: tuple[str, str]
) -> None:
    shown = slice(None, None, -(-len(x) // _MOST_POINTS_SHOWN))
    colors = [f"C{label % 10}" for label in partition[shown]]
    ax.scatter(x[shown], y[shown], c=colors, s=12 if len(x) < 2000 else 2, linewidths=0)
    ax.set(xlabel=names[0], ylabel=names[1])
    if shown.step > 1:
        ax.set_title(f"one point in {shown.step}", fontsize="small", loc="right")


def draw_contours(ax: Any, x: np.ndarray, y: np.ndarray, density: np.ndarray) -> None:
    """Outline the regions that hold 50, 80 and 95% of the mass on the grid."""
    heights = np.sort(density.ravel())
    levels = np.unique(
        heights[np.searchsorted(np.cumsum(heights), np.array([0.05, 0.2, 0.5]) * heights.sum())]
    )
    ax.contour(x, y, density, levels, colors="0.3", linewidths=0.8)


def draw_cluster_counts(ax: Any, clusters: np.ndarray) -> None:
    values, counts = np.unique(clusters, return_counts=True)
    ax.bar(values, counts / clusters.size, color="C0")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(
        xlabel="number of clusters",
        ylabel="posterior probability",
        xlim=(values[0] - 1.5, values[-1] + 1.5),
    )
