"""The observations: as the user gave them, in float64, and as JAX sees them, standardised."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_crm.mixture.data.tables import Table
from numpyro_crm.numerics.checks import array_module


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

    def to_standard(self, x: Any) -> Any:
        return (x - self.shift) / self.scale

    def from_standard(self, x: Any) -> Any:
        return x * self.scale + self.shift

    def standardize(self, data: Observations) -> Observations:
        of_covariates = Units(self.covariate_shift, self.covariate_scale)
        x, bounds = jax.tree.map(self.to_standard, (data.x, data.bounds))
        return Observations(x, jax.tree.map(of_covariates.to_standard, data.covariates), bounds)

    def log_jacobian(self, data: Observations) -> Any:
        """What a log density gains in the data's units. An interval's probability gains nothing."""
        xp = array_module(self)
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
