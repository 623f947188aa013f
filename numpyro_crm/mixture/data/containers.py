"""Takes the user's container apart into columns, each of which keeps its own type."""

import numbers
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_crm._runtime.checks import warn
from numpyro_crm.mixture.data.schema import Header, Level

_TIME_UNITS = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


class Cells(NamedTuple):
    """One column, as it was given."""

    values: np.ndarray
    missing: np.ndarray
    levels: tuple[Level, ...] | None = None
    """Those that its type declares. A category's type may declare none."""
    ticks: tuple[str, np.ndarray] | None = None
    """For dates and durations that may be taken as numbers: the unit, and those numbers."""


class Table(NamedTuple):
    columns: list[Cells]
    labels: Any
    """Those of the columns. A pandas object's are an index."""
    index: Any = None
    """The row labels of a pandas object."""
    is_masked: bool = False

    @property
    def size(self) -> int:
        return len(self.columns[0].values)

    @property
    def header(self) -> Header:
        pairs = zip(Header.of(self.labels), self.columns, strict=True)
        return Header(column._replace(levels=cells.levels) for column, cells in pairs)


def is_a(data: Any, library: str, *kinds: str) -> bool:
    """It imports nothing, and looks up no attribute, which a label of that name could fake."""
    module = sys.modules.get(library)
    return module is not None and isinstance(data, tuple(getattr(module, x) for x in kinds))


def read_table(argument: str, data: Any) -> Table:
    """Of an array, a list, or a pandas, polars, Arrow or xarray object."""
    if isinstance(data, Table):
        return data
    if is_a(data, "xarray", "Dataset"):
        _warn_if_broadcast(argument, data)
        data = data.to_dataframe()[list(data.data_vars)]
    table = None if isinstance(data, np.ndarray | jax.Array | list) else _from_frame(data)
    table = table or _from_array(argument, data)
    if not table.columns or not table.size:
        raise ValueError(f"{argument} is empty: it has no rows, or no columns.")
    return table


def _warn_if_broadcast(argument: str, data: Any) -> None:
    if short := [name for name, x in data.data_vars.items() if x.ndim < len(data.dims)]:
        dims = ", ".join(f"{name!r} has {x.dims}" for name, x in data.data_vars.items())
        warn(
            f"The variables of {argument} have different dimensions: {dims}. The values of {short} "
            "were repeated along the others, and each copy counts as an observation."
        )


def _from_frame(data: Any) -> Table | None:
    import narwhals.stable.v2 as nw
    import pandas as pd

    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray) and np.ndim(data) == 1:
        data = pd.Series(data) if not isinstance(data, pd.MultiIndex) else data
    if isinstance(data, pd.Series):
        data = data.to_frame(data.name)
    if isinstance(data, pd.DataFrame):
        # One at a time, since narwhals takes no frame whose labels repeat.
        series = [nw.from_native(column, series_only=True) for _, column in data.items()]
        return Table(list(map(_from_series, series)), data.columns, data.index)
    if is_a(data, "pyarrow", "Array", "RecordBatch"):
        arrow = sys.modules["pyarrow"]
        data = arrow.chunked_array([data]) if isinstance(data, arrow.Array) else arrow.table(data)
    found = nw.from_native(data, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(found, nw.Series) and not found.dtype.is_nested():
        return Table([_from_series(found)], [found.name])
    if not isinstance(found, nw.DataFrame):
        return None
    # Beside numbers, polars itself takes dates for numbers.
    with_ticks = found.implementation.is_polars() and any(
        dtype.is_numeric() for dtype in found.schema.values()
    )
    return Table([_from_series(x, with_ticks) for x in found.iter_columns()], found.columns)


def _from_series(series: Any, with_ticks: bool = False) -> Cells:
    import narwhals.stable.v2 as nw

    dtype, nulls, present = series.dtype, series.is_null().to_numpy(), series.drop_nulls()
    as_objects = dtype.is_temporal() or dtype.is_nested()
    found = np.fromiter(present.to_list(), object) if as_objects else present.to_numpy()
    values = np.zeros(len(nulls), found.dtype)
    values[~nulls] = found
    cells = _from_vector(np.ma.array(values, mask=nulls))
    if dtype in (nw.Categorical, nw.Enum):
        return cells._replace(levels=tuple(map(as_level, _declared_levels(series))))
    if with_ticks and dtype.is_temporal():
        unit = "days" if dtype == nw.Date else _TIME_UNITS[getattr(dtype, "time_unit", "ns")]
        return cells._replace(ticks=(unit, series.cast(nw.Int64).to_numpy()))
    return cells._replace(levels=(False, True) if dtype == nw.Boolean else None)


def _declared_levels(series: Any) -> Any:
    """narwhals would give only those in use, in the order of the rows."""
    if series.implementation.is_pandas_like() and hasattr(series.to_native().dtype, "categories"):
        return series.to_native().dtype.categories
    if series.implementation.is_pyarrow():
        return series.to_native().combine_chunks().dictionary.drop_null().to_pylist()
    # A polars Categorical shares its list of levels with other columns, and so declares none.
    return getattr(series.dtype, "categories", ())


def _from_array(argument: str, data: Any) -> Table:
    if isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data)):
        # NumPy would drop the masks.
        data = [row.tolist() if np.ma.isMaskedArray(row) else row for row in data]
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
    if values.dtype.kind in "US":
        # One string turns a whole list into text; as objects the numbers stay numbers.
        values = values.astype(object) if values is data else np.asarray(data, dtype=object)
    columns = list(map(_from_vector, values.T if values.ndim == 2 else [values]))
    if values.dtype == bool and not isinstance(data, list | tuple):
        columns = [cells._replace(levels=(False, True)) for cells in columns]
    if is_a(data, "xarray", "DataArray"):
        return Table(columns, list(data[data.dims[1]].values) if data.ndim == 2 else [data.name])
    return Table(columns, [None] * len(columns), is_masked=bool(np.ma.is_masked(values)))


def _from_vector(vector: Any) -> Cells:
    values, masked = np.asarray(vector), np.ma.getmaskarray(vector)
    if values.dtype.kind in "iufb":
        return Cells(values, masked | np.isnan(values))
    import pandas as pd

    # A date must print as it does among a type's levels.
    values = pd.Index(values).astype(object).to_numpy() if values.dtype.kind in "mM" else values
    return Cells(values, masked | pd.isna(values))


def as_level(value: Any) -> Level:
    """A value as JSON can hold it. An interval or a date becomes its text."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if float(value).is_integer() else float(value)  # type: ignore[call-overload]
    return str(value)
