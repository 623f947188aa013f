"""The one check of a table that is to be fitted. It finds all that is wrong, each with a remedy."""

import datetime
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from numpyro_crm.mixture.data.containers import Cells, Table, is_a, is_real
from numpyro_crm.mixture.data.text import (
    FOR_DATES,
    canonical,
    is_numeral,
    look_alikes,
    misreading,
)
from numpyro_crm.mixture.data.units import relative_resolution

# A category with this many levels, and one for this share of its rows, is taken for an identifier.
_IDENTIFIER_LEVELS, _IDENTIFIER_SHARE = 10, 0.8
_MOST_LEVELS = 2000
# With fewer rows, a sum or a lack of ties may be chance.
_LEAST_ROWS_FOR_TOTALS, _LEAST_ROWS_FOR_NUMBERS = 8, 20
_MOST_ROWS_OF_TITLE = 6
_UNNAMED = re.compile(r"Unnamed: \d+")
_NAME_OF_INDEX = re.compile(r"|Unnamed: [\d.]+|\.\.\.1|index|level_0|row ?names|(.*[ _.])?id", re.I)
_NAME_OF_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|mean|average", re.I)
_FOR_DURATIONS = (
    "Make them numbers in a unit of your choice, such as days: "
    "`{column} = pd.to_timedelta({column}.astype(str)) / pd.Timedelta(days=1)`"
)


def refuse_faults(faults: list[str]) -> None:
    if len(faults) == 1:
        raise ValueError(faults[0])
    if faults:
        listed = "".join(f"\n- {fault}" for fault in faults)
        raise ValueError(f"The data have {len(faults)} faults:{listed}")


class Survey:
    """`categories` are the places of the columns that are to be read as such. Of the `named` ones
    the user has said what they are, so only what cannot be fitted is a fault there.
    """

    def __init__(
        self, argument: str, table: Table, categories: Collection[int], named: Collection[int]
    ) -> None:
        self.argument = argument
        self.table = table
        self.categories = categories
        self.named = named
        self.numbers = [_numbers(cells) for cells in table.columns]
        self.has_value = ~np.all([cells.missing for cells in table.columns], 0)

    def faults(self) -> list[str]:
        """A file that was misread as a whole has that one fault, of which others would follow."""
        if found := self._one_column() or self._heading():
            return [found]
        rows = np.flatnonzero(self.has_value)
        totals = self._totals(rows) if self.argument == "x" else None
        rows = rows[:-1] if totals else rows
        columns = (next(self._of_column(j, rows), None) for j in range(len(self.table.columns)))
        faults = [fault for fault in (totals, *columns) if fault]
        if self.table.to_pandas and (first := next((x for x in faults if "`" in x), None)):
            step = f"`{self.argument} = {self.table.to_pandas.format(self.argument)}`, then `"
            faults[faults.index(first)] = first.replace("`", step, 1)
        return faults

    def _label(self, j: int) -> Any:
        label = self.table.labels[j]
        return j if label is None else label.item() if isinstance(label, np.generic) else label

    def _one_column(self) -> str | None:
        for j, cells in enumerate(self.table.columns):
            for separator, name in ((";", "semicolons"), ("\t", "tabs")):
                texts = cells.values[~cells.missing][:20]
                is_parted = cells.is_text and all(separator in str(text) for text in texts)
                if separator in str(self._label(j)) and (is_parted or not j):
                    return (
                        f"{self.argument} has the column {self._label(j)!r}, so it seems to come "
                        f"from a file whose fields are parted by {name}. Read it again with "
                        f"sep={separator!r}."
                    )
        return None

    def _heading(self) -> str | None:
        """A row near the top that has words in every column of numbers, as none below it does."""
        first = np.flatnonzero(self.has_value)[:_MOST_ROWS_OF_TITLE]
        if self.has_value.sum() <= 2 * _MOST_ROWS_OF_TITLE:
            return None
        below = np.flatnonzero(self.has_value)[_MOST_ROWS_OF_TITLE:][:50]
        words = {}
        for j, cells in enumerate(self.table.columns):
            if cells.is_text and not (_are_words(cells, below).any() or cells.missing[below].all()):
                words[j] = _are_words(cells, first)
        if not words or not (is_heading := np.all(list(words.values()), 0)).any():
            return None
        row = first[is_heading][-1]
        shown = [self.table.columns[j].values[row] for j in words][:4]
        found = f"Row {row} of {self.argument} has {', '.join(map(repr, shown))} above numbers"
        labels = [str(self._label(j)) for j in range(1, len(self.table.columns))]
        has_title = all(map(_UNNAMED.fullmatch, labels))
        if has_title and (labels or is_a(self.table.index, "pandas", "MultiIndex") or row):
            return (
                f"{found}, so a title seems to have been read as the heading. Read the file again "
                f"with skiprows={row + 1}, and one more for each blank line above that row."
            )
        if row == 0 and (len(words) > 1 or _is_unit(shown[0])):
            return f"{found}, as if it held units. Read the file again with skiprows=[1]."
        return None

    def _totals(self, rows: np.ndarray) -> str | None:
        if len(rows) < _LEAST_ROWS_FOR_TOTALS:
            return None
        last, others = rows[-1], rows[:-1]
        filled = [x for x in self.numbers if not np.isnan(x[last])]
        sums = sum(_is_sum(x[last], x[others]) for x in filled)
        index = self.table.index
        texts = [cells.values for cells in self.table.columns if cells.is_text]
        texts += [] if index is None or index.dtype.kind in "iu" else [index.to_numpy(object)]
        is_called_so = any(
            _NAME_OF_TOTAL.fullmatch(str(x[last]).strip()) and x[last] not in set(x[others])
            for x in texts
        )
        if not is_called_so and (not sums or 2 * sums < len(filled)):
            return None
        return (
            f"Row {last} of x, the last, seems to hold the columns' totals. If it is an "
            f"observation, move it up. If not, drop it: `x = x[:{last}].copy()`"
        )

    def _of_column(self, j: int, rows: np.ndarray) -> Iterator[str]:
        """Only the first fault is of use, since it explains the others."""
        cells, label = self.table.columns[j], self._label(j)
        rows = rows[~cells.missing[rows]]
        values, numbers = cells.values[rows], self.numbers[j][rows]
        subject = f"Column {label!r} of {self.argument}"
        column = f"{self.argument}[{label!r}]"
        is_alone = len(self.table.columns) == 1
        drop = f": `{self.argument} = {self.argument}.drop(columns=[{label!r}])`"
        drop = "." if is_alone else drop
        is_judged = j not in self.named
        if not len(rows):
            yield f"{subject} has no value in any row. Drop it{drop}"
        if is_judged and self.argument == "x" and not is_alone and _count_rows(label, numbers):
            yield (
                f"{subject} seems to number the rows, with {len(rows):,} different whole numbers "
                f"from {numbers.min():.0f} to {numbers.max():.0f}. If it is a measurement, such as "
                f"a year, use NGGPMixture(TableComponents(measurements=[{label!r}])). If not, drop "
                f"it{drop}"
            )
        is_category = j in self.categories
        if not is_category or (is_judged and cells.levels is None):
            for found in _not_numbers(values, rows, is_category):
                yield f"{subject} {found.replace('{column}', column)}"
        if is_category:
            for found in _bad_levels(cells, values, is_judged and len(rows) > 1):
                yield f"{subject} {found.replace('{column}', column).replace('{drop}', drop)}"
        elif is_judged and len(rows) > 1 and _is_constant(numbers):
            yield f"{subject} is constant over its {len(rows):,} rows. Drop it{drop}"


def _numbers(cells: Cells) -> np.ndarray:
    """The column as floats, with NaN for whatever is no number."""
    if cells.values.dtype.kind in "iufb":
        return np.where(cells.missing, np.nan, cells.values)
    import pandas as pd

    readable = [x if isinstance(x, str) else float(x) if is_real(x) else None for x in cells.values]
    numbers = pd.to_numeric(pd.Series(readable, dtype=object), "coerce").to_numpy(float)
    return np.where(cells.missing, np.nan, numbers)


def _are_words(cells: Cells, rows: np.ndarray) -> Any:
    texts = (canonical(value) for value in cells.values[rows])
    return (
        np.array([isinstance(x, str) and not is_numeral(x) for x in texts]) & ~cells.missing[rows]
    )


def _is_unit(text: str) -> bool:
    return any(map(str.isalpha, text)) or "%" in text


def _is_sum(value: float, others: np.ndarray) -> bool:
    """But for the rounding of what a spreadsheet shows."""
    others = others[np.isfinite(others)]
    if np.count_nonzero(others) < 3 or abs(value) <= np.abs(others).max():
        return False
    return bool(abs(others.sum() - value) <= 1e-3 * abs(value) and abs(others.sum() - value) < 1)


def _count_rows(label: Any, numbers: np.ndarray) -> bool:
    """Whether they are whole and all different, where as measurements some would be equal."""
    size = len(numbers)
    if size < 3 or not np.isfinite(numbers).all() or (numbers % 1).any():
        return False
    if len(np.unique(numbers)) < size:
        return False
    if isinstance(label, str) and label and _NAME_OF_INDEX.fullmatch(label):
        return True
    expected_ties = size**2 / (2 * np.ptp(numbers))
    is_in_order = (np.diff(numbers) > 0).all()
    is_dense = np.ptp(numbers) < 2 * size
    return size >= _LEAST_ROWS_FOR_NUMBERS and (
        is_dense or expected_ties > (1 if is_in_order else 12)
    )


def _is_constant(numbers: np.ndarray) -> bool:
    if not np.isfinite(numbers).all():
        return False
    return bool(np.ptp(numbers) <= 2 * relative_resolution(numbers) * np.abs(numbers).max())


def _not_numbers(values: np.ndarray, rows: np.ndarray, may_be_labels: bool) -> Iterator[str]:
    """What a column holds that keeps it from being read, as the rest of a sentence."""
    if values.dtype.kind in "iufb":
        return
    import pandas as pd

    is_text = np.array([isinstance(value, str) for value in values])
    for place in np.flatnonzero(~is_text):
        if not is_real(value := values[place]):
            yield _other_type(value, rows[place])
    if not is_text.any():
        return
    codes, found = pd.factorize(values.astype(str).astype(object))
    codes, found = pd.factorize(np.array(list(map(canonical, found)), object)[codes])
    if cause := misreading(list(found), np.bincount(codes)):
        place = (np.isin(found, cause.cells)[codes] & is_text).argmax()
        example = f"{str(values[place])!r} in row {rows[place]}"
        yield f"holds {cause.cause}, such as {example}. {cause.remedy}"
    if not may_be_labels:
        place = is_text.argmax()
        yield (
            f"holds {str(values[place])!r} in row {rows[place]}, which is not a real number. Text "
            "needs the default components, or TableComponents."
        )


def _other_type(value: Any, row: int) -> str:
    found = f"holds {value!r} in row {row}, which is not a real number."
    if isinstance(value, datetime.date | np.datetime64) or is_a(value, "pandas", "Period"):
        return f"{found} {FOR_DATES.replace('to_datetime({column})', _AS_NAIVE)}"
    if isinstance(value, datetime.time | datetime.timedelta | np.timedelta64):
        return f"{found} {_FOR_DURATIONS}"
    return found


_AS_NAIVE = "to_datetime({column}.astype(str), utc=True).dt.tz_localize(None)"


def _bad_levels(cells: Cells, values: np.ndarray, must_vary: bool) -> Iterator[str]:
    import pandas as pd

    found = list(dict.fromkeys(map(canonical, pd.unique(values))))
    count = max(len(found), len(cells.levels or ()))
    if len(found) >= max(_IDENTIFIER_LEVELS, _IDENTIFIER_SHARE * len(values)):
        yield (
            f"has {len(found):,} levels in {len(values):,} rows, so it is likely an identifier, "
            "and no category. Drop it{drop}"
        )
    if count > _MOST_LEVELS:
        yield (
            f"has {count:,} levels, and every cluster needs a parameter for each. The limit is "
            f"{_MOST_LEVELS:,}. Merge the rare levels, or drop it{{drop}}"
        )
    if not cells.levels and (pair := look_alikes(found)):
        yield (
            f"has both {pair[0]!r} and {pair[1]!r}. If they differ, give the column the type of a "
            'category. If not: `{column} = {column}.str.strip().str.lower().str.removesuffix(".")`'
        )
    if must_vary and count == 1:
        yield f"is constant over its {len(values):,} rows. Drop it{{drop}}"
