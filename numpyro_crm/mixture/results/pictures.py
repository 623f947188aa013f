"""Chooses the picture that suits a fit's data."""

from typing import Any

import numpy as np

from numpyro_crm.diagnostics import drawing
from numpyro_crm.mixture.data.observations import Observations
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.numerics.checks import index_below


def plot_fit(record: Record, axes: Any, columns: tuple[int, int]) -> Any:
    x, covariates, _ = record.dataset.observations
    main, side = axes = drawing.two_panels(axes)
    if covariates is not None:
        _regression(main, record, index_below("columns", columns[0], covariates.shape[1]))
    elif x.ndim == 2:
        _two_columns(main, record, [index_below("columns", i, x.shape[1]) for i in columns])
    else:
        _one_column(main, record)
    drawing.draw_cluster_counts(side, record.num_clusters)
    return axes


def _regression(ax: Any, record: Record, column: int) -> None:
    (x, covariates, _), names, covariate_names = record.dataset
    labels = covariate_names[column] if covariate_names else "covariate", names[0] if names else "x"
    drawing.draw_clusters(ax, covariates[:, column], x, record.partition(), labels)


def _two_columns(ax: Any, record: Record, columns: list[int]) -> None:
    (x, _, _), names, _ = record.dataset
    first, second = columns
    names = names or tuple(f"column {i}" for i in range(x.shape[1]))
    labels = names[first], names[second]
    drawing.draw_clusters(ax, x[:, first], x[:, second], record.partition(), labels)
    if x.shape[1] == 2:
        grid = np.stack(np.meshgrid(*(_grid(record, column, 50) for column in x.T)), -1)
        rows = record.units.standardize(Observations(grid.reshape(-1, 2)))
        density = np.exp(record.log_predictive(rows)).reshape(50, 50)
        drawing.draw_contours(ax, grid[..., first], grid[..., second], density)


def _one_column(ax: Any, record: Record) -> None:
    (x, _, bounds), names, _ = record.dataset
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
