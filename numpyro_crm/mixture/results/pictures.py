"""Chooses the picture that suits a fit's data."""

from typing import Any

import numpy as np

from numpyro_crm.diagnostics import drawing
from numpyro_crm.mixture.data.observations import Dataset, Observations
from numpyro_crm.mixture.results.record import Record


def plot_fit(record: Record, axes: Any, columns: tuple[int | str, int | str] | None) -> Any:
    data = record.dataset
    main, side = axes = drawing.two_panels(axes)
    if data.observations.covariates is not None:
        _regression(main, record, data.covariate_table.column_index("columns", (columns or [0])[0]))
    elif not data.measurements and (columns is None or data.table.width == 1):
        _profiles(main, record)
    elif data.table.width > 1:
        chosen = columns or [*data.measurements, *data.categories][:2]
        _two_columns(main, record, [data.table.column_index("columns", j) for j in chosen])
    else:
        _one_column(main, record)
    drawing.draw_cluster_counts(side, record.num_clusters)
    return axes


def _regression(ax: Any, record: Record, column: int) -> None:
    (x, covariates, _), names, covariate_names, *_ = record.dataset
    labels = covariate_names[column] if covariate_names else "covariate", names[0] if names else "x"
    filled = record.impute(record.dataset, None, record.seed)[0]
    drawing.draw_clusters(
        ax, covariates[:, column], filled, record.partition(), labels, np.isnan(x)
    )


def _column_names(data: Dataset) -> tuple[str, ...]:
    return data.names or tuple(f"column {j}" for j in range(data.table.width))


def _profiles(ax: Any, record: Record) -> None:
    data, partition = record.dataset, record.partition()
    shares, labels = [], []
    columns = zip(_column_names(data), data.table.matrix.T, data.levels or (), strict=True)
    for name, codes, levels in columns:
        counts, present = np.zeros((partition.max() + 1, len(levels or ()))), ~np.isnan(codes)
        np.add.at(counts, (partition[present], codes[present].astype(int)), 1)
        # The first of two levels says nothing more.
        first = int(counts.shape[1] == 2)
        shares.append((counts / np.ma.masked_equal(counts.sum(1, keepdims=True), 0))[:, first:])
        labels += [f"{name}: {level}" for level in (levels or ())[first:]]
    drawing.draw_profiles(ax, np.ma.hstack(shares), labels, np.bincount(partition))


def _two_columns(ax: Any, record: Record, columns: list[int]) -> None:
    data, (first, second) = record.dataset, columns
    x, names = record.impute(data, None, record.seed)[0], _column_names(data)
    levels = [data.levels and data.levels[j] for j in columns]
    across, up = map(drawing.place_on_axis, (ax.xaxis, ax.yaxis), x[:, columns].T, levels)
    imputed = np.isnan(data.observations.x[:, columns]).any(1)
    drawing.draw_clusters(
        ax, across, up, record.partition(), (names[first], names[second]), imputed
    )
    if x.shape[1] == 2 and not data.levels:
        grid = np.stack(np.meshgrid(*(_grid(record, column, 50) for column in x.T)), -1)
        rows = record.units.standardize(Observations(grid.reshape(-1, 2)))
        density = np.exp(record.log_predictive(rows)).reshape(50, 50)
        drawing.draw_contours(ax, grid[..., first], grid[..., second], density)


def _one_column(ax: Any, record: Record) -> None:
    (x, _, bounds), names, *_ = record.dataset
    x = x[~np.isnan(x)]
    discrete = record.family.is_discrete
    grid = np.unique(np.round(_grid(record, x, 300))) if discrete else _grid(record, x, 300)
    draws = np.exp(record.log_densities(record.units.standardize(Observations(grid))))
    if bounds is None:
        drawing.draw_histogram(ax, x, discrete)
    else:
        # A histogram would mistake the bounds for values.
        drawing.draw_rug(ax, x, bounds.lower == bounds.upper)
    drawing.draw_density(ax, grid, draws.reshape(-1, len(grid)), discrete)
    ax.set_xlabel(names[0] if names else "x")


def _grid(record: Record, column: np.ndarray, size: int) -> np.ndarray:
    """Past the data on both sides, unless the components may be confined to some support."""
    margin = 0.1 * (np.ptp(column) or 1.0) if record.family.rescales else 0.0
    return np.linspace(column.min() - margin, column.max() + margin, size)
