"""What the data say of their own scales: their centre and spread, and how finely they are recorded.

It all works in NumPy and, for traced data, in JAX.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from numpyro_crm.mixture.data.observations import Dataset, Observations, Units
from numpyro_crm.numerics.checks import array_module, in_range
from numpyro_crm.numerics.products import matmul

# A value this many times the range of the middle 90% beyond that range does not set the units.
_GROSS = 10.0
# In standard deviations: the limits of the step that stands in for a column without ties.
_FINEST, _COARSEST = 1e-6, 1e-3
# In variances: a direction with less than the first is flat, and is given the second.
_FLAT, _FLAT_BLUR = 1e-9, 1e-4


class Grain(NamedTuple):
    """How finely the data are recorded."""

    rounding: Any
    """Each column's step, in the data's units; 0 for none."""
    blur: Any
    """The covariance of a row's unknown true value about the recorded one, in standard units; for
    components with independent columns, its diagonal.
    """


def summarise(data: Observations) -> Units:
    """The mean and standard deviation of each column, without its gross outliers."""
    columns = [column for column in (data.x, data.covariates) if column is not None]
    return Units(*(moment for column in columns for moment in _trimmed_moments(column)))


def _trimmed_moments(values: Any) -> tuple[Any, Any]:
    xp = array_module(values)
    # Gaps are sorted last, and lie in no range.
    ordered, count = xp.sort(values, 0), (~xp.isnan(values)).sum(0)
    rank = xp.where(count >= 8, xp.maximum(count // 20, 1), 0)
    low, high = xp.take_along_axis(ordered, xp.stack([rank, count - 1 - rank]), 0)
    reach = xp.where(high - low > _noise(high), _GROSS * (high - low), np.inf)
    kept = (values >= low - reach) & (values <= high + reach)
    # From one of the values, so that a constant column has a spread of exactly 0.
    offsets = values - low
    return low + xp.mean(offsets, 0, where=kept), xp.std(offsets, 0, where=kept)


def _noise(values: Any) -> Any:
    """Arithmetic on rounded values leaves their ties a few bits apart."""
    return 4 * np.finfo(values.dtype).eps * abs(values)


def check_rounding(rounding: Any) -> Any:
    """`"auto"`, a dict of steps by column, or an array of steps."""
    if isinstance(rounding, str) and rounding == "auto":
        return rounding
    if isinstance(rounding, str) or rounding is True:
        raise ValueError(f'rounding must be "auto", a step, or None, got {rounding!r}.')
    is_by_name = hasattr(rounding, "iloc") and all(isinstance(x, str) for x in rounding.index)
    if is_by_name or isinstance(rounding, Mapping):
        steps = {name: check_rounding(step) for name, step in rounding.items()}
        return {name: float(step) for name, step in steps.items() if not isinstance(step, str)}
    is_off = rounding is None or rounding is False
    return np.asarray(in_range("rounding", 0.0 if is_off else rounding, 0.0, include_low=True))


def find_grain(data: Dataset, units: Units, rounding: Any, *, floor: bool, matrix: bool) -> Grain:
    """With a learned scale, ties and collinear columns would have an unbounded likelihood. So with
    a `floor`, even data that are not rounded get a blur, too small to matter otherwise.
    """
    x, _, bounds = data.observations
    xp = array_module(data.observations, units)
    values = x if bounds is None else xp.where(bounds.lower == bounds.upper, x, np.nan)
    gap, has_ties = _small_gap(values) if floor else (np.zeros(x.shape[1:]), False)
    steps = stated_steps(rounding, data, xp.where(has_ties, gap, 0.0))
    least = xp.clip(gap / units.scale, _FINEST, _COARSEST) if floor else 0.0
    blur = xp.where(steps > 0, steps / units.scale, least) ** 2 / 12
    numbers = np.array(data.measurements)
    blur = blur[numbers] if data.levels else blur
    if not matrix:
        return Grain(steps, blur)
    flat = _flat_directions(units.to_standard(x)[:, numbers]) if floor else 0.0
    return Grain(steps, xp.diag(blur) + _FLAT_BLUR * flat)


def _flat_directions(x: Any) -> Any:
    """The projection onto those in which the rows without gaps do not vary."""
    xp = array_module(x)
    complete = ~xp.isnan(x).any(1, keepdims=True)
    count = xp.maximum(complete.sum(), 1)
    offsets = xp.where(complete, x - xp.where(complete, x, 0.0).sum(0) / count, 0.0)
    variances, axes = xp.linalg.eigh(matmul(offsets.T, offsets) / count)
    flat = (variances < max(_FLAT, 10 * np.finfo(offsets.dtype).eps)) & (count > x.shape[1] + 1)
    return matmul(axes * flat, axes.T)


def _small_gap(values: Any) -> tuple[Any, Any]:
    """Each column's lower quartile of the gaps between distinct values, and whether it has ties.

    On a grid that is the step, and a few values that are recorded more finely do not change it.
    """
    xp = array_module(values)
    if len(values) < 2:
        return np.zeros(values.shape[1:]), False
    values = xp.sort(values, 0)
    gaps, noise = xp.diff(values, axis=0), _noise(values[1:])
    apart = gaps > noise
    rank = (xp.maximum(apart.sum(0), 1) - 1) // 4
    ordered = xp.sort(xp.where(apart, gaps, np.inf), 0)
    gap = xp.take_along_axis(ordered, xp.asarray(rank)[None], 0)[0]
    return xp.where(gap < np.inf, gap, 0.0), (gaps <= noise).any(0)


def stated_steps(rounding: Any, data: Dataset, found: Any) -> Any:
    """Each column's step: the user's, or else the one `found`. A category has none."""
    steps = _steps(rounding, data, found)
    return steps * np.array([each is None for each in data.levels]) if data.levels else steps


def _steps(rounding: Any, data: Dataset, found: Any) -> Any:
    if isinstance(rounding, str):
        return found
    shape = np.shape(found)
    if isinstance(rounding, Mapping):
        names = data.names or ()
        if unknown := [name for name in rounding if name not in names]:
            raise ValueError(f"rounding names the column {unknown[0]!r}, but x has {data.names}.")
        stated = np.reshape([rounding.get(name, -1.0) for name in names] or -np.ones(shape), shape)
        return np.where(stated < 0, found, stated)
    if rounding.size > 1 and rounding.shape != shape:
        raise ValueError(
            f"rounding must be one step, or one for each of {np.size(found)} column(s), got "
            f"{rounding.size}."
        )
    return np.broadcast_to(rounding.reshape(()) if rounding.size == 1 else rounding, shape)
