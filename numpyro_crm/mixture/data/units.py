"""Standard units, in which samplers work: each column's mean and standard deviation."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_crm._runtime.arrays import precision
from numpyro_crm._runtime.checks import array_module, is_concrete
from numpyro_crm.mixture.data.rows import Rows

# A value this many times the range of the middle 90% beyond that range does not set the units.
_GROSS = 10.0


class Units(NamedTuple):
    """The centre and the scale of each column of the data and of the covariates."""

    shift: Any = 0.0
    scale: Any = 1.0
    covariate_shift: Any = 0.0
    covariate_scale: Any = 1.0

    def to_standard(self, x: Any) -> Any:
        return (x - self.shift) / self.scale

    def from_standard(self, x: Any) -> Any:
        """Counts and levels are never rescaled, so integers stay as they are."""
        return x if x.dtype.kind in "iub" else x * self.scale + self.shift

    def standardize(self, rows: Rows) -> Rows:
        of_covariates = Units(self.covariate_shift, self.covariate_scale)
        x, bounds = jax.tree.map(self.to_standard, (rows.x, rows.bounds))
        return Rows(x, jax.tree.map(of_covariates.to_standard, rows.covariates), bounds)

    def log_jacobian(self, rows: Rows) -> Any:
        """What each row's log density gains in the data's units, from its exact values."""
        return -(rows.is_exact * array_module(self).log(self.scale)).reshape(rows.size, -1).sum(1)


def trimmed_moments(ordered: Any) -> tuple[Any, Any]:
    """The mean and standard deviation of each sorted column, without its gross outliers."""
    xp = array_module(ordered)
    # Missing values are sorted last, and lie in no range.
    count = (~xp.isnan(ordered)).sum(0)
    rank = xp.where(count >= 8, xp.maximum(count // 20, 1), 0)
    low, high = xp.take_along_axis(ordered, xp.stack([rank, count - 1 - rank]), 0)
    reach = xp.where(high - low > tie_tolerance(high), _GROSS * (high - low), np.inf)
    kept = (ordered >= low - reach) & (ordered <= high + reach)
    # From one of the values, so that a constant column has a standard deviation of exactly 0.
    offsets = ordered - low
    return low + xp.mean(offsets, 0, where=kept), xp.std(offsets, 0, where=kept)


def tie_tolerance(values: Any) -> Any:
    """Arithmetic on rounded values leaves their ties a few bits apart."""
    return 4 * np.finfo(values.dtype).eps * abs(values)


def check_precision(units: Units) -> None:
    """Sites in the data's units need the working precision to resolve the data's variation."""
    if not is_concrete(units):
        return
    offset = max(
        np.max(np.abs(units.shift) / units.scale),
        np.max(np.abs(units.covariate_shift) / units.covariate_scale),
    )
    extreme = np.max(np.abs(np.log(units.scale))) > math.log(precision().max) / 2.5
    if offset * precision().eps > 1e-3 or extreme:
        raise ValueError(
            f"float{precision().bits} cannot resolve data of mean {units.shift} and standard "
            f"deviation {units.scale}. Use model.fit, which standardises them in float64 first, or "
            "centre and scale them yourself."
        )
