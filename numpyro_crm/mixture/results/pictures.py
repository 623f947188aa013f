"""Chooses the picture that suits a fit's data."""

from typing import Any

import numpy as np

from numpyro_crm.diagnostics import drawing
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.schema import Header
from numpyro_crm.mixture.results.record import Record


def plot_fit(record: Record, axes: Any, columns: tuple[int | str, int | str] | None) -> Any:
    header, covariates = record.schema[:2]
    main, side = axes = drawing.two_panels(axes)
    if covariates is not None:
        _regression(main, record, covariates, covariates.find("columns", (columns or [0])[0]))
    elif not header.measurements and (columns is None or len(header) == 1):
        _profiles(main, record)
    elif len(header) > 1:
        chosen = columns or [*header.measurements, *header.categories][:2]
        _two_columns(main, record, [header.find("columns", j) for j in chosen])
    else:
        _one_column(main, record)
    drawing.draw_cluster_counts(side, record.num_clusters)
    return axes


def _regression(ax: Any, record: Record, header: Header, column: int) -> None:
    (x, design, *_), names = record.data.rows, record.schema.x.names
    labels = header.names[column] if header.names else "covariate", names[0] if names else "x"
    # The indicators of a category give its level's index back.
    values = design @ [(j == column) * (level or 1) for j, level, _ in header.design()]
    across = drawing.place_on_axis(ax.xaxis, values, header[column].levels)
    filled = record.impute(record.data, None, record.seed).ravel()
    drawing.draw_clusters(ax, across, filled, record.partition(), labels, np.isnan(x))


def _column_names(header: Header) -> tuple[str, ...]:
    return header.names or tuple(f"column {j}" for j in range(len(header)))


def _profiles(ax: Any, record: Record) -> None:
    header, partition = record.schema.x, record.partition()
    shares, labels = [], []
    columns = zip(_column_names(header), record.data.rows.matrix.T, header, strict=True)
    for name, codes, (_, levels, _) in columns:
        counts, present = np.zeros((partition.max() + 1, len(levels or ()))), ~np.isnan(codes)
        np.add.at(counts, (partition[present], codes[present].astype(int)), 1)
        # The first of two levels says nothing more.
        first = int(counts.shape[1] == 2)
        shares.append((counts / np.ma.masked_equal(counts.sum(1, keepdims=True), 0))[:, first:])
        labels += [f"{name}: {level}" for level in (levels or ())[first:]]
    drawing.draw_profiles(ax, np.ma.hstack(shares), labels, np.bincount(partition))


def _two_columns(ax: Any, record: Record, columns: list[int]) -> None:
    data, (first, second) = record.data, columns
    x, names = record.impute(data, None, record.seed)[0], _column_names(data.schema.x)
    levels = [data.schema.x[j].levels for j in columns]
    across, up = map(drawing.place_on_axis, (ax.xaxis, ax.yaxis), x[:, columns].T, levels)
    imputed = np.isnan(data.rows.x[:, columns]).any(1)
    drawing.draw_clusters(
        ax, across, up, record.partition(), (names[first], names[second]), imputed
    )
    if x.shape[1] == 2 and not data.schema.x.categories:
        grid = np.stack(np.meshgrid(*(_grid(record, column, 50) for column in x.T)), -1)
        rows = record.units.standardize(Rows(grid.reshape(-1, 2)))
        density = np.exp(record.log_predictive(rows)).reshape(50, 50)
        drawing.draw_contours(ax, grid[..., first], grid[..., second], density)


def _one_column(ax: Any, record: Record) -> None:
    (x, _, bounds, *_), names = record.data.rows, record.schema.x.names
    x = x[~np.isnan(x)]
    discrete = record.family.is_discrete
    grid = np.unique(np.round(_grid(record, x, 300))) if discrete else _grid(record, x, 300)
    draws = np.exp(record.log_densities(record.units.standardize(Rows(grid))))
    if bounds is None:
        drawing.draw_histogram(ax, x, discrete)
    else:
        # A histogram would mistake the bounds for values.
        drawing.draw_rug(ax, x, bounds.lower == bounds.upper)
    drawing.draw_density(ax, grid, draws.reshape(-1, len(grid)), discrete)
    ax.set_xlabel(names[0] if names else "x", parse_math=False)


def _grid(record: Record, column: np.ndarray, size: int) -> np.ndarray:
    """Past the data on both sides, unless the components may be confined to some support."""
    margin = 0.1 * (np.ptp(column) or 1.0) if record.components.rescales else 0.0
    return np.linspace(column.min() - margin, column.max() + margin, size)
