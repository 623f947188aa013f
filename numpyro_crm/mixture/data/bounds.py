"""Reads the two ends of `Censored` data."""

from typing import Any

import numpy as np

from numpyro_crm.mixture.data.alignment import in_row_order, order_by_label
from numpyro_crm.mixture.data.containers import Table, is_one_value, read_table
from numpyro_crm.mixture.data.encoding import encode
from numpyro_crm.mixture.data.rows import Censored
from numpyro_crm.mixture.data.schema import Header

_SAME = 4 * np.finfo(float).eps


def read_ends(x: Censored) -> tuple[Any, Table, Table]:
    """The container in which to hand values back, and the two ends under the same labels."""
    given = [end for end in x if not is_one_value(end)]
    shape = np.shape(given[0]) if len(given) == 1 else (1,)
    ends = [np.full(shape, end) if is_one_value(end) else end for end in x]
    lower, upper = map(read_table, x._fields, ends)
    shapes = [lower.shape, upper.shape]
    if shapes[0] != shapes[1]:
        raise ValueError(
            "Censored takes two vectors of one length, or two tables of one shape, got the shapes "
            f"{shapes[0]} and {shapes[1]}."
        )
    order = in_row_order(np.arange(upper.size), lower.index, upper.index, "lower and upper")
    columns = [x._replace(values=x.values[order], missing=x.missing[order]) for x in upper.columns]
    if columns[1:]:
        places = order_by_label(lower.labels, upper.labels, "lower and upper", "columns")
        columns = columns if places is None else [columns[j] for j in places]
    named = upper if upper.names and not lower.names else lower
    named = named._replace(index=upper.index if lower.index is None else lower.index)
    container = ends[1] if is_one_value(x.lower) else ends[0]
    return container, named._replace(columns=lower.columns), named._replace(columns=columns)


def encode_bounds(lower: Table, upper: Table, header: Header, for_missing: str | None) -> Censored:
    """In the shape of the data."""
    for_missing = for_missing and f"An open end is -inf or inf. {for_missing}"
    low, high = (
        encode(name, table, header, for_missing=for_missing)
        for name, table in zip(Censored._fields, (lower, upper), strict=True)
    )
    is_category = np.isin(np.arange(len(header)), header.categories)
    remedy = "An open end is -inf or inf, and a missing value is missing at both ends."
    for name, own, other in (("lower", low, high), ("upper", high, low)):
        header.refuse(name, own, np.isnan(own) & ~np.isnan(other), "a missing value", remedy)
    problem, remedy = "another level than upper", "A category cannot be censored."
    header.refuse("lower", low, is_category & ((low < high) | (low > high)), problem, remedy)
    header.refuse("lower", low, low > high, "a value above upper")
    header.refuse("lower", low, np.isinf(low) & np.isinf(high), "no finite bound")
    # Ends that differ by the error of arithmetic are one value.
    high = np.where(np.isclose(low, high, rtol=_SAME, atol=0), low, high)
    return Censored(low.reshape(-1, *header.shape), high.reshape(-1, *header.shape))
