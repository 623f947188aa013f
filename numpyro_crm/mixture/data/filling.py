"""Puts values into the gaps of the container that the user's data came in."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_crm.mixture.data.containers import copy_of, library_of
from numpyro_crm.mixture.data.observations import Dataset
from numpyro_crm.mixture.data.tables import as_level, column_order, read_cells


def fill_gaps(data: Dataset, values: np.ndarray) -> Any:
    """A copy of the data's source, with these values in its gaps. Other cells are not touched."""
    source, gaps = data.source, np.isnan(data.table.matrix)
    if not gaps.any():
        return copy_of(source)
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
        frame = copy_of(source)
        for j, cells in changes.items():
            if library == "pandas":
                frame.isetitem(j, _changed_series(source.iloc[:, j], cells).array)
            else:
                frame.replace_column(j, _changed_series(source.to_series(j), cells))
        return frame
    array = np.array(source, None if hasattr(source, "dtype") else object, subok=True, order="C")
    if array.dtype.kind in "iub" and not all(map(_are_whole, changes.values())):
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
    is_whole = kind.startswith(("int", "uint", "decimal", "null", "bool"))
    needs_floats = is_whole and not is_text and not _are_whole(changes)
    if kind == "category" and not is_text:
        # It was fitted as a measurement, unless these are its levels.
        needs_floats = not set(values) <= set(series.cat.categories)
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
