"""Checks what the user passes as data, covariates or new points."""

import warnings
from collections.abc import Callable, Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_crm.mixture.data.cells import as_numbers, declared_columns, find_levels
from numpyro_crm.mixture.data.observations import Censored, Dataset, Observations
from numpyro_crm.mixture.data.tables import Table, align_columns, read_cells
from numpyro_crm.numerics.checks import array_module, is_concrete

_FOR_GAPS = 'If values are missing at random, use NGGPMixture(missing="marginalize").'
_FOR_TEXT = (
    "To fit a column as a category, use NGGPMixture(TableComponents(categorical=[{column}]))."
)


def read_dataset(
    x: Any,
    covariates: Any = None,
    like: Dataset | None = None,
    *,
    allow_gaps: bool = False,
    categories: Callable[[Table], Collection[int]] = lambda table: (),
) -> Dataset:
    """Check the data, or new points that must be laid out `like` the data.

    `categories` picks those columns of the data.
    """
    if not is_concrete(x, covariates):
        return _traced(x, covariates)
    argument, bounds = "x" if like is None else "points", None
    if isinstance(x, Censored):
        bounds, names = _read_bounds(x)
        table = Table(_inner_points(bounds), names)
    else:
        x = [x] if like and np.isscalar(x) else x
        table = read_cells(argument, x)
    if like and not (table.names and like.names):
        _warn_if_reordered("columns", x, like.source, "points and the data")
    if like is None:
        levels, for_text = find_levels(table, categories(table)), _FOR_TEXT
    else:
        table, levels, for_text = align_columns(argument, table, like.table), like.levels, ""
    if levels and bounds is not None:
        raise ValueError("A category cannot be censored.")
    declared = declared_columns(table)
    table = as_numbers(
        argument, table, levels, allow_gaps=allow_gaps, for_gaps=_FOR_GAPS, for_text=for_text
    )
    if like is None:
        _refuse_empty_columns(table)
    if covariates is None:
        observations = Observations(table.values, None, bounds)
        return Dataset(observations, table.names, None, levels, x, declared)

    design = read_covariates(covariates, like)
    _warn_if_reordered("index", x.lower if bounds else x, covariates, f"{argument} and covariates")
    if like and table.names and table.names == like.covariate_names != like.names:
        raise ValueError(f"points is {table.names[0]!r}, which was the covariate; swap the two.")
    if len(design.values) != len(table.values):
        raise ValueError(
            f"covariates has {len(design.values)} rows, but {argument} has {len(table.values)}."
        )
    observations = Observations(table.values, design.values, bounds)
    return Dataset(observations, table.names, design.names, levels, x, declared)


def _warn_if_reordered(axis: str, first: Any, second: Any, pair: str) -> None:
    """pandas would pair them by label. It is no error, since one index may just have been reset."""
    if not (hasattr(first, "iloc") and hasattr(second, "iloc") and hasattr(first, axis)):
        return
    own, other = getattr(first, axis), getattr(second, axis, ())
    if len(own) == len(other) and not own.equals(other) and set(own) == set(other):
        warnings.warn(
            f"{pair} have the same labels in their {axis}, in different orders, and are paired by "
            "position. Put them in one order, or pass arrays if the positions are right.",
            stacklevel=6,
        )


def _refuse_empty_columns(table: Table) -> None:
    for column in np.flatnonzero(np.isnan(table.matrix).all(0)).tolist():
        raise ValueError(f"Column {table.column_name(column)} of x has no value in any row.")


def read_covariates(covariates: Any, like: Dataset | None = None) -> Table:
    """The covariates as a matrix, even if there is only one."""
    if not is_concrete(covariates):
        return Table(jnp.asarray(covariates, float).reshape(len(covariates), -1), None)
    design = read_cells("covariates", covariates)
    if like is not None and like.observations.covariates is not None:
        fitted = like.covariate_table
        single = fitted.values.shape[1] == 1
        fitted = fitted._replace(values=fitted.values[:, 0]) if single else fitted
        design = align_columns("covariates", design, fitted)
    design = as_numbers("covariates", design, for_gaps="Only x can have gaps.")
    return design._replace(values=design.matrix)


def _read_bounds(x: Censored) -> tuple[Censored, tuple[str, ...] | None]:
    remedy = "An open end is -inf or inf."
    lower, upper = (
        as_numbers(name, read_cells(name, end), allow_infinite=True, for_gaps=remedy)
        for name, end in x._asdict().items()
    )
    if lower.values.ndim != 1 or lower.values.shape != upper.values.shape:
        raise ValueError(
            "Censored takes two vectors of one length, got the shapes "
            f"{lower.values.shape} and {upper.values.shape}."
        )
    _warn_if_reordered("index", *x, "lower and upper")
    lower.refuse("lower", lower.values > upper.values, "a value above upper")
    lower.refuse("lower", np.isinf(lower.values) & np.isinf(upper.values), "no finite bound")
    return Censored(lower.values, upper.values), lower.names


def _inner_points(bounds: Censored) -> Any:
    xp = array_module(bounds)
    lower = xp.where(xp.isinf(bounds.lower), bounds.upper, bounds.lower)
    return (lower + xp.where(xp.isinf(bounds.upper), bounds.lower, bounds.upper)) / 2


def _traced(x: Any, covariates: Any) -> Dataset:
    bounds = Censored(*map(jnp.asarray, x)) if isinstance(x, Censored) else None
    values = jnp.asarray(x, float) if bounds is None else _inner_points(bounds)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    design = None if covariates is None else read_covariates(covariates).values
    return Dataset(Observations(values, design, bounds))
