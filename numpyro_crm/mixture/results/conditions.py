"""Reads the conditions of `MixtureFit.distribution`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from numpyro_crm.mixture.data.alignment import in_row_order
from numpyro_crm.mixture.data.containers import Cells, Table, is_a, read_table
from numpyro_crm.mixture.data.exposure import exposure_shape
from numpyro_crm.mixture.data.groups import is_one_label
from numpyro_crm.mixture.data.reading import covariates_like
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.results.points import read_points
from numpyro_crm.mixture.results.record import Record


class Conditions(NamedTuple):
    rows: Rows
    """In the data's units, and missing wherever nothing is given."""
    shape: tuple[int, ...]
    """It has no axis if every condition was a single value."""


def find_column(record: Record, column: Any) -> int:
    header = record.schema.x
    if column is None and len(header) > 1:
        raise ValueError(f"The data have the columns {header.labels[:8]}: say which one you want.")
    return 0 if column is None else header.find("column", column)


def read_conditions(
    record: Record, column: int, given: Any, covariates: Any, exposure: Any, groups: Any
) -> Conditions:
    header = record.schema.x
    cells, index, is_single = _read_given(record, given)
    if column in cells and isinstance(given, Mapping):
        raise ValueError(f"given has column {header[column].label!r}, whose law is asked for.")
    # A frame of held-out rows may be passed whole.
    cells.pop(column, None)
    counts = record.components.count_columns(header)
    if (
        exposure is None
        and record.rows.exposure is not None
        and {column, *cells}.isdisjoint(counts)
    ):
        exposure = 1.0
    sizes = [len(each.values) for each in cells.values()][: not is_single]
    if covariates is not None and not np.isscalar(covariates):
        sizes.append(covariates_like(record.data, covariates).size)
    if groups is not None and not is_one_label(groups):
        sizes.append(len(groups))
    size = (*sizes, *exposure_shape(exposure)[:1], 1)[0]
    blank = Cells(np.full(1, np.nan), np.ones(1, bool))
    columns = [cells.get(j, blank) for j in range(len(header))]
    repeated = [Cells(np.resize(x.values, size), np.resize(x.missing, size)) for x in columns]
    table = Table(repeated, header.names or [None] * len(header), index)
    rows = read_points(record, "marginalize", table, covariates, exposure, groups).rows
    return Conditions(rows, (size,) if sizes or exposure_shape(exposure) else ())


def _read_given(record: Record, given: Any) -> tuple[dict[int, Cells], Any, bool]:
    """The cells by column, the rows' labels, and whether each was a single value."""
    header, is_single = record.schema.x, False
    if given is None or (isinstance(given, Mapping) and not given):
        return {}, None, True
    if is_a(given, "pandas", "Series") and not _is_column(record, given):
        given = given.to_dict()
    if isinstance(given, Mapping) and not is_a(given, "xarray", "Dataset"):
        is_single = all(np.ndim(value) == 0 for value in given.values())
        table = _table_of(given)
    else:
        table = read_table("given", given)
    if any(label is None for label in table.labels):
        raise ValueError("given must say which columns it has: pass a frame, or a dict by column.")
    fitted = list(record.data.source.labels)
    places = [fitted.index(x) if x in fitted else header.find("given", x) for x in table.labels]
    if len(set(places)) < len(places):
        raise ValueError(f"given names a column twice, among {list(table.labels)}.")
    return dict(zip(places, table.columns, strict=True)), table.index, is_single


def _is_column(record: Record, series: Any) -> bool:
    """Whether it is one of the data's columns, and not one of their rows."""
    fitted = list(record.data.source.labels)
    return series.name is not None and series.name in fitted and not series.index.isin(fitted).all()


def _table_of(given: Mapping[Any, Any]) -> Table:
    """Its vectors are paired as any two objects are. A single value stands for every row."""
    tables = [
        read_table("given", [value] if np.ndim(value) == 0 else value) for value in given.values()
    ]
    sizes = {x.size for x, value in zip(tables, given.values(), strict=True) if np.ndim(value)}
    if len(sizes) > 1 or any(x.columns[1:] for x in tables):
        raise ValueError("Each entry of given must be one value, or a vector of one length.")
    size = max(sizes, default=1)
    index = next((x.index for x in tables if x.index is not None), None)
    columns = []
    for table in tables:
        order = in_row_order(
            np.arange(size) % table.size, index, table.index, "Two entries of given"
        )
        (cells,) = table.columns
        columns.append(Cells(cells.values[order], cells.missing[order]))
    return Table(columns, list(given), index)
