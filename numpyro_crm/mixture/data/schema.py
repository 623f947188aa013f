"""What is known of the data, apart from their values."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.checks import find_column
from numpyro_crm.mixture.data.rows import pick
from numpyro_crm.mixture.data.units import Units

Level = str | int | float | bool
Columns = str | int | Iterable[str | int]
"""One name or place, or several."""


def listed(columns: Any) -> tuple[Any, ...]:
    return (columns,) if isinstance(columns, str | int | np.integer) else tuple(columns)


class Column(NamedTuple):
    label: str | int
    """Its name or its number, or else its place in the user's table."""
    levels: tuple[Level, ...] | None = None
    """`None` unless it is a category."""


class Header(tuple[Column, ...]):
    """The columns of a table."""

    @classmethod
    def of(cls, labels: Sequence[Any]) -> "Header":
        """Columns keep their labels if all are text, or all are different whole numbers."""
        if all(isinstance(label, str) for label in labels) and any(labels):
            return cls(Column(str(label)) for label in labels)
        are_numbers = all(isinstance(label, int | np.integer) for label in labels)
        is_kept = are_numbers and len(set(labels)) == len(labels) > 1
        return cls(Column(int(label) if is_kept else j) for j, label in enumerate(labels))

    @property
    def shape(self) -> Shape:
        """That of one row."""
        return (len(self),) if len(self) > 1 else ()

    @property
    def labels(self) -> list[Any]:
        return [column.label for column in self]

    @property
    def names(self) -> tuple[str, ...] | None:
        return tuple(self.labels) if isinstance(self[0].label, str) else None

    @property
    def categories(self) -> list[int]:
        return [j for j, column in enumerate(self) if column.levels is not None]

    @property
    def measurements(self) -> list[int]:
        return [j for j, column in enumerate(self) if column.levels is None]

    def find(self, argument: str, column: Any) -> int:
        """The place of a column. A number is a place, unless the labels are other numbers."""
        if self.names or isinstance(column, str) or self.labels == list(range(len(self))):
            return find_column(argument, column, self.names, len(self))
        if column not in self.labels:
            raise ValueError(
                f"{argument} names the column {column!r}, but the data have {self.labels}."
            )
        return self.labels.index(column)

    def design(self) -> list[tuple[int, int, str]]:
        """The design matrix has each measurement, and an indicator of each level but the first.

        For each of its columns: the place in the table, the level's index or 0, and a name.
        """
        found = []
        for j, (label, levels) in enumerate(self):
            others = [(j, i, f"{label}[{level}]") for i, level in enumerate(levels or ()) if i]
            found += others if levels else [(j, 0, str(label))]
        return found

    def values_in(self, design: np.ndarray, column: int) -> np.ndarray:
        """A column's values, from the design matrix. Its indicators give a level's index back."""
        return design @ [(j == column) * (level or 1) for j, level, _ in self.design()]

    def refuse(self, argument: str, values: Any, bad: Any, problem: str, remedy: str = "") -> None:
        """Raise an error that names the first cell where `bad` holds, or the row if it has flags
        for rows. `remedy` may hold `{column}`, for that cell's.
        """
        if not np.any(bad):
            return
        row, *place = cell = tuple(np.argwhere(bad)[0])
        where, label = f"row {row}", repr(self[place[0] if place else 0].label)
        if np.ndim(bad) == np.ndim(values) and (len(self) > 1 or self.names):
            where += f", column {label}"
        value, others = values[cell], int(np.sum(bad)) - 1
        shown = repr(value.tolist() if isinstance(value, np.generic | np.ndarray) else value)
        more = f" ({others} more like it)" if others else ""
        advice = remedy.replace("{column}", label)
        raise ValueError(f"{argument} has {problem} in {where}: {shown}{more}. {advice}".strip())


class Schema(NamedTuple):
    """Components build their family from this, and a saved fit is restored from it."""

    x: Header
    covariates: Header | None = None
    size: int = 0
    """The number of rows that have a value, those of other processes too."""
    summary: Units = Units()
    """Each column's mean and standard deviation; of counts, for a unit of exposure."""
    units: Units = Units()
    rounding: Any = 0.0
    """The step to which each column was rounded, in the data's units; 0 for none."""
    log_rounding: Any = 0.0
    """For a logged column, any further step that its ties show on the log scale."""
    rounding_variance: Any = 0.0
    """The covariance of a row's true measurements about the recorded ones, in standard units; for
    components with independent columns, its diagonal.
    """
    is_stated: Any = False
    """Whether the user gave each column's step."""
    most_exposure: float | None = None
    """The largest exposure, if the rows have any; 1 if it is traced."""
    is_traced: bool = False
    """Whether the values, and so the types of the columns, could not be read."""
    has_bounds: bool = False
    """Whether any value may be censored."""
    groups: Any = None
    """The labels of any groups, as a pandas index."""

    def select(self, columns: Sequence[int]) -> "Schema":
        def of_columns(units: Units) -> Units:
            return Units(*(pick(each, columns) if np.ndim(each) else each for each in units[:2]))

        header = Header(self.x[j] for j in columns)
        return self._replace(
            x=header, summary=of_columns(self.summary), units=of_columns(self.units)
        )
