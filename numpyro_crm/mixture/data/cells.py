"""Turns cells into float64: a number as it is, a level as its index, and a gap as NaN."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from numpyro_crm.mixture.data.tables import Level, Levels, Table, as_level

# A category with this many levels, and one for this share of its rows, is taken for an identifier.
_IDENTIFIER_LEVELS, _IDENTIFIER_SHARE = 10, 0.8


def as_numbers(
    argument: str,
    table: Table,
    levels: Levels | None = None,
    *,
    allow_gaps: bool = False,
    allow_infinite: bool = False,
    for_gaps: str = "",
    for_text: str = "",
) -> Table:
    """`for_gaps` and `for_text` are the remedies that those errors offer."""
    cells, gaps = np.asarray(table.matrix), _find_gaps(table.matrix)

    def refuse(bad: np.ndarray, problem: str, remedy: str = "") -> None:
        table.refuse(argument, bad.reshape(table.values.shape), problem, remedy)

    categories = {j: each for j, each in enumerate(levels or ()) if each is not None}
    is_number = ~gaps & ~np.isin(np.arange(table.width), list(categories))
    if cells.dtype.kind not in "iufb":
        is_real = np.vectorize(_is_real, otypes=[bool])(cells) & (cells.dtype.kind == "O")
        refuse(is_number & ~is_real, "a value that is not a real number", for_text)
    if not allow_gaps:
        refuse(np.ma.getmaskarray(table.values), "a masked value", for_gaps)
        refuse(gaps, "a missing value", for_gaps)
    values = np.full(cells.shape, np.nan)
    values[is_number] = cells[is_number]
    for j, known in categories.items():
        codes, found = _factorize(cells[~gaps[:, j], j])
        index = {level: code for code, level in enumerate(known)}
        values[~gaps[:, j], j] = np.array([index.get(level, np.nan) for level in found])[codes]
        is_new = np.isnan(values) & ~gaps & (np.arange(table.width) == j)
        listed = ", ".join(map(repr, known[:8])) + ", …" * (len(known) > 8)
        refuse(is_new, "a level that the data did not have", f"Theirs are {listed}.")
    if not allow_infinite:
        refuse(np.isinf(values), "an infinite value")
    return Table(values.reshape(table.values.shape), table.names, levels)


def find_levels(table: Table, columns: Collection[int]) -> Levels | None:
    """Those that a column declares, in their order; otherwise those that it holds, sorted."""
    if not columns:
        return None
    cells, gaps = np.asarray(table.matrix), _find_gaps(table.matrix)

    def levels_of(j: int) -> tuple[Level, ...]:
        present = cells[~gaps[:, j], j]
        found = set(_factorize(present)[1])
        if len(found) >= max(_IDENTIFIER_LEVELS, _IDENTIFIER_SHARE * len(present)):
            raise ValueError(
                f"Column {table.column_name(j)} of x has {len(found)} levels in {len(present)} "
                "rows, so it is likely an identifier or a measurement, and no category. Drop it, "
                "or fit it as a number."
            )
        declared = table.levels[j] if table.levels else None
        return declared or tuple(sorted(found, key=lambda level: (isinstance(level, str), level)))

    return tuple(levels_of(j) if j in columns else None for j in range(table.width))


def declared_columns(table: Table, *, text_only: bool = False) -> list[int]:
    """Those whose type is a category or a boolean; or only those that cannot be read as numbers."""
    return [
        j
        for j, levels in enumerate(table.levels or ())
        if levels is not None
        and (not text_only or not levels or any(isinstance(level, str) for level in levels))
    ]


def _find_gaps(cells: Any) -> np.ndarray:
    masked, cells = np.ma.getmaskarray(cells), np.asarray(cells)
    if cells.dtype.kind in "iufb":
        return masked | np.isnan(cells)
    import pandas as pd

    return masked | pd.isna(cells)


def _factorize(cells: np.ndarray) -> tuple[np.ndarray, list[Level]]:
    import pandas as pd

    codes, found = pd.factorize(cells)
    # A date must print as it does among a type's levels.
    return codes, list(map(as_level, pd.Index(found) if cells.dtype.kind in "mM" else found))


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)
