"""The observations: as the user gave them, in float64, and as JAX sees them, standardised."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_crm.mixture.data.tables import Levels, Table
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
    """Arrays with a row for each observation.

    In `x` a gap is NaN, a level is its index, and a censored value is a point of its interval.
    """

    x: Any
    covariates: Any = None
    bounds: Censored | None = None

    @property
    def size(self) -> int:
        return len(self.x)

    def take_on_host(self, rows: Any) -> "Observations":
        return jax.tree.map(lambda column: np.asarray(column)[rows], self)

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

    def log_jacobian(self, data: Observations, has_gaps: bool) -> Any:
        """What a log density gains in the data's units. A gap or an interval gains nothing."""
        xp = array_module(self, data.x if has_gaps else None)
        if has_gaps:
            return -(~xp.isnan(data.x) * xp.log(self.scale)).reshape(data.size, -1).sum(1)
        change = -xp.sum(xp.log(self.scale))
        return change if data.bounds is None else change * (data.bounds.lower == data.bounds.upper)


class Dataset(NamedTuple):
    """Checked observations in the data's units, with their columns' names."""

    observations: Observations
    names: tuple[str, ...] | None = None
    covariate_names: tuple[str, ...] | None = None
    levels: Levels | None = None
    """`None` if no column is a category."""
    source: Any = None
    """What the user passed as `x`."""
    declared: Sequence[int] = ()
    """The columns whose type there is a category or a boolean."""

    @property
    def table(self) -> Table:
        return Table(self.observations.x, self.names, self.levels)

    @property
    def categories(self) -> list[int]:
        return [j for j, levels in enumerate(self.levels or ()) if levels is not None]

    @property
    def measurements(self) -> list[int]:
        """The columns that are not categories."""
        return [j for j in range(self.table.width) if j not in self.categories]

    def select(self, columns: Sequence[int]) -> "Dataset":
        """Some columns of a table. They are named by their place in it, if by nothing else."""
        names = tuple(self.names[j] if self.names else str(j) for j in columns)
        levels = self.levels and tuple(self.levels[j] for j in columns)
        return Dataset(Observations(pick(self.observations.x, columns)), names, None, levels)

    @property
    def covariate_table(self) -> Table:
        return Table(self.observations.covariates, self.covariate_names)


def pick(values: Any, columns: Sequence[int]) -> Any:
    """Along the last axis, which goes if there is only one column."""
    return values[..., columns[0] if len(columns) == 1 else np.array(columns)]
