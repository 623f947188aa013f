"""Takes the user's container apart into columns, each of which keeps its own type."""

import numbers
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_crm.mixture.data.arrow import data_places, decoded, dictionary_levels, stored_index
from numpyro_crm.mixture.data.schema import Header, Level


class Cells(NamedTuple):
    """One column, as it was given."""

    values: np.ndarray
    missing: np.ndarray
    levels: tuple[Level, ...] | None = None
    """Those that its type declares. A category's type may declare none."""
    is_ordered: bool = False
    """Whether its type says that the order of the levels has a meaning."""

    @property
    def is_text(self) -> bool:
        """Whether it holds strings that no type declares as levels."""
        if self.levels or self.values.dtype != object:
            return False
        return any(isinstance(value, str) for value in self.values[~self.missing])

    @property
    def holds_labels(self) -> bool:
        """Whether it is a category by its type, or holds text or booleans."""
        if self.levels is not None or self.values.dtype != object:
            return self.levels is not None
        present = self.values[~self.missing]
        return self.is_text or all(isinstance(value, bool | np.bool_) for value in present)

    @property
    def has_two_values(self) -> bool:
        """Whether it holds just two numbers, and more rows than that."""
        present = self.values[~self.missing]
        if len(present) < 3 or (present.dtype == object and not all(map(is_real, present))):
            return False
        others = present[present != present[0]]
        return bool(len(others) and (others == others[0]).all())


class Table(NamedTuple):
    columns: list[Cells]
    labels: Any
    """Those of the columns. A pandas object's are an index."""
    index: Any = None
    """The row labels, as a pandas index."""
    is_masked: bool = False
    to_pandas: str = "pd.DataFrame({})"
    """The code that makes a pandas frame of it, for a remedy. It is empty if it is one."""

    @property
    def size(self) -> int:
        return len(self.columns[0].values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size, *Header.of(self.labels).shape

    @property
    def names(self) -> tuple[str, ...] | None:
        return Header.of(self.labels).names


def is_one_value(value: Any) -> bool:
    return np.isscalar(value) or (isinstance(value, np.ndarray | jax.Array) and not value.ndim)


def is_a(data: Any, library: str, *kinds: str) -> bool:
    """It imports nothing, and looks up no attribute, which a label of that name could fake."""
    module = sys.modules.get(library)
    return module is not None and isinstance(data, tuple(getattr(module, x) for x in kinds))


def read_table(argument: str, data: Any) -> Table:
    """Of an array, a list, or a pandas, polars, Arrow or xarray object."""
    if isinstance(data, Table):
        return data
    if is_a(data, "xarray", "Dataset"):
        if not data.dims:
            raise ValueError(
                f"{argument} is a Dataset with no dimension. For one row, select it with a list."
            )
        _refuse_broadcast(argument, data)
        frame = data.to_dataframe()[list(data.data_vars)]
        return read_table(argument, frame)._replace(to_pandas="{}.to_dataframe()")
    table = None if isinstance(data, np.ndarray | jax.Array | list) else _from_frame(argument, data)
    table = table or _from_array(argument, data)
    if not table.columns or not table.size:
        raise ValueError(f"{argument} is empty: it has no rows, or no columns.")
    return table


def _refuse_broadcast(argument: str, data: Any) -> None:
    if any(x.ndim < len(data.dims) for x in data.data_vars.values()):
        dims = ", ".join(f"{name!r} has {x.dims}" for name, x in data.data_vars.items())
        raise ValueError(
            f"The variables of {argument} have different dimensions: {dims}. To repeat the shorter "
            f"ones, so that each copy is an observation, pass xarray.broadcast({argument})[0]."
        )


def _from_frame(argument: str, data: Any) -> Table | None:
    import narwhals.stable.v2 as nw
    import pandas as pd

    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray) and np.ndim(data) == 1:
        data = pd.Series(data) if not isinstance(data, pd.MultiIndex) else data
    if isinstance(data, pd.Series):
        return Table([_from_pandas(data)], pd.Index([data.name]), data.index)
    if isinstance(data, pd.DataFrame):
        # One at a time, since narwhals takes no frame whose labels repeat.
        return Table(
            [_from_pandas(x) for _, x in data.items()], data.columns, data.index, to_pandas=""
        )
    if is_a(data, "pyarrow", "Array", "ChunkedArray"):
        is_nested = sys.modules["pyarrow"].types.is_nested(decoded(data).type)
        return None if is_nested else Table([_from_arrow(data)], [""])
    data = sys.modules["pyarrow"].table(data) if is_a(data, "pyarrow", "RecordBatch") else data
    found = nw.from_native(data, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(found, nw.Series) and not found.dtype.is_nested():
        return Table([_from_series(found)], [found.name], to_pandas="{}.to_frame().to_pandas()")
    if not isinstance(found, nw.DataFrame):
        return None
    is_polars, is_arrow = found.implementation.is_polars(), found.implementation.is_pyarrow()
    names, index = found.columns, None
    if is_polars or is_arrow:
        names, index = [names[j] for j in data_places(data)], stored_index(data)
    if index is not None and not names:
        raise ValueError(
            f"{argument} has only {found.columns}, which pandas stored as the labels of its rows. "
            "To use them as values, call reset_index() on the pandas frame."
        )
    columns = [_from_arrow(data[name]) if is_arrow else _from_series(found[name]) for name in names]
    return Table(columns, names, index, to_pandas="{}.to_pandas()")


def _from_pandas(series: Any) -> Cells:
    import narwhals.stable.v2 as nw
    import pandas as pd

    if isinstance(series.dtype, pd.ArrowDtype):
        return _from_arrow(sys.modules["pyarrow"].array(series.array))
    series = series.sparse.to_dense() if isinstance(series.dtype, pd.SparseDtype) else series
    cells = _from_series(nw.from_native(series, series_only=True))
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _declaring(cells, series.dtype.categories, series.dtype.ordered)
    return cells


def _from_arrow(array: Any) -> Cells:
    import narwhals.stable.v2 as nw

    cells = _from_series(nw.from_native(decoded(array), series_only=True))
    levels = dictionary_levels(array)
    return cells if levels is None else _declaring(cells, levels, array.type.ordered)


def _from_series(series: Any) -> Cells:
    import narwhals.stable.v2 as nw

    dtype, nulls, present = series.dtype, series.is_null().to_numpy(), series.drop_nulls()
    as_objects = dtype.is_temporal() or dtype.is_nested() or dtype in (nw.Int128, nw.UInt128)
    found = np.fromiter(present.to_list(), object) if as_objects else present.to_numpy()
    values = np.zeros(len(nulls), found.dtype)
    values[~nulls] = found
    cells = _from_vector(np.ma.array(values, mask=nulls))
    if dtype in (nw.Categorical, nw.Enum):
        # A polars Categorical shares its list of levels with other columns, and so declares none.
        return _declaring(cells, getattr(dtype, "categories", ()), False)
    return cells._replace(levels=(False, True) if dtype == nw.Boolean else None)


def _declaring(cells: Cells, levels: Any, is_ordered: bool) -> Cells:
    return cells._replace(levels=tuple(map(as_level, levels)), is_ordered=bool(is_ordered))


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
    if values.dtype.kind in "UST":
        # One string turns a whole list into text; as objects the numbers stay numbers.
        values = values.astype(object) if values is data else np.asarray(data, dtype=object)
    columns = list(map(_from_vector, values.T if values.ndim == 2 else [values]))
    if values.dtype == bool and not isinstance(data, list | tuple):
        columns = [cells._replace(levels=(False, True)) for cells in columns]
    if is_a(data, "xarray", "DataArray"):
        labels = data.get_index(data.dims[1]) if data.ndim == 2 else [data.name]
        return Table(columns, labels, data.indexes.get(data.dims[0]))
    return Table(columns, [None] * len(columns), is_masked=bool(np.ma.is_masked(values)))


def _from_vector(vector: Any) -> Cells:
    values, masked = np.asarray(vector), np.ma.getmaskarray(vector)
    if values.dtype.kind in "iufb":
        return Cells(values, masked | np.isnan(values))
    import pandas as pd

    # A date must print as it does among a type's levels.
    values = pd.Index(values).astype(object).to_numpy() if values.dtype.kind in "mM" else values
    is_blank = [isinstance(value, str) and not value.strip() for value in values]
    return Cells(values, masked | pd.isna(values) | np.array(is_blank, bool))


def is_real(value: Any) -> bool:
    is_number = isinstance(value, numbers.Number | np.bool_)
    return is_number and not isinstance(value, complex | np.complexfloating | np.timedelta64)


def as_level(value: Any) -> Level:
    """A value as JSON can hold it. An interval or a date becomes its text."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if float(value).is_integer() else float(value)  # type: ignore[call-overload]
    return str(value)
