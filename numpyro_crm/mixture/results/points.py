"""Reads new points as a fit's data were read."""

from typing import Any

import numpy as np

from numpyro_crm.mixture.data.reading import Dataset, read_dataset, some_columns
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.schema import Columns, listed
from numpyro_crm.mixture.data.transform import refuse_nonpositive
from numpyro_crm.mixture.results.record import Record


def read_points(
    record: Record, missing: str, points: Any, covariates: Any, exposure: Any
) -> Dataset:
    data = _read_any_points(record, missing, points, covariates, exposure)
    refuse_nonpositive(data, record.units.is_log, "points")
    return data


def _read_any_points(
    record: Record, missing: str, points: Any, covariates: Any, exposure: Any
) -> Dataset:
    data = read_dataset(
        points,
        covariates,
        record.data,
        exposure=exposure,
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
    columns: Columns | None,
) -> Rows:
    """In standard units. The columns that are not asked for are missing."""
    header = record.schema.x
    places = [header.find("columns", x) for x in listed(() if columns is None else columns)]
    if columns is not None and not 0 < len(set(places)) == len(places):
        raise ValueError(f"columns must name some columns, each once, got {columns!r}.")
    if columns is None or len(header) == 1:
        return _read_any_points(record, missing, points, covariates, exposure).standard
    counts = record.components.count_columns(header)
    some = read_dataset(
        some_columns(points, header, places),
        covariates,
        record.data.select(places),
        exposure=None if counts and set(places).isdisjoint(counts) else exposure,
        allow_missing=missing == "marginalize",
        counts=lambda _: [i for i, j in enumerate(places) if j in counts],
    )
    data = Dataset(record.schema, some.rows.among(places, len(header)))
    if any(map(record.is_discrete, np.flatnonzero(data.rows.is_censored.any(0)).tolist())):
        raise ValueError("Counts cannot be censored. Use the cdf of distribution(column).")
    is_one_law = len(places) == 1 and not record.problem.is_conjugate
    record.components.check(
        Dataset(record.schema, data.rows._replace(bounds=None)) if is_one_law else data
    )
    return data.standard
