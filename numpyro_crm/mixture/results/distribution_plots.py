"""Pictures of the law of one column, with credible bands, beside the data."""

from typing import Any

import numpy as np

from numpyro_crm.diagnostics import drawing
from numpyro_crm.diagnostics.empirical import empirical_cdf
from numpyro_crm.mixture.data.schema import Column
from numpyro_crm.mixture.results.conditions import Conditions
from numpyro_crm.mixture.results.record import Record

KINDS = "density", "cdf", "survival", "hazard", "quantiles"
MOST_CURVES, DRAWS = 10, 500
_QUANTILES = 0.1, 0.5, 0.9
_LONG_TAIL = 20


def plot_law(
    ax: Any, kind: str, law: Any, record: Record, conditions: Conditions, column: int
) -> Any:
    """`law` is a `ColumnDistribution` with one axis of draws."""
    ax, given = drawing.new_axes(ax), _variables(record, conditions)
    if kind == "quantiles":
        _against_condition(ax, law, record, given, column)
    elif conditions.rows.size > MOST_CURVES:
        raise ValueError(f'There are over {MOST_CURVES} rows of conditions. Use kind="quantiles".')
    else:
        _curves(ax, kind, law, record, given, column)
    ax.legend(frameon=False, fontsize="small")
    for text in ax.get_legend().get_texts():
        text.set_parse_math(False)
    return ax


def has_log_axis(record: Record, column: int) -> bool:
    """Whether a logged column's tail would squeeze the rest of it against 0."""
    x = record.data.rows.matrix[:, column]
    is_log = bool(record.units.of_column(column).is_log)
    return is_log and bool(np.nanmax(x) > _LONG_TAIL * np.nanmedian(x))


def grid_for(record: Record, column: int, size: int) -> np.ndarray:
    """Past the data on both sides, unless the components may be confined to some support."""
    x, levels = record.data.rows.matrix[:, column], record.schema.x[column].levels
    low, high = np.nanmin(x), np.nanmax(x)
    if record.is_discrete(column):
        return (
            np.arange(float(len(levels)))
            if levels
            else np.unique(np.linspace(low, high, size).round())
        )
    if has_log_axis(record, column):
        return np.geomspace(x[x > 0].min() / 2, 2 * high, size)
    margin = 0.1 * ((high - low) or 1.0) * record.components.rescales
    if record.units.of_column(column).is_log:
        # The detail is near 0.
        return (
            np.linspace(max(low - margin, low / 2, high / 1e9) ** 0.5, (high + margin) ** 0.5, size)
            ** 2
        )
    return np.linspace(low - margin, high + margin, size)


Variable = tuple[Column, np.ndarray, np.ndarray]
"""A column or a covariate, with its values in the conditions and in the data."""


def _variables(record: Record, conditions: Conditions) -> list[Variable]:
    (header, covariates), both = record.schema[:2], (conditions.rows, record.data.rows)
    found = [
        (each._replace(label=record.name_of(j)), both[0].matrix[:, j], both[1].matrix[:, j])
        for j, each in enumerate(header)
        if not np.isnan(both[0].matrix[:, j]).all()
    ]
    for j, each in enumerate(covariates or ()):
        label = each.label if isinstance(each.label, str) else f"covariate {j}"
        given, own = (covariates.values_in(rows.covariates, j) for rows in both)  # type: ignore[union-attr]
        found.append((each._replace(label=label), given, own))
    if both[0].exposure is not None:
        first = record.components.count_columns(header)[0]
        given, own = (rows.exposure.reshape(rows.size, -1)[:, first] for rows in both)
        found += [(Column("exposure"), given, own)] * bool(np.ptp(own))
    if both[0].groups is not None:
        labels = record.schema.groups
        found.append(
            (Column(str(labels.name), tuple(map(str, labels))), both[0].groups, both[1].groups)
        )
    return found


def _curves(
    ax: Any, kind: str, law: Any, record: Record, given: list[Variable], column: int
) -> None:
    grid, levels = grid_for(record, column, 200), record.schema.x[column].levels
    is_discrete = record.is_discrete(column)
    if levels and kind == "density":
        draws = np.moveaxis(
            law.probabilities().reshape(len(law.probabilities()), -1, len(grid)), 2, 1
        )
        drawing.place_on_axis(ax.xaxis, grid, levels)
    else:
        draws = getattr(law, kind)(grid[:, None])
    label_of_y = "probability" if is_discrete and kind == "density" else kind
    if has_log_axis(record, column):
        ax.set_xscale("log")
        if kind == "density":
            draws, label_of_y = draws * grid[:, None], drawing.OF_LOGS
    for row in range(draws.shape[2]):
        known = [(each, x[row], own) for each, x, own in given if not np.isnan(x[row])]
        label = ", ".join(
            f"{each.label} = {each.levels[int(x)] if each.levels else f'{x:g}'}"
            for each, x, _ in known
        )
        # The rows that have just these conditions, if they are more than a few.
        alike = np.all([own == x for _, x, own in known] + [np.ones(record.rows.size, bool)], 0)
        color, step = (
            f"C{row}",
            ("mid" if kind in ("density", "hazard") else "post") if is_discrete else None,
        )
        if alike.sum() >= 10 or not known:
            _data(ax, kind, record, column, alike, color if draws.shape[2] > 1 else None)
        drawing.draw_band(
            ax, grid, draws[..., row], color, label or "posterior mean, and 90% band", step
        )
    if kind in ("survival", "hazard") or (kind == "cdf" and record.rows.bounds):
        ends = np.column_stack([end[:, column] for end in record.data.rows.ends])
        label = "the data end; beyond is the prior"
        ax.axvline(ends[np.isfinite(ends)].max(), color="0.5", ls=":", lw=1, label=label)
    drawing.name_axes(ax, record.name_of(column), label_of_y)
    ax.set_ylim(0, 1.02 if kind in ("cdf", "survival") else None)


def _data(
    ax: Any, kind: str, record: Record, column: int, rows: np.ndarray, color: str | None
) -> None:
    data = record.data.rows.take(
        np.flatnonzero(rows & ~np.isnan(record.data.rows.matrix[:, column]))
    )
    if not data.size:
        return
    x, (lower, upper) = data.matrix[:, column], (end[:, column] for end in data.ends)
    is_exact, style = lower == upper, {"color": color or "0.2", "lw": 1}
    if kind == "density" and is_exact.all():
        drawing.draw_histogram(ax, x, record.is_discrete(column), color)
    elif kind in ("cdf", "survival") and is_exact.all():
        ax.ecdf(x, complementary=kind == "survival", label=None if color else "data", **style)
    elif kind in ("cdf", "survival"):
        name, corners, cdf = empirical_cdf(lower, upper)
        ax.plot(corners, cdf if kind == "cdf" else 1 - cdf, label=None if color else name, **style)
    elif color is None:
        drawing.draw_rug(ax, x, is_exact)


def _against_condition(
    ax: Any, law: Any, record: Record, given: list[Variable], column: int
) -> None:
    varying = [each for each in given if len(np.unique(each[1])) > 1]
    if len(varying) != 1 or np.isnan(varying[0][1]).any():
        raise ValueError(
            'kind="quantiles" needs conditions of which just one varies, with no missing value; '
            f"here {len(varying)} do."
        )
    (across, values, own), levels = varying[0], record.schema.x[column].levels
    order, name = np.argsort(values), record.name_of(column)
    if levels:
        curves = dict(zip(map(str, levels), np.moveaxis(law.probabilities(), 2, 0), strict=True))
        ax.set_ylim(0, 1)
    else:
        drawn = law.quantile(np.array(_QUANTILES)[:, None]).swapaxes(0, 1)
        curves = {f"{p:.0%} quantile": x for p, x in zip(_QUANTILES, drawn, strict=True)}
        spread = drawing.place_on_axis(ax.xaxis, own, across.levels)
        drawing.draw_points(ax, spread, record.data.rows.matrix[:, column])
        if has_log_axis(record, column):
            ax.set_yscale("log")
    for index, (label, draws) in enumerate(curves.items()):
        drawing.draw_band(ax, values[order], draws[:, order], f"C{index}", label)
    drawing.name_axes(ax, str(across.label), f"probability of each {name}" if levels else name)
