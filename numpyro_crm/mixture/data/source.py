"""The container that the data came in, kept only to hand results back in its type."""

import copy
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_crm.mixture.data import arrow
from numpyro_crm.mixture.data.containers import as_level, is_a
from numpyro_crm.mixture.data.schema import Header

_Changes = dict[int, dict[int, Any]]
"""New values, by column and then by row."""
_FRAMES_AND_SERIES = {
    "pandas": ("DataFrame", "Series"),
    "polars": ("DataFrame", "Series"),
    "pyarrow": ("Table", "ChunkedArray"),
}


class Source(NamedTuple):
    data: Any = None
    row_labels: Any = None
    labels: Any = None
    """Those of the columns."""
    ordered: Collection[int] = ()
    """The places of the columns whose type is an ordered category."""
    covariate_labels: Any = None
    """Those of the covariates' columns."""
    places: list[int] | None = None
    """Where each of the fitted columns stands in new points."""
    is_one_row: bool = False

    @property
    def kind(self) -> str | None:
        """Such as `"polars.Series"`; `None` for what is restored as an array."""
        kinds = ((library, x) for library, names in _FRAMES_AND_SERIES.items() for x in names)
        return next((".".join(kind) for kind in kinds if is_a(self.data, *kind)), None)

    def copied(self) -> "Source":
        """What cannot be copied, such as an HDF5 data set, becomes an array."""
        try:
            return self._replace(data=copy.deepcopy(self.data))
        except TypeError:
            return self._replace(data=np.array(self.data))

    def filled(self, header: Header, missing: np.ndarray, values: np.ndarray) -> Any:
        """A copy with these values where the matrix `missing` holds. No other cell changes."""
        changes: _Changes = {}
        for row, j in np.argwhere(missing).tolist():
            value, levels, place = float(values[row, j]), header[j].levels, self._place(j)
            column, row = (0, place) if self.is_one_row else (place, row)
            changes.setdefault(column, {})[row] = levels[int(value)] if levels else value
        return _changed(self.data, changes) if changes else self.copied().data

    def _place(self, j: int) -> int:
        return self.places[j] if self.places else j


def rebuild(
    header: Header,
    x: np.ndarray,
    kind: str | None,
    index: Any,
    labels: Any,
    ordered: Collection[int] = (),
) -> Any:
    """The data in a container of this `Source.kind`, with floats and categories."""
    if kind is None and not header.categories:
        return x
    import pandas as pd

    columns = {}
    for j, (column, values) in enumerate(zip(header, x.reshape(len(x), -1).T, strict=True)):
        if column.levels:
            codes = np.nan_to_num(values, nan=-1).astype(int)
            values = pd.Categorical.from_codes(codes, column.levels, j in ordered)
        columns[j] = values
    frame = pd.DataFrame(columns, index).set_axis(labels, axis=1)
    if kind is None:
        # One type for all the columns would turn a missing integer level into a number.
        has_text = any(isinstance(level, str) for each in header for level in each.levels or ())
        return frame.astype(object if has_text else float).to_numpy().reshape(x.shape)
    library, _, name = kind.partition(".")
    is_frame = name == _FRAMES_AND_SERIES[library][0]
    if library == "pandas":
        return frame if is_frame else frame.iloc[:, 0]
    series = {str(each.label): frame.iloc[:, j] for j, each in enumerate(header)}
    if library == "pyarrow":
        import pyarrow as pa

        table = pa.table({label: pa.array(column) for label, column in series.items()})
        if not is_frame:
            return table.column(0)
        return table if index is None else arrow.with_index(table, index)
    import polars as pl

    def in_polars(label: str, column: Any, levels: Any) -> Any:
        text = [level for level in levels or () if isinstance(level, str)]
        cells = [None if pd.isna(cell) else cell for cell in column.to_list()]
        return pl.Series(label, cells, pl.Enum(text) if text else None if levels else pl.Float64)

    made = [in_polars(*x, each.levels) for x, each in zip(series.items(), header, strict=True)]
    return pl.DataFrame(made) if is_frame else made[0]


def _changed(data: Any, changes: _Changes) -> Any:
    if is_a(data, "xarray", "Dataset"):
        frame, dims = _changed(data.to_dataframe()[list(data.data_vars)], changes), list(data.dims)
        values = {k: x.to_numpy().reshape(list(data.sizes.values())) for k, x in frame.items()}
        return data.copy(
            data={k: values[k].transpose([dims.index(d) for d in x.dims]) for k, x in data.items()}
        )
    if is_a(data, "xarray", "DataArray"):
        return data.copy(data=_changed(data.values, changes))
    if is_a(data, "pandas", "DataFrame"):
        frame = data.copy()
        for j, cells in changes.items():
            frame.isetitem(j, _changed_pandas(data.iloc[:, j], cells).array)
        return frame
    if is_a(data, "polars", "DataFrame"):
        places = arrow.data_places(data)
        return data.with_columns(_changed_polars(data[:, places[j]], x) for j, x in changes.items())
    if is_a(data, "pyarrow", "Table", "RecordBatch"):
        places = arrow.data_places(data)
        for j, cells in changes.items():
            data = arrow.with_column(data, places[j], _changed_arrow(data.column(places[j]), cells))
        return data
    if is_a(data, "pandas", "Series"):
        return _changed_pandas(data, changes[0])
    if is_a(data, "polars", "Series") and data.dtype.is_nested():
        return type(data)(data.name, _changed_array(data.to_numpy(), changes))
    if is_a(data, "polars", "Series"):
        return _changed_polars(data, changes[0])
    if is_a(data, "pyarrow", "Array", "ChunkedArray"):
        return _changed_arrow(data, changes[0])
    return _changed_array(data, changes)


def _wider_type(held: Any, cells: dict[int, Any]) -> type | None:
    """The type that a column of this NumPy type needs for the new values, if it is not its own."""
    values = list(cells.values())
    if np.dtype(held).kind not in "iub" or any(isinstance(value, str) for value in values):
        return None
    if any(value % 1 for value in values):
        return float
    return None if np.array_equal(np.array(values, np.int64).astype(held), values) else int


def _changed_array(data: Any, changes: _Changes) -> Any:
    is_array = hasattr(data, "dtype")
    data = data if is_array else [x.tolist() if np.ma.isMaskedArray(x) else x for x in data]
    array = np.array(data, None if is_array else object, subok=True, order="C")
    if is_hard := getattr(array, "hardmask", False):
        array.soften_mask()  # type: ignore[attr-defined]
    for j, cells in changes.items():
        values = np.array(list(cells.values()), object)
        wider = _wider_type(array.dtype, cells) or array.dtype
        if array.dtype.kind == "U":
            wider = np.result_type(array.dtype, values.astype(str))
        array = array.astype(wider, copy=False)
        array.reshape(len(array), -1)[list(cells), j] = values
    if is_hard:
        array.harden_mask()  # type: ignore[attr-defined]
    return (
        jnp.asarray(array) if isinstance(data, jax.Array) else array if is_array else array.tolist()
    )


def _as_held(held: Any, cells: dict[int, Any]) -> list[Any]:
    """A level is known by its text where the container holds an interval or a date."""
    is_text = any(isinstance(value, str) for value in cells.values())
    originals = {as_level(cell): cell for cell in held} if is_text else {}
    return [originals.get(value, value) for value in cells.values()]


def _changed_pandas(series: Any, cells: dict[int, Any]) -> Any:
    import pandas as pd

    if isinstance(series.dtype, pd.ArrowDtype):
        array = _changed_arrow(series.array.__arrow_array__(), cells)
        return pd.Series(pd.arrays.ArrowExtensionArray(array), series.index, name=series.name)
    if isinstance(series.dtype, pd.SparseDtype):
        dense = _changed_pandas(series.sparse.to_dense(), cells)
        return dense.astype(pd.SparseDtype(dense.dtype, series.dtype.fill_value))
    dtype, is_category = series.dtype, series.dtype == "category"
    values = _as_held(series.cat.categories if is_category else series, cells)
    if is_category and not set(values) <= set(series.cat.categories):
        dtype = object if isinstance(values[0], str) else "Float64"
    elif not is_category and dtype.kind in "iubf" and isinstance(values[0], str):
        dtype = object
    elif isinstance(dtype, np.dtype):
        dtype = _wider_type(dtype, cells) or dtype
    elif wider := _wider_type(getattr(dtype, "numpy_dtype", object), cells):
        dtype = "Float64" if wider is float else "Int64"
    changed = series.astype(dtype).copy()
    changed.iloc[list(cells)] = type(series)(values, dtype=changed.dtype).array
    return changed


def _with_cells(held: list[Any], cells: dict[int, Any]) -> list[Any]:
    for row, value in zip(cells, _as_held(held, cells), strict=True):
        held[row] = value
    return held


def _changed_polars(series: Any, cells: dict[int, Any]) -> Any:
    dtype = series.dtype
    if dtype.is_decimal() or str(dtype) == "Null":
        dtype = None if str(dtype) == "Null" else float
    elif dtype.is_integer() or str(dtype) == "Boolean":
        # NumPy has no integers of 128 bits.
        held = np.int64 if str(dtype).endswith("128") else series.drop_nulls().to_numpy().dtype
        dtype = _wider_type(held, cells) or dtype
    return type(series)(series.name, _with_cells(series.to_list(), cells), dtype, strict=False)


def _changed_arrow(array: Any, cells: dict[int, Any]) -> Any:
    import pyarrow as pa

    levels, plain = arrow.dictionary_levels(array), arrow.decoded(array)
    new = _as_held(levels or (), cells)
    if levels is not None and all(x in levels or not isinstance(x, float) for x in new):
        values = _with_cells(plain.to_pylist(), dict(zip(cells, new, strict=True)))
        changed = arrow.as_dictionary(values, list(dict.fromkeys(levels + new)), array.type)
    else:
        values, present = _with_cells(plain.to_pylist(), cells), np.asarray(plain.drop_null())
        is_measured = present.dtype.kind != "f" and isinstance(new[0], float)
        wider = _wider_type(present.dtype, cells) if present.dtype.kind in "iub" else float
        if is_measured:
            kind = wider or present.dtype.type
            values = [None if value is None else kind(value) for value in values]
        own = array.type if levels is None else plain.type
        changed = pa.array(values, None if (is_measured and wider) or not len(present) else own)
    return pa.chunked_array([changed]) if isinstance(array, pa.ChunkedArray) else changed
