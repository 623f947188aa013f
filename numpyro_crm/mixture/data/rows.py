"""The observations as numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_crm._runtime.checks import array_module

_FAR = 20


class Censored(NamedTuple):
    """Observations known only to lie in intervals. Pass it wherever the data `x` go.

    For a table, give two arrays or frames of one shape. A category or a count is the same in both,
    and a missing value is missing in both.

    Args:
        lower: The lower ends; `-inf` where an observation is left-censored.
        upper: The upper ends; `inf` where it is right-censored, and `lower` where it is exact.
    """

    lower: Any
    upper: Any


class Rows(NamedTuple):
    """Arrays with a row for each observation.

    In `x` a missing value is NaN, a level is its index, and a censored value is a point of its
    interval. One column is a vector.
    """

    x: Any
    covariates: Any = None
    bounds: Censored | None = None
    exposure: Any = None
    """For each value of `x`; 1 for those that are not counts."""
    log_prior_predictive: Any = None
    """In standard units, where it is costly and the same for every draw."""
    groups: Any = None
    """The index of each row's group. Rows with none are of the population."""

    @property
    def size(self) -> int:
        return len(self.x)

    @property
    def matrix(self) -> Any:
        return self.x if self.x.ndim == 2 else self.x[:, None]

    @property
    def is_exact(self) -> Any:
        """For each value of `x`, whether it is neither missing nor censored."""
        if self.bounds is not None:
            return self.bounds.lower == self.bounds.upper
        return ~array_module(self.x).isnan(self.x)

    @property
    def has_value(self) -> Any:
        """For each row, whether any of its values is not missing."""
        return ~array_module(self.x).isnan(self.matrix).all(1)

    @property
    def is_censored(self) -> Any:
        """For each value of `x`."""
        lower, upper = self.bounds or (self.x, self.x)
        return lower < upper

    @property
    def has_several_intervals(self) -> Any:
        """For each row."""
        return self.is_censored.reshape(self.size, -1).sum(1) > 1

    @property
    def ends(self) -> list[Any]:
        """The lower and the upper bounds as matrices. An exact value is both of its own."""
        return [end.reshape(self.matrix.shape) for end in self.bounds or (self.x, self.x)]

    def take(self, rows: Any) -> "Rows":
        return jax.tree.map(lambda column: array_module(column, rows).asarray(column)[rows], self)

    def select(self, columns: Sequence[int]) -> "Rows":
        return jax.tree.map(
            lambda x: pick(x, columns), Rows(self.x, None, self.bounds, self.exposure)
        )

    def among(self, columns: Sequence[int], width: int) -> "Rows":
        """As these columns of wider rows, whose others are missing."""

        def widened(values: Any, others: float) -> np.ndarray:
            wide = np.full((self.size, width), others)
            wide[:, list(columns)] = values.reshape(self.size, -1)
            return wide if width > 1 else wide[:, 0]

        exposure = None if self.exposure is None else widened(self.exposure, 1.0)
        bounds = self.bounds and Censored(*(widened(end, np.nan) for end in self.bounds))
        return self._replace(x=widened(self.x, np.nan), bounds=bounds, exposure=exposure)


def inner_points(bounds: Censored) -> Any:
    """The middle of each interval, or its finite end, or else 0.

    An end far beyond all that its column is known to reach, such as 999999, counts as open.
    """
    xp, (lower, upper) = array_module(bounds), bounds
    top = xp.where(xp.isfinite(lower), lower, -np.inf).max(0, initial=-np.inf)
    bottom = xp.where(xp.isfinite(upper), upper, np.inf).min(0, initial=np.inf)
    far = _FAR * xp.maximum(xp.abs(top), xp.abs(bottom))
    is_closed = xp.isfinite(lower) & xp.isfinite(upper)
    upper = xp.where(is_closed & (upper > far), np.inf, upper)
    lower = xp.where(is_closed & (lower < -far), -np.inf, lower)
    is_open = xp.isinf(lower) & xp.isinf(upper) & (lower < upper)
    lower, upper = (xp.where(is_open, 0.0, end) for end in bounds)
    return (xp.where(xp.isinf(lower), upper, lower) + xp.where(xp.isinf(upper), lower, upper)) / 2


def pick(values: Any, columns: Sequence[int]) -> Any:
    """Along the last axis, which goes if there is only one column."""
    return values[..., columns[0] if len(columns) == 1 else np.array(columns)]
