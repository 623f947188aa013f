"""Standard units, in which samplers work: each column's mean and standard deviation."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_crm._runtime.arrays import precision
from numpyro_crm._runtime.checks import array_module, is_concrete
from numpyro_crm._runtime.products import matmul
from numpyro_crm.mixture.data.rows import Rows, inner_points

# A value this many times the range of the middle 90% beyond that range does not set the units.
_GROSS = 10.0
# Nor does one this many times the bulk's range beyond it, even among many like it.
_REMOTE = 1000.0
_LEAST_DISTINCT = 4


class Units(NamedTuple):
    """The centre and the scale of each column of the data and of the covariates."""

    shift: Any = 0.0
    scale: Any = 1.0
    covariate_shift: Any = 0.0
    covariate_scale: Any = 1.0
    whitening: Any = None
    """An upper triangular matrix that makes the centred and scaled covariates uncorrelated."""
    is_log: Any = None
    """For each column, whether it is its log that is centred and scaled; `None` if for none."""

    def to_standard(self, x: Any) -> Any:
        """In a logged column, a value at or below 0 goes to −inf."""
        if self.is_log is not None:
            xp = array_module(self, x)
            logs = xp.where(x <= 0, -np.inf, xp.log(xp.where(x <= 0, 1.0, x)))
            x = xp.where(self.is_log, logs, x)
        return (x - self.shift) / self.scale

    def from_standard(self, x: Any) -> Any:
        """Counts and levels are never rescaled, so integers stay as they are."""
        x = x if x.dtype.kind in "iub" else x * self.scale + self.shift
        if self.is_log is None:
            return x
        xp, most = array_module(self, x), math.log(np.finfo(x.dtype).max) - 1
        return xp.where(self.is_log, xp.exp(xp.clip(x, -most, most)), x)

    def log_slope(self, standard: Any) -> Any:
        """That of `to_standard`, at the values that it takes to these."""
        xp = array_module(self, standard)
        if self.is_log is None:
            return -array_module(self).log(self.scale)
        logs = xp.where(self.is_log & xp.isfinite(standard), standard * self.scale + self.shift, 0)
        return -xp.log(self.scale) - logs

    @property
    def linear(self) -> "Units":
        """For the components' arguments and sites, which are on the scale that is fitted."""
        return self._replace(is_log=None)

    def of_column(self, column: int) -> "Units":
        shift, scale, is_log = (x[column] if np.ndim(x) else x for x in (*self[:2], self.is_log))
        return Units(shift, scale, is_log=True if is_log else None)

    def standardize(self, rows: Rows) -> Rows:
        x, bounds = jax.tree.map(self.to_standard, (rows.x, rows.bounds))
        if bounds is not None and self.is_log is not None:
            # A point at an end is there because the other end is open, or as good as open.
            xp = array_module(x, bounds)
            is_at_end = xp.isfinite(x) & ((x == bounds.lower) | (x == bounds.upper))
            x = xp.where(is_at_end, x, inner_points(bounds))
        if (design := rows.covariates) is not None:
            design = (design - self.covariate_shift) / self.covariate_scale
            design = design if self.whitening is None else matmul(design, self.whitening)
        return Rows(x, design, bounds, rows.exposure, groups=rows.groups)

    def log_jacobian(self, rows: Rows) -> Any:
        """What each row's log density gains in the data's units, from its exact values."""
        return (rows.is_exact * self.log_slope(rows.x)).reshape(rows.size, -1).sum(1)


def trimmed_moments(ordered: Any) -> tuple[Any, Any]:
    """The mean and standard deviation of each sorted column, without its gross outliers.

    A column that varies only in its last bits is constant, and has a standard deviation of 0.
    """
    xp = array_module(ordered)
    # Missing values are sorted last, and lie in no range.
    values = xp.sort(xp.where(_near_the_bulk(ordered), ordered, np.nan), 0)
    count = (~xp.isnan(values)).sum(0)
    rank = xp.where(count >= 8, xp.maximum(count // 20, 1), 0)
    low, high = xp.take_along_axis(values, xp.stack([rank, count - 1 - rank]), 0)
    tolerance = relative_resolution(ordered) * abs(high)
    reach = xp.where(high - low > tolerance, _GROSS * (high - low), np.inf)
    kept = (values >= low - reach) & (values <= high + reach)
    mean, deviation = (f(values - low, 0, where=kept) for f in (xp.mean, xp.std))
    varies = (abs(values - low) > 2 * tolerance).any(0)
    return low + mean, xp.where(varies, deviation, 0.0)


def covariate_units(mean: Any, root: Any, resolution: Any) -> tuple[Any, Any, Any]:
    """Their centre, scale and whitening, from a matrix whose `root.T @ root` is their covariance.

    It is Gram and Schmidt's process. A covariate that follows from those before it, to within its
    `resolution`, leaves a column of zeros and so keeps its prior.
    """
    xp, index = array_module(mean, root), np.arange(len(mean))
    scale = xp.sqrt((root**2).sum(0))
    scale = xp.where(scale > resolution * abs(mean), scale, 0.0)
    unit = xp.where(scale > 0, scale, 1.0)
    noise = 2 * resolution * (abs(mean) / unit + 1)
    # Each step acts alike on the columns of the root, and on those of the identity below it.
    both = xp.vstack([root / unit, np.eye(len(index))])
    for j in index:
        own, mixing = both[: len(root), j], both[len(root) :, j]
        length = xp.sqrt((own**2).sum())
        is_new = length > (abs(mixing) * noise).sum()
        length = xp.where(is_new, length, 1.0)
        overlaps = matmul(own, both[: len(root)]) / length**2 * (is_new & (index > j))
        both = (both - both[:, j, None] * overlaps) / xp.where(index == j, length, 1.0)
    return mean, scale, both[len(root) :]


def _near_the_bulk(ordered: Any) -> Any:
    """Whether a value lies within reach of the shortest range that has most of the distinct ones.

    So a code for "unknown" counts once, however many rows have it.
    """
    xp, size = array_module(ordered), len(ordered)
    is_new = xp.concatenate([xp.ones_like(ordered[:1], bool), spacings(ordered) > 0])
    distinct = xp.sort(xp.where(is_new, ordered, np.nan), 0)
    count, places = is_new.sum(0), np.arange(size).reshape(-1, *[1] * (ordered.ndim - 1))
    ends = xp.take_along_axis(distinct, xp.minimum(places + count // 2, size - 1), 0)
    widths = xp.where(places + count // 2 < count, ends - distinct, np.inf)
    first = xp.asarray(widths.argmin(0))[None]
    low, high = (xp.take_along_axis(x, first, 0)[0] for x in (distinct, ends))
    reach = xp.where(count >= _LEAST_DISTINCT, _REMOTE * (high - low), np.inf)
    return (ordered >= low - reach) & (ordered <= high + reach)


def relative_resolution(values: Any) -> Any:
    """For each column: how far apart arithmetic leaves values that should be equal.

    Fractions that all fit in 32 bits were computed in them, whatever their type is now.
    """
    xp = array_module(values)
    with np.errstate(over="ignore", invalid="ignore"):
        is_single = ~(abs(values - values.astype(np.float32)) > 0).any(0) & (values % 1 > 0).any(0)
    return xp.where(is_single, 2 * np.finfo(np.float32).eps, 4 * np.finfo(values.dtype).eps)


def spacings(ordered: Any) -> Any:
    """Between the neighbours in each sorted column: 0 for a tie, and NaN past the last value."""
    gaps = array_module(ordered).diff(ordered, axis=0)
    return gaps * (gaps > relative_resolution(ordered) * abs(ordered[1:]))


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
