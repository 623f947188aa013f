"""The observations: as the user gave them, in float64, and as JAX sees them, standardised."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_crm.mixture.tables import Table, align_columns, read_table
from numpyro_crm.numerics.checks import is_concrete


class Censored(NamedTuple):
    """Observations known only to lie in intervals. Pass it wherever the data `x` go.

    Args:
        lower: The lower ends; `-inf` where an observation is left-censored.
        upper: The upper ends; `inf` where it is right-censored, and `lower` where it is exact.
    """

    lower: Any
    upper: Any


class Observations(NamedTuple):
    """Arrays with a row for each observation. Under censoring, `x` is a point of each interval."""

    x: Any
    covariates: Any = None
    bounds: Censored | None = None

    @property
    def size(self) -> int:
        return len(self.x)

    def take(self, rows: Any) -> "Observations":
        return jax.tree.map(lambda column: jnp.asarray(column)[rows], self)


class Units(NamedTuple):
    """The centre and the spread of each column of the data and of the covariates."""

    shift: Any = 0.0
    scale: Any = 1.0
    covariate_shift: Any = 0.0
    covariate_scale: Any = 1.0

    def standardize(self, data: Observations) -> Observations:
        x, bounds = jax.tree.map(lambda x: (x - self.shift) / self.scale, (data.x, data.bounds))
        if data.covariates is None:
            return Observations(x, None, bounds)
        return Observations(
            x, (data.covariates - self.covariate_shift) / self.covariate_scale, bounds
        )

    def log_jacobian(self, data: Observations) -> Any:
        """What a log density gains in the data's units. An interval's probability gains nothing."""
        xp = np if is_concrete(self) else jnp
        change = -xp.sum(xp.log(self.scale))
        return change if data.bounds is None else change * (data.bounds.lower == data.bounds.upper)


class Dataset(NamedTuple):
    """Checked observations in the data's units, with their columns' names."""

    observations: Observations
    names: tuple[str, ...] | None = None
    covariate_names: tuple[str, ...] | None = None

    @property
    def table(self) -> Table:
        return Table(self.observations.x, self.names)

    @property
    def covariate_table(self) -> Table:
        return Table(self.observations.covariates, self.covariate_names)

    def summary(self) -> Units:
        moments = []
        for column in (self.observations.x, self.observations.covariates):
            if column is not None:
                # From one of the values, so that a constant column has a spread of exactly 0.
                moments += [column.mean(0), (column - column[0]).std(0)]
        return Units(*moments)


def read_dataset(x: Any, covariates: Any = None, like: Dataset | None = None) -> Dataset:
    """Check the data, or new points that must be laid out `like` the data."""
    if not is_concrete(x, covariates):
        return _traced(x, covariates)
    argument = "x" if like is None else "points"
    bounds = None
    if isinstance(x, Censored):
        bounds, names = _read_bounds(x)
        table = Table(_inner_points(bounds, np), names)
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


def _inner_points(bounds: Censored, xp: Any) -> Any:
    lower = xp.where(xp.isinf(bounds.lower), bounds.upper, bounds.lower)
    return (lower + xp.where(xp.isinf(bounds.upper), bounds.lower, bounds.upper)) / 2


def _traced(x: Any, covariates: Any) -> Dataset:
    bounds = Censored(*map(jnp.asarray, x)) if isinstance(x, Censored) else None
    values = jnp.asarray(x, float) if bounds is None else _inner_points(bounds, jnp)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    design = None if covariates is None else read_covariates(covariates).values
    return Dataset(Observations(values, design, bounds))
