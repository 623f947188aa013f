"""Puts values back into the kind of container that the user's data came in."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_crm.mixture.data.observations import Dataset
from numpyro_crm.mixture.data.tables import as_level, column_order, read_cells


def library_of(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def fill_gaps(data: Dataset, values: np.ndarray) -> Any:
    """A copy of the data's source, with these values in its gaps. Other cells are not touched."""
    source, gaps = data.source, np.isnan(data.table.matrix)
    if not gaps.any():
        return copy.deepcopy(source)
    cells = read_cells("x", source)
    changes: dict[int, dict[int, Any]] = {}
    is_one_row = cells.matrix.shape != gaps.shape
    cells = cells._replace(names=cells.row_names) if is_one_row else cells
    for j, place in enumerate(column_order("x", cells, data.table)):
        rows = np.flatnonzero(gaps[:, j])
        found, levels = values.reshape(gaps.shape)[rows, j], data.levels and data.levels[j]
        new = [levels[int(code)] for code in found] if levels else found.tolist()
        for row, value in zip(rows.tolist(), new, strict=True):
            column, row = (0, place) if is_one_row else (place, row)
            changes.setdefault(column, {})[row] = value
    return _changed(source, changes)


def _changed(source: Any, changes: dict[int, dict[int, Any]]) -> Any:
    """`changes` has the new values by column and then by row."""
    library = library_of(source)
    if hasattr(source, "data_vars"):
        frame = _changed(source.to_dataframe()[list(source.data_vars)], changes).to_xarray()
        return source.copy(data={k: frame[k].transpose(*x.dims).values for k, x in source.items()})
    if library == "xarray":
        return source.copy(data=_changed(source.values, changes))
    if library in ("pandas", "polars") and not hasattr(source, "columns"):
        return _changed_series(source, changes[0])
    if library in ("pandas", "polars"):
        frame = copy.deepcopy(source)
        for j, cells in changes.items():
            if library == "pandas":
                frame.isetitem(j, _changed_series(source.iloc[:, j], cells).array)
            else:
                frame.replace_column(j, _changed_series(source.to_series(j), cells))
        return frame
    array = np.array(source, None if hasattr(source, "dtype") else object, subok=True, order="C")
    if array.dtype.kind in "iu" and not all(map(_are_whole, changes.values())):
        array = array.astype(float)
    for j, cells in changes.items():
        array.reshape(len(array), -1)[list(cells), j] = np.array(list(cells.values()), object)
    if isinstance(source, jax.Array):
        return jnp.asarray(array)
    return array if hasattr(source, "dtype") else array.tolist()


def _changed_series(series: Any, changes: dict[int, Any]) -> Any:
    """It keeps its type if that can hold the values."""
    kind, rows, values = str(series.dtype).lower(), list(changes), list(changes.values())
    is_text = any(isinstance(value, str) for value in values)
    is_whole = kind.startswith(("int", "uint", "decimal", "null"))
    needs_floats = is_whole and not is_text and not _are_whole(changes)
    if library_of(series) == "polars":
        cells = np.array(series.to_list(), object)
        cells[rows] = values
        dtype = float if needs_floats else None if kind == "null" else series.dtype
        return type(series)(series.name, cells.tolist(), dtype, strict=False)
    if is_text:
        # A level is known by its text where the container holds an interval or a date.
        held = series.cat.categories if kind == "category" else series.dropna().unique()
        originals = {as_level(cell): cell for cell in held}
        values = [originals.get(value, value) for value in values]
    needs_objects = is_text and (is_whole or kind.startswith("float"))
    changed = series.astype(
        object if needs_objects else "Float64" if needs_floats else series.dtype
    )
    changed = changed.copy()
    changed.iloc[rows] = type(series)(values, dtype=changed.dtype).array
    return changed


def _are_whole(cells: dict[int, Any]) -> bool:
    return all(value % 1 == 0 for value in cells.values())


def describe_source(source: Any) -> tuple[str | None, np.ndarray | None]:
    """What a saved fit keeps of the container: its kind, and a pandas object's row labels."""
    library = library_of(source)
    if library not in ("pandas", "polars"):
        return None, None
    kind = f"{library}.{'DataFrame' if hasattr(source, 'columns') else 'Series'}"
    if library == "polars":
        return kind, None
    labels = np.asarray(source.index)
    return kind, labels if labels.dtype.kind in "iufM" else np.array(list(map(str, labels)))


def rebuild_source(data: Dataset, kind: str | None, row_labels: np.ndarray | None) -> Any:
    """A container of that kind, with floats and categories; without a kind, an array."""
    x = data.observations.x
    if kind is None and data.levels is None:
        return x
    import pandas as pd

    columns = {
        j: column if levels is None else pd.Categorical.from_codes(_codes(column), list(levels))
        for j, (column, levels) in enumerate(
            zip(data.table.matrix.T, data.levels or [None] * data.table.width, strict=True)
        )
    }
    frame = pd.DataFrame(columns, row_labels).set_axis(list(data.names or columns), axis=1)
    if kind is None:
        return frame.to_numpy().reshape(x.shape)
    if kind.startswith("pandas"):
        return frame if kind.endswith("DataFrame") else frame.iloc[:, 0]
    import polars as pl

    series = []
    for j, (name, column) in enumerate(frame.items()):
        levels = (data.levels and data.levels[j]) or ()
        text = [level for level in levels if isinstance(level, str)]
        cells = [None if pd.isna(cell) else cell for cell in column.to_list()]
        series.append(pl.Series(str(name), cells, pl.Enum(text) if text else None, strict=False))
    return pl.DataFrame(series) if kind.endswith("DataFrame") else series[0]


def _codes(column: np.ndarray) -> np.ndarray:
    return np.nan_to_num(column, nan=-1).astype(int)
