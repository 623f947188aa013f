"""Reads and checks what the user passes as data, covariates or new points."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from numpyro_crm._runtime.checks import array_module, check_memory, is_concrete
from numpyro_crm.mixture.data.alignment import in_row_order, order_by_label
from numpyro_crm.mixture.data.bounds import encode_bounds, read_ends
from numpyro_crm.mixture.data.containers import Cells, Table, is_a, is_one_value, read_table
from numpyro_crm.mixture.data.encoding import encode, find_header
from numpyro_crm.mixture.data.exposure import read_exposure
from numpyro_crm.mixture.data.groups import read_groups
from numpyro_crm.mixture.data.rows import Censored, Rows, inner_points
from numpyro_crm.mixture.data.schema import Column, Header, Schema
from numpyro_crm.mixture.data.source import Source
from numpyro_crm.mixture.data.survey import Survey, refuse_faults

_FOR_MISSING = 'If values are missing at random, use NGGPMixture(missing="marginalize").'
_FOR_MISSING_COVARIATES = (
    "Only x can have them. Drop those rows, or fit the covariates as columns of x, and use "
    "fit.distribution(column, given=...)."
)


class Kinds(Protocol):
    """What components say of the columns. In the header, those that look like categories have
    levels, or an empty tuple of them.
    """

    def categories(self, header: Header) -> Collection[int]: ...

    def count_columns(self, header: Header) -> list[int]: ...

    def named_columns(self, header: Header) -> Collection[int]: ...


@dataclasses.dataclass
class Dataset:
    """Checked rows in the data's units."""

    schema: Schema
    rows: Rows
    source: Source = dataclasses.field(default_factory=Source)
    declared: Collection[str | int] = ()
    """The labels of the columns that look like categories, however they are read."""

    @cached_property
    def ordered(self) -> Any:
        """Each column of `x`, sorted."""
        return array_module(self.rows).sort(self.rows.x, 0)

    @cached_property
    def standard(self) -> Rows:
        return self.schema.units.standardize(self.rows)

    def select(self, columns: Sequence[int]) -> "Dataset":
        labels = self.source.labels
        source = Source(labels=labels[list(columns)] if is_a(labels, "pandas", "Index") else None)
        rows = self.rows.select(columns)
        if rows.bounds and is_concrete(rows) and not rows.is_censored.any():
            rows = rows._replace(bounds=None)
        part = Dataset(self.schema.select(columns), rows, source, self.declared)
        if "ordered" in vars(self):
            part.ordered = Rows(self.ordered).select(columns).x
        return part

    def refuse(self, bad: Any, problem: str, argument: str = "x") -> None:
        self.schema.x.refuse(argument, self.rows.x, bad, problem)


def read_dataset(
    x: Any, covariates: Any, exposure: Any, kinds: Kinds, *, allow_missing: bool, is_whole: bool
) -> Dataset:
    """The data. Unless they are the whole of them, no column is judged by its values."""
    if not is_concrete(x, covariates):
        return with_exposure(_traced(x, covariates), exposure, kinds.count_columns, None)
    x, table, upper = read_ends(x) if isinstance(x, Censored) else (x, read_table("x", x), None)
    apparent = _apparent_header(table, upper, is_whole)
    categories = kinds.categories(apparent)
    named = set(kinds.named_columns(apparent) if is_whole else range(len(apparent)))
    named |= {j for j in range(len(apparent)) if _is_censored(table, upper, j)}
    faults = Survey("x", table, categories, named).faults()
    of_covariates = None if covariates is None else read_table("covariates", covariates)
    if of_covariates is not None:
        faults += _covariate_faults(of_covariates, is_judged=len(named) < len(apparent))
    refuse_faults(faults)

    header = find_header(table, categories)
    ordered = [j for j, cells in enumerate(table.columns) if cells.is_ordered]
    source = Source(x, table.index, table.labels, ordered)
    rows = _encoded("x", table, upper, header, allow_missing)
    declared = [apparent[j].label for j in apparent.categories]
    data = Dataset(Schema(header, None, rows.size), rows, source, declared)
    if of_covariates is not None:
        data.schema = data.schema._replace(covariates=_covariate_header(of_covariates))
        data = _with_covariates("x", data, of_covariates)
    return with_exposure(data, exposure, kinds.count_columns, None)


def read_like(
    like: Dataset,
    points: Any,
    covariates: Any = None,
    exposure: Any = None,
    *,
    allow_missing: bool = False,
    counts: Callable[[Header], list[int]] = lambda header: [],
) -> Dataset:
    """New points, laid out like the data. `counts` picks the columns that have an exposure."""
    header, upper = like.schema.x, None
    if isinstance(points, Censored):
        points, table, upper = read_ends(points)
        upper = _align("points", upper, header, like.source.labels)[0]
    else:
        points = [points] if np.isscalar(points) else points
        table = read_table("points", points)
    source, names = Source(points, table.index, table.labels), table.names
    table, places, is_one_row = _align("points", table, header, like.source.labels)
    rows = _encoded("points", table, upper, header, allow_missing)
    data = Dataset(like.schema, rows, source._replace(places=places, is_one_row=is_one_row))
    if covariates is not None:
        if like.schema.covariates is None:
            raise ValueError("The fit had no covariates, so new points take no covariates.")
        if names == like.schema.covariates.names not in (None, header.names):
            raise ValueError(f"points is {table.labels[0]!r}, the covariate; swap the two.")
        covariates = [covariates] * rows.size if is_one_value(covariates) else covariates
        data = _with_covariates("points", data, covariates_like(like, covariates))
    return with_exposure(data, exposure, counts, like)


def _apparent_header(table: Table, upper: Table | None, by_values: bool) -> Header:
    """Text and booleans look like categories, and so does a two-valued column among several."""
    columns = []
    for j, (label, _) in enumerate(Header.of(table.labels)):
        cells = table.columns[j]
        may_be_flag = by_values and len(table.columns) > 1 and not _is_censored(table, upper, j)
        is_category = cells.holds_labels or (may_be_flag and cells.has_two_values)
        columns.append(Column(label, (cells.levels or ()) if is_category else None))
    return Header(columns)


def _is_censored(lower: Table, upper: Table | None, j: int) -> bool:
    if upper is None:
        return False
    low, high = lower.columns[j], upper.columns[j]
    present = ~low.missing & ~high.missing
    return bool((low.values[present] != high.values[present]).any())


def _encoded(
    argument: str, table: Table, upper: Table | None, header: Header, allow_missing: bool
) -> Rows:
    for_missing = None if allow_missing else _FOR_MISSING
    bounds = upper and encode_bounds(table, upper, header, for_missing)
    if bounds:
        values = inner_points(bounds).reshape(table.size, -1)
    else:
        values = encode(argument, table, header, for_missing=for_missing)
    header.refuse(argument, values, np.isinf(values), "an infinite value")
    return Rows(values.reshape(-1, *header.shape), None, bounds)


def _with_covariates(argument: str, data: Dataset, table: Table) -> Dataset:
    assert data.schema.covariates is not None
    index = None if data.source.is_one_row else data.source.row_labels
    design = _design(table, data.schema.covariates)
    design = in_row_order(design, index, table.index, f"{argument} and covariates")
    if len(design) != data.rows.size:
        raise ValueError(f"covariates has {len(design)} rows, but {argument} has {data.rows.size}.")
    source = data.source._replace(covariate_labels=table.labels)
    return dataclasses.replace(data, rows=data.rows._replace(covariates=design), source=source)


def with_exposure(
    data: Dataset, exposure: Any, counts: Callable[[Header], list[int]], like: Dataset | None
) -> Dataset:
    header, rows = data.schema.x, data.rows
    if like and exposure is None and like.rows.exposure is not None and counts(header):
        raise ValueError("The fit had an exposure, so new points need one too: pass exposure=.")
    if exposure is None:
        return data
    index = None if data.source.is_one_row else data.source.row_labels
    labels = (like or data).source.labels
    cells = read_exposure(exposure, rows.matrix, header, counts(header), index, labels)
    if like and like.rows.exposure is None:
        raise ValueError("The fit had no exposure, so new points take none.")
    data.rows = rows._replace(exposure=cells.reshape(rows.x.shape))
    most = float(cells[:, counts(header)].max()) if is_concrete(cells) else 1.0
    data.schema = data.schema._replace(most_exposure=most)
    return data


def with_groups(
    data: Dataset, groups: Any, known: Any = None, keep_unused: bool = False
) -> Dataset:
    """`known` has the groups of a fit, if these are new points."""
    if groups is None:
        return data
    index = None if data.source.is_one_row else data.source.row_labels
    codes, labels = read_groups(groups, data.rows.size, index, known, keep_unused=keep_unused)
    rows, schema = data.rows._replace(groups=codes), data.schema._replace(groups=labels)
    return dataclasses.replace(data, rows=rows, schema=schema)


def some_columns(points: Any, header: Header, places: list[int]) -> Any:
    """Of a frame that names columns of the data, only these. Other points stay whole."""
    if np.isscalar(points) or isinstance(points, Censored) or not header.names:
        return points
    table, wanted = read_table("points", points), [header.names[j] for j in places]
    names = table.names or ()
    if set(names).isdisjoint(header.names):
        return points
    if lacking := [name for name in wanted if name not in names]:
        raise ValueError(f"points has the columns {names}, and lacks {lacking[0]!r}.")
    return Table([table.columns[names.index(name)] for name in wanted], wanted, table.index)


def read_covariates(covariates: Any) -> tuple[Any, Header]:
    """Without data that could be read: the design matrix, and the covariates' header."""
    if not is_concrete(covariates):
        design = jnp.asarray(covariates, float).reshape(len(covariates), -1)
        return design, Header.of([None] * design.shape[1])
    table = read_table("covariates", covariates)
    for j in _factors(table):
        if not table.columns[j].levels:
            raise ValueError(
                f"Column {Header.of(table.labels)[j].label!r} of covariates declares no levels, so "
                "those of these rows may not be those that were fitted. Declare them with "
                "pandas.CategoricalDtype or polars.Enum."
            )
    header = _covariate_header(table)
    return _design(table, header), header


def covariates_like(like: Dataset, covariates: Any) -> Table:
    """With the fitted columns, in their order."""
    table = read_table("covariates", covariates)
    if like.schema.covariates is None:
        return table
    return _align("covariates", table, like.schema.covariates, like.source.covariate_labels)[0]


def _factors(table: Table) -> list[int]:
    """The categories among covariates. A boolean is its own indicator."""

    def is_factor(cells: Cells) -> bool:
        is_declared = cells.levels is not None and list(map(type, cells.levels)) != [bool, bool]
        return is_declared or cells.is_text

    return [j for j, cells in enumerate(table.columns) if is_factor(cells)]


def _covariate_faults(table: Table, is_judged: bool) -> list[str]:
    factors = _factors(table)
    named = [j for j in range(len(table.columns)) if not is_judged and j not in factors]
    return Survey("covariates", table, factors, named).faults()


def _covariate_header(table: Table) -> Header:
    header = find_header(table, _factors(table))
    for j in header.categories:
        if len(header[j].levels or ()) < 2:
            raise ValueError(f"Column {header[j].label!r} of covariates has one level. Drop it.")
    return header


def _design(table: Table, header: Header) -> np.ndarray:
    """The design matrix without its intercept."""
    values = encode("covariates", table, header, for_missing=_FOR_MISSING_COVARIATES)
    header.refuse("covariates", values, np.isinf(values), "an infinite value")
    if header.categories:
        widest = max(header, key=lambda column: len(column.levels or ())).label
        remedy = f"Merge the rare levels of column {widest!r}."
        check_memory("The covariates' indicators", len(values) * len(header.design()), remedy)
    columns = [values[:, j] == level if level else values[:, j] for j, level, _ in header.design()]
    return np.column_stack(columns).astype(float)


def _align(
    argument: str, table: Table, like: Header, fitted_labels: Any
) -> tuple[Table, list[int], bool]:
    """Give new points the fitted columns, by label if both have labels. Also returns where each of
    those stood, and whether the points were one row, given as a vector.
    """
    if is_one_row := len(table.columns) == 1 and table.size == len(like) > 1:
        values, missing, *_ = table.columns[0]
        labels = [None] * table.size if table.index is None else table.index
        table = Table([Cells(values[[j]], missing[[j]]) for j in range(table.size)], labels)
    if len(table.columns) != len(like):
        raise ValueError(
            f"{argument} must have {len(like)} column(s), {like.labels[:8]}, got shape "
            f"{table.shape}."
        )
    names, places = table.names, list(range(len(like)))
    if len(like) > 1 and names and like.names and names != like.names:
        if sorted(names) != sorted(like.names):
            raise ValueError(f"{argument} has the columns {names}, but the data had {like.names}.")
        places = [names.index(name) for name in like.names]
    elif not (names and like.names):
        order = order_by_label(fitted_labels, table.labels, f"{argument} and the data", "columns")
        places = places if order is None else order.tolist()
    return table._replace(columns=[table.columns[j] for j in places]), places, is_one_row


def _traced(x: Any, covariates: Any) -> Dataset:
    bounds = (
        Censored(*jnp.broadcast_arrays(*map(jnp.asarray, x))) if isinstance(x, Censored) else None
    )
    values = jnp.asarray(x, float) if bounds is None else inner_points(bounds)
    if values.shape[1:] == (1,):
        values, bounds = values[:, 0], bounds and Censored(*(end[:, 0] for end in bounds))
    design, of_covariates = (None, None) if covariates is None else read_covariates(covariates)
    header = Header.of([None] * (values.size // len(values)))
    return Dataset(
        Schema(header, of_covariates, len(values), is_traced=True), Rows(values, design, bounds)
    )
