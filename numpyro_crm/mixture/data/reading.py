"""Reads and checks what the user passes as data, covariates or new points."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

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
from numpyro_crm.mixture.data.schema import Header, Schema
from numpyro_crm.mixture.data.source import Source

_FOR_MISSING = 'If values are missing at random, use NGGPMixture(missing="marginalize").'
_FOR_TEXT = (
    "To fit a column as a category, use NGGPMixture(TableComponents(categorical=[{column}]))."
)


@dataclasses.dataclass
class Dataset:
    """Checked rows in the data's units."""

    schema: Schema
    rows: Rows
    source: Source = dataclasses.field(default_factory=Source)
    declared: Collection[str | int] = ()
    """The labels of the columns whose type was a category or a boolean."""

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
    x: Any,
    covariates: Any = None,
    like: Dataset | None = None,
    *,
    exposure: Any = None,
    allow_missing: bool = False,
    counts: Callable[[Header], list[int]] = lambda header: [],
    categories: Callable[[Header], Collection[int]] = lambda header: (),
) -> Dataset:
    """The data, or new points that must be laid out `like` the data.

    `categories` picks those columns of the data, from the levels that their types declare, and
    `counts` those that an exposure applies to.
    """
    if not is_concrete(x, covariates):
        return with_exposure(_traced(x, covariates), exposure, counts, None)
    argument, upper = "x" if like is None else "points", None
    if isinstance(x, Censored):
        x, table, upper = read_ends(x)
    else:
        x = [x] if like and np.isscalar(x) else x
        table = read_table(argument, x)
    ordered = [j for j, cells in enumerate(table.columns) if cells.is_ordered]
    source, declared = Source(x, table.index, table.labels, ordered), table.header
    if like is None:
        header = find_header(argument, table, categories(declared))
    else:
        header = like.schema.x
        table, places, is_one_row = _align(argument, table, header, like.source.labels)
        source = source._replace(places=places, is_one_row=is_one_row)
        upper = upper and _align(argument, upper, header, like.source.labels)[0]
    for_missing, for_text = None if allow_missing else _FOR_MISSING, "" if like else _FOR_TEXT
    bounds = upper and encode_bounds(table, upper, header, for_missing, for_text)
    if bounds:
        values = inner_points(bounds).reshape(table.size, -1)
    else:
        values = encode(argument, table, header, for_missing=for_missing, for_text=for_text)
    header.refuse(argument, values, np.isinf(values), "an infinite value")
    for j in np.flatnonzero(np.isnan(values).all(0) & (like is None)):
        raise ValueError(f"Column {header[j].label!r} of x has no value in any row.")

    design, of_covariates = None, None
    if covariates is not None:
        if like and is_one_value(covariates):
            covariates = [covariates] * len(values)
        design, of_covariates, own = read_covariates(covariates, like)
        design = in_row_order(design, table.index, own.index, f"{argument} and covariates")
        source = source._replace(covariate_labels=own.labels)
        if like and declared.names == of_covariates.names not in (None, header.names):
            raise ValueError(f"points is {declared[0].label!r}, the covariate; swap the two.")
        if len(design) != len(values):
            raise ValueError(
                f"covariates has {len(design)} rows, but {argument} has {len(values)}."
            )
    schema = like.schema if like else Schema(header, of_covariates, len(values))
    rows = Rows(values.reshape(-1, *header.shape), design, bounds)
    data = Dataset(schema, rows, source, [declared[j].label for j in declared.categories])
    return with_exposure(data, exposure, counts, like)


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
    names = table.header.names or ()
    if set(names).isdisjoint(header.names):
        return points
    if lacking := [name for name in wanted if name not in names]:
        raise ValueError(f"points has the columns {names}, and lacks {lacking[0]!r}.")
    return Table([table.columns[names.index(name)] for name in wanted], wanted, table.index)


def read_covariates(
    covariates: Any, like: Dataset | None = None, *, to_fit: bool = True
) -> tuple[Any, Header, Table]:
    """The design matrix without its intercept, the covariates' header, and their table."""
    if not is_concrete(covariates):
        design = jnp.asarray(covariates, float).reshape(len(covariates), -1)
        return design, Header.of([None] * design.shape[1]), Table([], None)
    table = read_table("covariates", covariates)
    if like is None or like.schema.covariates is None:
        # A boolean is its own indicator.
        categories = [j for j, cells in enumerate(table.columns) if _is_factor(cells)]
        header = find_header("covariates", table, categories, to_fit=to_fit)
    else:
        header = like.schema.covariates
        table = _align("covariates", table, header, like.source.covariate_labels)[0]
    for_missing, for_text = "Only x can have them.", "If it is a category, give it that type."
    values = encode("covariates", table, header, for_missing=for_missing, for_text=for_text)
    header.refuse("covariates", values, np.isinf(values), "an infinite value")
    for j in header.categories:
        if len(header[j].levels or ()) < 2:
            raise ValueError(f"Column {header[j].label!r} of covariates has one level. Drop it.")
    if header.categories:
        widest = max(header, key=lambda column: len(column.levels or ())).label
        remedy = f"Merge the rare levels of column {widest!r}."
        check_memory("The covariates' indicators", len(values) * len(header.design()), remedy)
    columns = [values[:, j] == level if level else values[:, j] for j, level, _ in header.design()]
    return np.column_stack(columns).astype(float), header, table


def _is_factor(cells: Cells) -> bool:
    return cells.levels is not None and list(map(type, cells.levels)) != [bool, bool]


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
            f"{(table.size, *table.header.shape)}."
        )
    names, places = table.header.names, list(range(len(like)))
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
    design, of_covariates = (None, None) if covariates is None else read_covariates(covariates)[:2]
    header = Header.of([None] * (values.size // len(values)))
    return Dataset(
        Schema(header, of_covariates, len(values), is_traced=True), Rows(values, design, bounds)
    )
