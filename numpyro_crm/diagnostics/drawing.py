"""Figures, and the marks that a fit's picture is made of."""

from typing import Any

import numpy as np

BAND = (0.05, 0.95)
OF_LOGS = "density of the log"
_MOST_POINTS_SHOWN = 20_000
_MOST_CLUSTERS_SHOWN, _MOST_LEVELS_LABELLED = 8, 20


def new_axes(ax: Any) -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax


def name_axes(ax: Any, x: str, y: str) -> None:
    """As the user typed them. Matplotlib would take what lies between dollar signs for TeX."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def panels(axes: Any, below: int) -> tuple[Any, list[Any]]:
    """Two axes, and on a new figure so many small ones below them."""
    import matplotlib.pyplot as plt

    if axes is not None:
        if np.size(axes) != 2:
            raise ValueError(
                "axes must be two Matplotlib axes: one for the fit, one for the clusters."
            )
        return axes, []
    rows = -(-below // 4)
    figure = plt.figure(figsize=(9, 3.4 + 1.8 * rows), layout="constrained")
    parts = figure.add_gridspec(
        1 + bool(rows), 1, height_ratios=[3.4, 1.8 * rows][: 1 + bool(rows)]
    )
    axes = parts[0].subgridspec(1, 2, width_ratios=(5, 2)).subplots()
    grid = parts[1].subgridspec(rows, min(below, 4)) if rows else ()
    return axes, [figure.add_subplot(grid[i]) for i in range(below)]


def draw_histogram(ax: Any, x: np.ndarray, discrete: bool, color: str | None = None) -> None:
    bins: Any = int(np.clip(4 * len(x) ** 0.5, 10, 80))
    if discrete:
        width = np.ceil((np.ptp(x) + 1) / np.clip(2 * len(x) ** 0.5, 20, 60))
        bins = np.arange(x.min() - 0.5, x.max() + width, width)
    style = {"color": color, "histtype": "step", "alpha": 0.6}
    style = style if color else {"color": "0.82", "label": "data"}
    if ax.get_xscale() == "log":
        heights, edges = np.histogram(np.log(x), bins, density=True)
        ax.hist(np.exp((edges[1:] + edges[:-1]) / 2), np.exp(edges), weights=heights, **style)
    else:
        ax.hist(x, bins, density=True, **style)


def draw_rug(ax: Any, x: np.ndarray, exact: np.ndarray) -> None:
    kinds = [(x[exact], 0.02, "0.2", "exact"), (x[~exact], 0.06, "C3", "censored")]
    for points, height, color, label in kinds:
        heights = np.full(len(points), height)
        ax.plot(points, heights, "|", color=color, label=label, transform=ax.get_xaxis_transform())


def draw_density(ax: Any, grid: np.ndarray, draws: np.ndarray, discrete: bool) -> None:
    step, style = ("mid", "steps-mid") if discrete else (None, "default")
    if discrete:
        # The first and the last step get their whole width.
        grid = np.r_[grid[0] - 0.5, grid, grid[-1] + 0.5]
        draws = np.pad(draws, ((0, 0), (1, 1)), "edge")
    is_log = ax.get_xscale() == "log"
    draws = draws * grid if is_log else draws
    band = np.quantile(draws, BAND, 0)
    ax.fill_between(grid, *band, step=step, color="C0", alpha=0.3, lw=0, label="90% credible band")
    ax.plot(grid, draws.mean(0), color="C0", drawstyle=style, label="posterior mean")
    ax.set(ylabel=OF_LOGS if is_log else "probability" if discrete else "density", ylim=(0, None))


def draw_band(
    ax: Any, grid: np.ndarray, draws: np.ndarray, color: str, label: str, step: str | None = None
) -> None:
    ax.fill_between(grid, *np.quantile(draws, BAND, 0), step=step, color=color, alpha=0.25, lw=0)
    ax.plot(
        grid,
        draws.mean(0),
        color=color,
        drawstyle=f"steps-{step}" if step else "default",
        # A legend would leave it out.
        label=f" {label}" if label.startswith("_") else label,
    )


def draw_points(ax: Any, x: np.ndarray, y: np.ndarray) -> None:
    shown = slice(None, None, -(-len(x) // _MOST_POINTS_SHOWN))
    ax.scatter(
        x[shown], y[shown], c="0.45", s=10 if len(x) < 2000 else 2, linewidths=0, label="data"
    )


def add_legend(ax: Any) -> None:
    """In a strip of its own at the top."""
    ax.set_ylim(0, 1.2 * ax.get_ylim()[1])
    ax.legend(frameon=False, loc="upper center", ncols=2, fontsize="small")


def place_on_axis(axis: Any, values: np.ndarray, levels: Any) -> np.ndarray:
    """Label a category's axis, and spread its points so that they can be told apart."""
    if not levels:
        return values
    axis.set_ticks(range(len(levels)), list(map(str, levels)), parse_math=False)
    return values + np.random.default_rng(ord(axis.axis_name)).uniform(-0.3, 0.3, len(values))


def draw_profiles(ax: Any, shares: np.ndarray, labels: list[str], sizes: np.ndarray) -> None:
    """`shares` has the axes (cluster, level)."""
    shown = min(len(sizes), _MOST_CLUSTERS_SHOWN)
    image = ax.imshow(shares[:shown].T, vmin=0, vmax=1, cmap="Blues", aspect="auto")
    step = -(-len(labels) // _MOST_LEVELS_LABELLED)
    ax.set_yticks(range(0, len(labels), step), labels[::step], fontsize="small", parse_math=False)
    ax.set_xticks(range(shown), [f"{k}\n({size})" for k, size in enumerate(sizes[:shown])])
    ax.set_xlabel("cluster (rows)" + f", the largest of {len(sizes)}" * (shown < len(sizes)))
    ax.figure.colorbar(image, ax=ax, label="share of the cluster")


def draw_clusters(
    ax: Any,
    x: np.ndarray,
    y: np.ndarray,
    partition: np.ndarray,
    names: tuple[str, str],
    imputed: np.ndarray,
) -> None:
    shown = slice(None, None, -(-len(x) // _MOST_POINTS_SHOWN))
    colors = np.array([f"C{label % 10}" for label in partition[shown]])
    points, hollow, size = np.array([x, y])[:, shown], imputed[shown], 12 if len(x) < 2000 else 2
    ax.scatter(*points[:, ~hollow], c=colors[~hollow], s=size, linewidths=0)
    if hollow.any():
        ax.scatter(*points[:, hollow], c="none", edgecolors=colors[hollow], s=size, linewidths=0.7)
        ax.set_title("hollow: imputed", fontsize="small", loc="left")
    name_axes(ax, *names)
    if shown.step > 1:
        ax.set_title(f"one point in {shown.step}", fontsize="small", loc="right")


def draw_contours(ax: Any, x: np.ndarray, y: np.ndarray, density: np.ndarray) -> None:
    """Outline the regions that hold 50, 80 and 95% of the mass on the grid."""
    heights = np.sort(density.ravel())
    outside = np.array([0.05, 0.2, 0.5]) * heights.sum()
    levels = np.unique(heights[np.searchsorted(np.cumsum(heights), outside)])
    ax.contour(x, y, density, levels, colors="0.3", linewidths=0.8)


def draw_cluster_counts(ax: Any, clusters: np.ndarray) -> None:
    values, counts = np.unique(clusters, return_counts=True)
    ax.bar(values, counts / clusters.size, color="C0")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="number of clusters", ylabel="posterior probability")
    ax.set_xlim(values[0] - 1.5, values[-1] + 1.5)
