"""Turns cells into float64: a number as it is, a level as its index, a missing value as NaN."""

import datetime
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from numpyro_crm._runtime.checks import warn
from numpyro_crm.mixture.data.containers import Cells, Table, as_level, is_a
from numpyro_crm.mixture.data.schema import Column, Header, Level

# A category with this many levels, and one for this share of its rows, is taken for an identifier.
_IDENTIFIER_LEVELS, _IDENTIFIER_SHARE = 10, 0.8
_MOST_LEVELS = 2000
_FOR_TIMES = (
    "Make dates and durations numbers in a unit of your choice, such as "
    "(dates - first_date).dt.total_seconds()."
)
_FOR_NUMERALS = "Convert column {column} from text to numbers, with NaN for what is missing."


def find_header(
    argument: str, table: Table, categories: Collection[int], *, to_fit: bool = True
) -> Header:
    """A category has the levels that it declares, in their order; otherwise its own, sorted."""

    def column(j: int, label: str | int, cells: Cells) -> Column:
        if j not in categories:
            return Column(label, None, cells.ticks and cells.ticks[0])
        codes, found = _factorize(cells)
        if not to_fit and not cells.levels:
            warn(
                f"Column {label!r} of {argument} declares no levels, so they are taken from these "
                "rows, and may not be those that were fitted. Declare them with polars.Enum."
            )
        if to_fit and len(set(found)) >= max(_IDENTIFIER_LEVELS, _IDENTIFIER_SHARE * len(codes)):
            raise ValueError(
                f"Column {label!r} of {argument} has {len(set(found))} levels in {len(codes)} "
                "rows, so it is likely an identifier or a measurement, and no category. Drop it, "
                "or fit it as a number."
            )
        if to_fit and (count := max(len(set(found)), len(cells.levels or ()))) > _MOST_LEVELS:
            raise ValueError(
                f"Column {label!r} of {argument} has {count:,} levels, and every cluster needs a "
                f"parameter for each. The limit is {_MOST_LEVELS:,}: merge the rare levels, or "
                "drop the column."
            )
        ordered = sorted(set(found), key=lambda level: (isinstance(level, str), level))
        return Column(label, cells.levels or tuple(ordered))

    return Header(map(column, range(len(table.columns)), table.header.labels, table.columns))


def encode(
    argument: str, table: Table, header: Header, *, for_missing: str | None, for_text: str = ""
) -> np.ndarray:
    """(row, column). The last two are the remedies that errors offer; without the first, missing
    values are no error.
    """
    values = np.full((table.size, len(header)), np.nan)
    for j, (column, cells) in enumerate(zip(header, table.columns, strict=True)):
        if column.levels is not None:
            values[~cells.missing, j] = _level_indices(argument, header, j, cells)
        elif cells.ticks:
            values[:, j] = _ticks(argument, column, *cells.ticks)
        else:
            _refuse_text(argument, header, j, cells, for_text)
            np.copyto(values[:, j], cells.values, "unsafe", ~cells.missing)
    if for_missing is not None:
        problem = "a masked value" if table.is_masked else "a missing value"
        header.refuse(argument, values, np.isnan(values), problem, for_missing)
    return values


def _refuse(argument: str, header: Header, j: int, cells: Cells, bad: Any, *words: str) -> None:
    if bad.any():
        in_column = bad[:, None] & (np.arange(len(header)) == j)
        header.refuse(
            argument, np.broadcast_to(cells.values[:, None], in_column.shape), in_column, *words
        )


def _level_indices(argument: str, header: Header, j: int, cells: Cells) -> np.ndarray:
    known, (codes, found) = header[j].levels or (), _factorize(cells)
    index = {level: code for code, level in enumerate(known)}
    indices = np.array([index.get(level, np.nan) for level in found])[codes]
    is_new = ~cells.missing
    is_new[is_new] = np.isnan(indices)
    theirs = f"Theirs are {', '.join(map(repr, known[:8]))}{', …' * (len(known) > 8)}."
    _refuse(argument, header, j, cells, is_new, "a level that the data did not have", theirs)
    return indices


def _factorize(cells: Cells) -> tuple[np.ndarray, list[Level]]:
    import pandas as pd

    codes, found = pd.factorize(cells.values[~cells.missing])
    return codes, list(map(as_level, found))


def _ticks(argument: str, column: Column, unit: str, ticks: np.ndarray) -> np.ndarray:
    found = f"Column {column.label!r} of {argument} holds dates, times or durations"
    if column.time_unit not in (None, unit):
        raise ValueError(f"{found} in {unit}, but the data's were in {column.time_unit}. Cast it.")
    warn(f"{found}, which are taken as a number of {unit}; dates from 1970. {_FOR_TIMES}")
    return ticks


def _refuse_text(argument: str, header: Header, j: int, cells: Cells, remedy: str) -> None:
    if cells.values.dtype.kind in "iufb":
        return
    bad = ~cells.missing & ~np.vectorize(_is_real, otypes=[bool])(cells.values)
    if not bad.any():
        return
    import pandas as pd

    first, times = cells.values[bad][0], datetime.date | datetime.time | datetime.timedelta
    if isinstance(first, times | np.datetime64 | np.timedelta64) or is_a(first, "pandas", "Period"):
        remedy = _FOR_TIMES
    elif isinstance(first, str):
        # One stray word makes a reader of files take a whole column of numbers for text.
        is_word = bad & np.isnan(pd.to_numeric(cells.values.astype(str), errors="coerce"))
        if is_word.sum() < bad.sum():
            bad, remedy = is_word if is_word.any() else bad, _FOR_NUMERALS
    _refuse(argument, header, j, cells, bad, "a value that is not a real number", remedy)


def _is_real(value: Any) -> bool:
    is_number = isinstance(value, numbers.Number | np.bool_)
    return is_number and not isinstance(value, complex | np.complexfloating | np.timedelta64)
