"""Checks what the user passes as data, covariates or new points."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_crm.mixture.data.observations import Censored, Dataset, Observations
from numpyro_crm.mixture.data.tables import Table, align_columns, read_table
from numpyro_crm.numerics.checks import array_module, is_concrete


def read_dataset(x: Any, covariates: Any = None, like: Dataset | None = None) -> Dataset:
    """Check the data, or new points that must be laid out `like` the data."""
    if not is_concrete(x, covariates):
        return _traced(x, covariates)
    argument = "x" if like is None else "points"
    bounds = None
    if isinstance(x, Censored):
        bounds, names = _read_bounds(x)
        table = Table(_inner_points(bounds), names)
    else:
        table = read_table(argument, [x] if like and np.isscalar(x) else x)
    if like is not None:
        table = align_columns(argument, table, like.table)
    if covariates is None:
        return Dataset(Observations(table.values, None, bounds), table.names)

    design = read_covariates(covariates, like)
    if like and table.names and table.names == like.covariate_names != like.names:
        raise ValueError(f"points is {table.names[0]!r}, which was the covariate; swap the two.")
    if len(design.values) != len(table.values):
        raise ValueError(
            f"covariates has {len(design.values)} rows, but {argument} has {len(table.values)}."
        )
    return Dataset(Observations(table.values, design.values, bounds), table.names, design.names)


def read_covariates(covariates: Any, like: Dataset | None = None) -> Table:
    """The covariates as a matrix, even if there is only one."""
    if not is_concrete(covariates):
        return Table(jnp.asarray(covariates, float).reshape(len(covariates), -1), None)
    design = read_table("covariates", covariates)
    if like is not None and like.observations.covariates is not None:
        fitted = like.covariate_table
        single = fitted.values.shape[1] == 1
        fitted = fitted._replace(values=fitted.values[:, 0]) if single else fitted
        design = align_columns("covariates", design, fitted)
    return design._replace(values=design.values.reshape(len(design.values), -1))


def _read_bounds(x: Censored) -> tuple[Censored, tuple[str, ...] | None]:
    lower, upper = (read_table(name, end, allow_infinite=True) for name, end in x._asdict().items())
    if lower.values.ndim != 1 or lower.values.shape != upper.values.shape:
        raise ValueError(
            "Censored takes two vectors of one length, got the shapes "
            f"{lower.values.shape} and {upper.values.shape}."
        )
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
