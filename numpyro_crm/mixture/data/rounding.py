"""How finely the data are recorded. It all works in NumPy and, for traced data, in JAX."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from numpyro_crm._runtime.checks import array_module, in_range, is_concrete
from numpyro_crm._runtime.host import on_host, shaped
from numpyro_crm._runtime.products import matmul
from numpyro_crm.mixture.data.containers import is_a
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.schema import Header
from numpyro_crm.mixture.data.ties import resolution_of
from numpyro_crm.mixture.data.units import spacings

# In standard deviations: the limits of the step that stands in for a column with no grid.
_FINEST, _COARSEST = 1e-9, 1e-3
# In variances: a direction with less than the first is flat, and is given the second.
_FLAT, _FLAT_VARIANCE = 1e-12, 1e-4


def check_rounding(rounding: Any) -> Any:
    """`"auto"`, a dict of steps by column, or an array of steps."""
    if isinstance(rounding, str) and rounding == "auto":
        return rounding
    if isinstance(rounding, str) or rounding is True:
        raise ValueError(f'rounding must be "auto", a step, or None, got {rounding!r}.')
    is_series = is_a(rounding, "pandas", "Series")
    if isinstance(rounding, Mapping) or (is_series and Header.of(rounding.index).names):
        steps = {name: check_rounding(step) for name, step in rounding.items()}
        return {name: float(step) for name, step in steps.items() if not isinstance(step, str)}
    is_off = rounding is None or rounding is False
    return np.asarray(in_range("rounding", 0.0 if is_off else rounding, 0.0, include_low=True))


def stated_steps(rounding: Any, header: Header) -> np.ndarray:
    """The user's step for each column, or NaN where it is to be found."""
    if isinstance(rounding, str | Mapping):
        steps = {} if isinstance(rounding, str) else rounding
        if unknown := [name for name in steps if name not in header.labels]:
            raise ValueError(
                f"rounding names the column {unknown[0]!r}, but x has {header.labels}."
            )
        return np.reshape([steps.get(label, np.nan) for label in header.labels], header.shape)
    if rounding.size > 1 and rounding.shape != header.shape:
        raise ValueError(
            f"rounding must be one step, or one for each of {len(header)} column(s), got "
            f"{rounding.size}."
        )
    return np.broadcast_to(rounding.reshape(()) if rounding.size == 1 else rounding, header.shape)


def find_rounding(
    data: Dataset, stated: Any, by_ties: Any, *, floor: bool, matrix: bool
) -> tuple[Any, Any]:
    """Each column's step, and the rounding variance.

    With a learned scale, ties and collinear columns would have an unbounded likelihood. So with a
    `floor`, a column that has ties and no step takes its least spacing for one.
    """
    rows, scale, xp = data.rows, data.schema.units.scale, array_module(data.rows, data.schema.units)
    found = least = np.zeros(rows.x.shape[1:])
    if floor and rows.size > 1:
        exact = exact_in_order(data)
        gaps = spacings(exact)
        smallest = xp.where(gaps > 0, gaps, np.inf).min(0)
        least = xp.clip(xp.where((gaps == 0).any(0), smallest / scale, 0.0), _FINEST, _COARSEST)
        found = grid_steps(exact)
        found = xp.maximum(found, by_ties * resolutions(exact, found))
    steps = xp.where(array_module(stated).isnan(stated), found, stated)
    variance = xp.where(steps > 0, steps / scale, least) ** 2 / 12
    if not matrix:
        return steps, variance
    flat = _flat_directions(data.standard.x) if floor else 0.0
    return steps, xp.diag(variance) + _FLAT_VARIANCE * flat


def exact_in_order(data: Dataset) -> Any:
    """Each column's exact values, sorted, with NaN after them."""
    rows, xp = data.rows, array_module(data.rows)
    return xp.sort(xp.where(rows.is_exact, rows.x, np.nan), 0) if rows.bounds else data.ordered


def grid_steps(ordered: Any) -> Any:
    """For each sorted column, the step of its grid; 0 if it has none, or no ties."""
    xp, gaps = array_module(ordered), spacings(ordered)
    positive = xp.sort(xp.where(gaps > 0, gaps, np.inf), 0)
    steps = _grid_step(positive, is_whole=~(ordered % 1 > 0).any(0))
    return xp.where((gaps == 0).any(0), steps, 0.0)


def resolutions(ordered: Any, steps: Any) -> Any:
    """For each sorted column, the `resolution_of` its ties, beyond these steps of its values."""

    def each(ordered: np.ndarray, steps: np.ndarray) -> np.ndarray:
        pairs = (x.reshape(len(ordered), -1).T for x in np.broadcast_arrays(ordered, steps))
        return np.reshape(list(map(resolution_of, *pairs)), ordered.shape[1:])

    if is_concrete(ordered, steps):
        return each(ordered, steps)
    return on_host(each, shaped(*ordered.shape[1:]), ordered, steps)


def _flat_directions(x: Any) -> Any:
    """The projection onto those in which the complete rows do not vary."""
    xp = array_module(x)
    complete = ~xp.isnan(x).any(1, keepdims=True)
    count = xp.maximum(complete.sum(), 1)
    offsets = xp.where(complete, x - xp.where(complete, x, 0.0).sum(0) / count, 0.0)
    variances, axes = xp.linalg.eigh(matmul(offsets.T, offsets) / count)
    flat = (variances < max(_FLAT, 10 * np.finfo(offsets.dtype).eps)) & (count > x.shape[1] + 1)
    return matmul(axes * flat, axes.T)


def _grid_step(gaps: Any, is_whole: Any) -> Any:
    """From each column's sorted positive spacings, with infinity after them; 0 if it has no grid.

    The lower quartile of the spacings is the step if most of the short ones are near its multiples,
    which a few values recorded more finely do not change. On a grid that is seldom filled, the
    least spacing is the step if many are all exact multiples of it.
    """
    xp = array_module(gaps)
    is_gap = gaps < np.inf
    gaps, count = xp.where(is_gap, gaps, 1.0), is_gap.sum(0)
    quartile = xp.take_along_axis(gaps, xp.asarray((xp.maximum(count, 1) - 1) // 4)[None], 0)[0]
    ratios = gaps / quartile
    nearest = xp.maximum(xp.round(ratios), 1)
    is_short = is_gap & (ratios < 3.5)
    is_on = is_short & (abs(ratios - nearest) < 0.15)
    is_evident = ((is_on & (nearest == 1)).sum(0) >= 3) | (is_whole & (quartile == 1) & (count > 0))
    is_filled = is_evident & (is_on.sum(0) >= 0.75 * is_short.sum(0))
    ratios = gaps / gaps[0]
    is_sparse = (count >= 8) & ((abs(ratios - xp.round(ratios)) < 1e-3) | ~is_gap).all(0)
    return xp.where(is_filled, quartile, xp.where(is_sparse, gaps[0], 0.0))
