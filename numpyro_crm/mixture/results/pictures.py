"""Chooses the picture that suits a fit's data."""

from typing import Any

import numpy as np
from numpyro.distributions import Independent

from numpyro_crm.diagnostics import drawing
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.schema import Header
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.results.cluster_table import group_table
from numpyro_crm.mixture.results.column_law import ColumnLaw, log_density
from numpyro_crm.mixture.results.distribution_plots import DRAWS, grid_for, has_log_axis
from numpyro_crm.mixture.results.record import Record

_MOST_MARGINALS = 12
_MIDPOINTS = (np.arange(16) + 0.5) / 16


def plot_fit(record: Record, axes: Any, columns: tuple[int | str, int | str] | None) -> Any:
    header, covariates = record.schema[:2]
    shown = min(len(header), _MOST_MARGINALS) if axes is None and _has_marginals(record) else 0
    groups = _groups_shown(record) if axes is None else []
    axes, below = drawing.panels(axes, len(groups) or shown)
    main, side = axes
    for column, ax in enumerate(below):
        if len(groups):
            _group(ax, record, groups[column], below[0])
        else:
            _marginal(ax, record, column)
        ax.set_ylabel(ax.get_ylabel() * (column % 4 == 0))
    if covariates is not None:
        _regression(main, record, covariates, covariates.find("columns", (columns or [0])[0]))
    elif not header.measurements and (columns is None or len(header) == 1):
        _profiles(main, record)
    elif len(header) > 1:
        chosen = columns or [*header.measurements, *header.categories][:2]
        _two_columns(main, record, [header.find("columns", j) for j in chosen])
    else:
        _marginal(main, record, 0)
        drawing.add_legend(main)
    drawing.draw_cluster_counts(side, record.num_clusters)
    return axes


def _groups_shown(record: Record) -> Any:
    """Evenly spaced among them all, by their means in the first column of measurements."""
    if not (count := record.prior.groups):
        return []
    x, groups = record.data.rows.matrix[:, record.first_measurement], record.rows.groups
    totals, sizes = (np.bincount(groups, y, count) for y in (np.nan_to_num(x), ~np.isnan(x)))
    order = np.argsort(totals / np.maximum(sizes, 1), kind="stable")
    return order[np.linspace(0, count - 1, min(count, _MOST_MARGINALS)).round().astype(int)]


def _group(ax: Any, record: Record, group: int, first: Any) -> None:
    """Its law in the first column of measurements; or where that has none, its clusters' shares."""
    if record.schema.covariates is None and (len(record.schema.x) == 1 or _has_marginals(record)):
        _marginal(ax, record, record.first_measurement, group)
    else:
        shares = record.derived(_group_shares)[group]
        ax.bar(range(len(shares)), shares, color=[f"C{k % 10}" for k in range(len(shares))])
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        ax.set(xlabel="cluster", ylabel="share", ylim=(0, 1))
    rows = (record.rows.groups == group).sum()
    title = f"{record.schema.groups[group]} ({rows:,} rows)"
    ax.set_title(title, fontsize="small", parse_math=False)
    if ax is not first:
        top = max(ax.get_ylim()[1], first.get_ylim()[1])
        ax.sharex(first)
        ax.sharey(first)
        ax.set_ylim(0, top)


def _group_shares(record: Record) -> np.ndarray:
    return group_table(record, None)["share"].reshape(record.prior.groups, -1)


def _regression(ax: Any, record: Record, header: Header, column: int) -> None:
    design, names = record.data.rows.covariates, record.schema.x.names
    labels = header.names[column] if header.names else "covariate", names[0] if names else "x"
    values = header.values_in(design, column)
    across = drawing.place_on_axis(ax.xaxis, values, header[column].levels)
    filled = _filled(record).ravel()
    drawing.draw_clusters(ax, across, filled, record.partition(), labels, ~record.rows.is_exact)
    if record.units.is_log:
        ax.set_yscale("log")


def _filled(record: Record) -> np.ndarray:
    """Censored values are drawn, since their means would pile up like a group of their own."""
    return record.impute(record.data, 1 if record.rows.bounds else None, record.seed)[0]


def _column_names(header: Header) -> tuple[str, ...]:
    return header.names or tuple(f"column {label}" for label in header.labels)


def _profiles(ax: Any, record: Record) -> None:
    header, partition = record.schema.x, record.partition()
    shares, labels = [], []
    columns = zip(_column_names(header), record.data.rows.matrix.T, header, strict=True)
    for name, codes, (_, levels) in columns:
        counts, present = np.zeros((partition.max() + 1, len(levels or ()))), ~np.isnan(codes)
        np.add.at(counts, (partition[present], codes[present].astype(int)), 1)
        # The first of two levels says nothing more.
        first = int(counts.shape[1] == 2)
        shares.append((counts / np.ma.masked_equal(counts.sum(1, keepdims=True), 0))[:, first:])
        labels += [f"{name}: {level}" for level in (levels or ())[first:]]
    drawing.draw_profiles(ax, np.ma.hstack(shares), labels, np.bincount(partition))


def _two_columns(ax: Any, record: Record, columns: list[int]) -> None:
    data, header, (first, second) = record.data, record.schema.x, columns
    x, names = _filled(record), _column_names(data.schema.x)
    if data.rows.exposure is not None:
        counts = record.components.count_columns(header)
        x = x / np.where(data.rows.exposure > 0, data.rows.exposure, np.nan)
        names = tuple(name + " / exposure" * (j in counts) for j, name in enumerate(names))
    levels = [data.schema.x[j].levels for j in columns]
    across, up = map(drawing.place_on_axis, (ax.xaxis, ax.yaxis), x[:, columns].T, levels)
    imputed = ~data.rows.is_exact[:, columns].all(1)
    for column, set_scale in zip(columns, (ax.set_xscale, ax.set_yscale), strict=True):
        if record.units.of_column(column).is_log:
            set_scale("log")
    drawing.draw_clusters(
        ax, across, up, record.partition(), (names[first], names[second]), imputed
    )
    is_continuous = not (header.categories or record.components.count_columns(header))
    if x.shape[1] == 2 and is_continuous and not record.family.is_discrete:
        grid = np.stack(np.meshgrid(*(grid_for(record, column, 50) for column in range(2))), -1)
        rows = record.units.standardize(Rows(grid.reshape(-1, 2)))
        density = np.exp(record.log_predictive(rows)).reshape(50, 50)
        drawing.draw_contours(ax, grid[..., first], grid[..., second], density)


def _has_marginals(record: Record) -> bool:
    """A likelihood of the user's has them only if its columns are independent."""
    if len(record.schema.x) == 1 or isinstance(record.family, ConjugateFamily):
        return len(record.schema.x) > 1
    return isinstance(record.family.likelihood(record.family.feasible_atom()), Independent)


def _marginal(ax: Any, record: Record, column: int, group: int | None = None) -> None:
    header, rows = record.schema.x, record.data.rows
    rows = rows if group is None else rows.take(np.flatnonzero(rows.groups == group))
    x, levels = rows.matrix[:, column], header[column].levels
    is_exact = rows.is_exact.reshape(rows.size, -1)[~np.isnan(x), column]
    x, is_count = x[~np.isnan(x)], column in record.components.count_columns(header)
    discrete, grid = (
        record.is_discrete(column),
        grid_for(record, column, 300 if len(header) == 1 else 120),
    )
    # The counts of rows like the data's, whose exposures vary.
    exposures = np.ones(1)
    if is_count and rows.exposure is not None:
        own = rows.exposure.reshape(rows.size, -1)[:, column]
        exposures = np.quantile(own[own > 0] if own.any() else 1.0, _MIDPOINTS)
    conditions = Rows(np.full(len(exposures), np.nan), exposure=exposures).among(
        [column], len(header)
    )
    if group is not None:
        conditions = conditions._replace(groups=np.full(len(exposures), group))
    is_alone = len(header) == len(exposures) == 1 and group is None
    posterior = record.posterior if is_alone else record.posterior.subset(DRAWS)
    law, units = ColumnLaw(posterior, column, conditions), record.units.of_column(column)
    points, draws = units.to_standard(grid), np.zeros(())
    for row in range(len(exposures)):
        logs = law.evaluate(log_density, np.full(len(grid), row), points) + units.log_slope(points)
        draws = draws + np.exp(logs) / len(exposures)
    if has_log_axis(record, column):
        ax.set_xscale("log")
    if is_exact.all() and len(x):
        drawing.draw_histogram(ax, x, discrete)
    else:
        # A histogram would mistake the bounds for values.
        drawing.draw_rug(ax, x, is_exact)
    drawing.draw_density(ax, grid, np.asarray(draws), discrete)
    if levels and len(levels) <= _MOST_MARGINALS:
        drawing.place_on_axis(ax.xaxis, grid, levels)
    ax.set_xlabel(record.name_of(column), parse_math=False)
