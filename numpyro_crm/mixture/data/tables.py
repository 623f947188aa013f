"""The cells of whatever holds the user's data, and errors that say which of them is wrong."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from numpyro_crm.numerics.checks import find_column

Level = str | int | float | bool
Levels = tuple[tuple[Level, ...] | None, ...]
"""For each column its levels, or `None` if it is not a category."""


class Table(NamedTuple):
    """A vector or a matrix with a row for each observation, and any names of its columns."""

    values: Any
    names: tuple[str, ...] | None
    levels: Levels | None = None
    """Of cells, those that the container declares, which may be none; of numbers, the fitted."""
    row_names: tuple[str, ...] | None = None
    """The labels of a short pandas Series, which name the columns if it is taken as one point."""

    @property
    def matrix(self) -> Any:
        return self.values.reshape(len(self.values), -1)

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def column_name(self, column: int) -> str:
        return repr(self.names[column]) if self.names else str(column)

    def column_index(self, argument: str, column: Any) -> int:
        return find_column(argument, column, self.names, self.width)

    def refuse(self, argument: str, bad: np.ndarray, problem: str, remedy: str = "") -> None:
        """Raise an error that names the first cell where `bad` holds, or the row if it has flags
        for rows.

        `remedy` may hold `{column}`, for that cell's.
        """
        if not np.any(bad):
            return
        if bad.ndim < np.ndim(self.values):
            rows = np.empty(len(self.values), object)
            rows[:] = self.values.tolist()
            return Table(rows, None).refuse(argument, bad, problem, remedy)
        row, *column = cell = tuple(np.argwhere(bad)[0])
        where, name = f"row {row}", self.column_name(column[0] if column else 0)
        if column or self.names:
            where += f", column {name}"
        value = np.asarray(self.values)[cell]
        shown = repr(value.item() if isinstance(value, np.generic) else value)
        others = int(np.sum(bad)) - 1
        more = f" ({others} more like it)" if others else ""
        advice = remedy.replace("{column}", name)
        raise ValueError(f"{argument} has {problem} in {where}: {shown}{more}. {advice}".strip())


def read_cells(argument: str, data: Any) -> Table:
    """Of an array, a list, or a pandas, polars or xarray object. One column becomes a vector."""
    if hasattr(data, "data_vars"):
        data = data.to_dataframe()[list(data.data_vars)]
    try:
        values = data if np.ma.isMaskedArray(data) else np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{argument} has rows of different lengths.") from error
    if values.ndim not in (1, 2):
        found = f"shape {values.shape}" if values.ndim else f"a single {type(data).__name__}"
        raise ValueError(
            f"{argument} must be a vector, or a matrix with a row for each observation, got "
            f"{found}."
        )
    if values.dtype.names:
        raise ValueError(f"{argument} is a structured array. Pass pandas.DataFrame({argument}).")
    if values.size == 0:
        raise ValueError(f"{argument} is empty: it has shape {values.shape}.")
    if values.dtype.kind in "US":
        # One string turns a whole list into text; as objects the numbers stay numbers.
        values = values.astype(object) if values is data else np.asarray(data, dtype=object)
    labels = data.index[:1000] if values.ndim == 1 and hasattr(data, "iloc") else [None]
    values = values[:, 0] if values.shape[1:] == (1,) else values
    table = Table(values, _as_names(_column_labels(data)), None, _as_names(labels))
    dtypes = data.dtypes if hasattr(data, "columns") else [getattr(data, "dtype", None)]
    declared = tuple(map(_declared_levels, dtypes))
    return table._replace(levels=declared * (table.width // len(declared)))


def as_level(value: Any) -> Level:
    """A value as JSON can hold it. An interval or a date becomes its text."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if float(value).is_integer() else float(value)  # type: ignore[call-overload]
    return str(value)


def _declared_levels(dtype: Any) -> tuple[Level, ...] | None:
    kind = str(dtype).lower()
    if kind.startswith("bool"):
        return False, True
    if kind == "category" or kind.startswith("enum"):
        return tuple(map(as_level, dtype.categories))
    # A polars Categorical shares its list of levels with other columns.
    return () if kind.startswith("categorical") else None


def _column_labels(data: Any) -> Any:
    if hasattr(data, "columns"):
        return data.columns
    if len(getattr(data, "dims", ())) == 2:
        return data[data.dims[1]].values
    return [getattr(data, "name", None)]


def _as_names(names: Any) -> tuple[str, ...] | None:
    return tuple(map(str, names)) if all(isinstance(name, str) and name for name in names) else None


def column_order(argument: str, table: Table, like: Table) -> list[int]:
    """Where each of the fitted columns stands, by name if both tables have names."""
    if like.width == 1 or not (table.names and like.names) or table.names == like.names:
        return list(range(like.width))
    if sorted(table.names) != sorted(like.names):
        raise ValueError(
            f"{argument} has the columns {table.names}, but the data had {like.names}."
        )
    return [table.names.index(name) for name in like.names]


def align_columns(argument: str, table: Table, like: Table) -> Table:
    """Give new points the fitted data's columns."""
    width = like.values.shape[1:]
    if width and table.values.shape == width:
        table = Table(table.values[None], table.row_names)
    if table.values.shape[1:] != width:
        raise ValueError(
            f"{argument} must have {like.width} column(s), as the data did, got shape "
            f"{table.values.shape}."
        )
    if not width:
        return table
    return Table(table.values[:, column_order(argument, table, like)], like.names)
