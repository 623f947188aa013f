"""Turns whatever holds the user's numbers into a float64 array, or says which cell is wrong."""

import numbers
from typing import Any, NamedTuple

import numpy as np


class Table(NamedTuple):
    """A vector or a matrix with a row for each observation, and any names of its columns."""

    values: Any
    names: tuple[str, ...] | None
    row_names: tuple[str, ...] | None = None
    """The labels of a short pandas Series, which name the columns if it is taken as one point."""

    def column_name(self, column: int) -> str:
        return repr(self.names[column]) if self.names else str(column)

    def refuse(self, argument: str, bad: np.ndarray, problem: str) -> None:
        """Raise an error that names the first cell where `bad` holds."""
        if not np.any(bad):
            return
        row, *column = cell = tuple(np.argwhere(bad)[0])
        where = f"row {row}"
        if column or self.names:
            where += f", column {self.column_name(column[0] if column else 0)}"
        value = self.values[cell]
        shown = repr(value.item() if isinstance(value, np.generic) else value)
        others = int(np.sum(bad)) - 1
        more = f" ({others} more like it)" if others else ""
        raise ValueError(f"{argument} has {problem} in {where}: {shown}{more}.")

    def refuse_rows(self, argument: str, bad: np.ndarray, problem: str) -> None:
        """Like `refuse`, where the fault lies with whole rows."""
        if np.any(bad):
            rows = np.empty(len(self.values), object)
            rows[:] = self.values.tolist()
            Table(rows, None).refuse(argument, bad, problem)


def read_table(argument: str, data: Any, *, allow_infinite: bool = False) -> Table:
    """Read an array, a list, or a pandas, polars or xarray object. One column becomes a vector."""
    if hasattr(data, "data_vars"):
        data = data.to_dataframe()[list(data.data_vars)]
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{argument} has rows of different lengths.") from error
    if values.ndim not in (1, 2):
        found = f"shape {values.shape}" if values.ndim else f"a single {type(data).__name__}"
        raise ValueError(
            f"{argument} must be a vector, or a matrix with a row for each observation, got "
            f"{found}."
        )
    if values.size == 0:
        raise ValueError(f"{argument} is empty: it has shape {values.shape}.")
    if values.dtype.kind in "US":
        # One string turns a whole list into text; as objects the numbers stay numbers.
        values = np.asarray(data, dtype=object)
    labels = data.index[:1000] if values.ndim == 1 and hasattr(data, "iloc") else [None]
    table = Table(values, _as_names(_column_labels(data)), _as_names(labels))
    if np.ma.isMaskedArray(data):
        table.refuse(argument, np.ma.getmaskarray(data), "a masked value")
    if values.dtype.kind not in "iufb":
        is_number = np.vectorize(_is_real, otypes=[bool])(values) & (values.dtype.kind == "O")
        table.refuse(argument, ~is_number, "a value that is missing or not a real number")
    table = table._replace(values=values.astype(np.float64))
    table.refuse(argument, np.isnan(table.values), "a missing value")
    if not allow_infinite:
        table.refuse(argument, np.isinf(table.values), "an infinite value")
    return table._replace(values=table.values[:, 0]) if values.shape[1:] == (1,) else table


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)


def _column_labels(data: Any) -> Any:
    if hasattr(data, "columns"):
        return data.columns
    if len(getattr(data, "dims", ())) == 2:
        return data[data.dims[1]].values
    return [getattr(data, "name", None)]


def _as_names(names: Any) -> tuple[str, ...] | None:
    return tuple(map(str, names)) if all(isinstance(name, str) and name for name in names) else None


def align_columns(argument: str, table: Table, like: Table) -> Table:
    """Give new points the fitted data's columns, matched by name where both have names."""
    width = like.values.shape[1:]
    if width and table.values.shape == width:
        table = Table(table.values[None], table.row_names)
    if table.values.shape[1:] != width:
        raise ValueError(
            f"{argument} must have {width[0] if width else 1} column(s), as the data did, got "
            f"shape {table.values.shape}."
        )
    if not (width and table.names and like.names) or table.names == like.names:
        return table
    if sorted(table.names) != sorted(like.names):
        raise ValueError(
            f"{argument} has the columns {table.names}, but the data had {like.names}."
        )
    return Table(table.values[:, [table.names.index(name) for name in like.names]], like.names)
