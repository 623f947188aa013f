"""Reads new points as a fit's data were read."""

from typing import Any

import numpy as np

from numpyro_crm._runtime.checks import check_instance
from numpyro_crm.mixture.data.groups import count_labels, read_groups
from numpyro_crm.mixture.data.reading import Dataset, read_like, some_columns, with_groups
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.schema import Columns, listed
from numpyro_crm.mixture.data.transform import refuse_nonpositive, with_zeros_as_intervals
from numpyro_crm.mixture.results.record import Record


def read_points(
    record: Record, missing: str, points: Any, covariates: Any, exposure: Any, groups: Any = None
) -> Dataset:
    data = _read_any_points(record, missing, points, covariates, exposure)
    stated = record.schema.rounding * record.schema.is_stated
    data = with_zeros_as_intervals(data, record.units.is_log, stated)
    refuse_nonpositive(data, record.units.is_log, "points")
    return with_groups(data, groups, record.schema.groups)


def record_for(record: Record, groups: Any, new_group: Any, seed: int | None = None) -> Record:
    """The one that answers for these arguments."""
    check_instance("new_group", new_group, bool | np.bool_, "True or False")
    if (groups is not None or new_group) and not record.prior.groups:
        name = "new_group" if new_group else "groups"
        raise ValueError(f"The fit had no groups, so it takes no {name}. Give fit groups=.")
    if groups is not None and new_group:
        raise ValueError("Give groups, for those of the data, or new_group=True, but not both.")
    return record.of_new_group(seed) if new_group else record


def rows_to_simulate(record: Record, groups: Any) -> Rows:
    """Like the data's, in these groups. Only covariates and exposures fix their number."""
    rows, index = record.rows._replace(groups=None), record.data.source.row_labels
    if groups is None:
        return rows
    size = count_labels(groups) or rows.size
    if size != rows.size and rows.covariates is None and rows.exposure is None:
        rows, index = rows.take(np.zeros(size, int)), None
    return rows._replace(groups=read_groups(groups, rows.size, index, record.schema.groups)[0])


def _read_any_points(
    record: Record, missing: str, points: Any, covariates: Any, exposure: Any
) -> Dataset:
    data = read_like(
        record.data,
        points,
        covariates,
        exposure,
        allow_missing=missing == "marginalize",
        counts=record.components.count_columns,
    )
    record.components.check(data)
    return data


def read_marginal(
    record: Record,
    missing: str,
    points: Any,
    covariates: Any,
    exposure: Any,
    groups: Any,
    columns: Columns | None,
) -> Rows:
    """In standard units. The columns that are not asked for are missing."""
    header = record.schema.x
    places = [header.find("columns", x) for x in listed(() if columns is None else columns)]
    if columns is not None and not 0 < len(set(places)) == len(places):
        raise ValueError(f"columns must name some columns, each once, got {columns!r}.")
    if columns is None or len(header) == 1:
        data = _read_any_points(record, missing, points, covariates, exposure)
        return with_groups(data, groups, record.schema.groups).standard
    counts = record.components.count_columns(header)
    some = read_like(
        record.data.select(places),
        some_columns(points, header, places),
        covariates,
        None if counts and set(places).isdisjoint(counts) else exposure,
        allow_missing=missing == "marginalize",
        counts=lambda _: [i for i, j in enumerate(places) if j in counts],
    )
    some = with_groups(some, groups, record.schema.groups)
    data = Dataset(record.schema, some.rows.among(places, len(header)))
    if any(map(record.is_discrete, np.flatnonzero(data.rows.is_censored.any(0)).tolist())):
        raise ValueError("Counts cannot be censored. Use the cdf of distribution(column).")
    is_one_law = len(places) == 1 and not record.problem.is_conjugate
    record.components.check(
        Dataset(record.schema, data.rows._replace(bounds=None)) if is_one_law else data
    )
    return data.standard
