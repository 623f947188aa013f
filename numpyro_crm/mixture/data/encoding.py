"""Turns cells into float64: a number as it is, a level as its index, a missing value as NaN."""

from collections.abc import Collection
from typing import Any

import numpy as np

from numpyro_crm.mixture.data.containers import Cells, Table, as_level, is_real
from numpyro_crm.mixture.data.schema import Column, Header, Level
from numpyro_crm.mixture.data.text import canonical


def find_header(table: Table, categories: Collection[int]) -> Header:
    """A category has the levels that it declares, in their order; otherwise its own, sorted."""

    def column(j: int, label: str | int, cells: Cells) -> Column:
        if j not in categories:
            return Column(label)
        found = set(map(canonical, _factorize(cells)[1]))
        ordered = sorted(found, key=lambda level: (isinstance(level, str), level))
        return Column(label, cells.levels or tuple(ordered))

    labels = Header.of(table.labels).labels
    return Header(map(column, range(len(table.columns)), labels, table.columns))


def encode(argument: str, table: Table, header: Header, *, for_missing: str | None) -> np.ndarray:
    """(row, column). `for_missing` is the remedy for missing values, if they are an error."""
    values = np.full((table.size, len(header)), np.nan)
    for j, (column, cells) in enumerate(zip(header, table.columns, strict=True)):
        if column.levels is not None:
            values[~cells.missing, j] = _level_indices(argument, header, j, cells)
            continue
        if cells.values.dtype.kind not in "iufb":
            bad = ~cells.missing & ~np.vectorize(is_real, otypes=[bool])(cells.values)
            problem = "a value that is not a real number"
            _refuse(argument, header, j, cells, bad, problem, "Convert that column to numbers.")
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
    known = header[j].levels or ()
    codes, found = _factorize(cells)
    index = {canonical(level): code for code, level in enumerate(known)}
    index |= {level: code for code, level in enumerate(known)}
    indices = np.array([index.get(x, index.get(canonical(x), np.nan)) for x in found])[codes]
    is_new = ~cells.missing
    is_new[is_new] = np.isnan(indices)
    theirs = f"Theirs are {', '.join(map(repr, known[:8]))}{', …' * (len(known) > 8)}."
    _refuse(argument, header, j, cells, is_new, "a level that the data did not have", theirs)
    return indices


def _factorize(cells: Cells) -> tuple[np.ndarray, list[Level]]:
    import pandas as pd

    codes, found = pd.factorize(cells.values[~cells.missing])
    return codes, list(map(as_level, found))
