"""The resolution that a column's ties imply, whether or not they lie on a grid.

Under a resolution δ, a value that c rows hold has a density in proportion to c/δ as a cluster of
its own. That beats the smooth density once δ is less than the value's width: the distance that c
other rows span beside it. So each value needs the δ at which such a cluster gains only a few nats.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from numpyro_crm.mixture.data.units import spacings

_NATS = 3.0
# So few distinct values are point masses, unless they lie on a grid.
_HANDFUL = 6
# The share of the rows whose ties may go unresolved. A sparse tail would else blur the whole
# column.
_UNRESOLVED = 0.02
# A spacing that is so many times the usual one near it parts two groups.
_TRUE_GAP, _NEIGHBOURS = 20.0, 4
# A step that was found by other means stands, unless the ties need this many times as much.
_SLACK = 2.0
_THINNING, _MOST_CELL = 2.5, 1.5
# A value is at an end if the rows beyond it are under this share of its own.
_BEYOND = 0.1


class Ties(NamedTuple):
    """A column's distinct values."""

    values: np.ndarray
    counts: np.ndarray
    first: np.ndarray
    """The place of each in the sorted column."""


def ties_of(ordered: np.ndarray) -> Ties:
    """Of one sorted column, whose missing values come last."""
    ordered = ordered[~np.isnan(ordered)]
    first = np.flatnonzero(np.r_[True, spacings(ordered) > 0][: len(ordered)])
    return Ties(ordered[first], np.diff(first, append=len(ordered)), first)


def resolution_of(ordered: np.ndarray, steps: np.ndarray) -> float:
    """The least that resolves nearly all the ties; 0 if each row's own step does."""
    ties = ties_of(ordered)
    if not _HANDFUL < len(ties.values) < ties.counts.sum():
        return 0.0
    needed = _widths(ties) * np.exp(-_NATS / ties.counts)
    needed[needed < _SLACK * steps[ties.first]] = 0.0
    return float(np.quantile(np.repeat(needed, ties.counts), 1 - _UNRESOLVED, method="lower"))


def _widths(ties: Ties) -> np.ndarray:
    """On each value's denser side; 0 for an untied value, and for a true point mass.

    That is a pile at an end of the column, or at the edge of a gap. Across a gap a neighbour says
    nothing of a resolution, so a gap counts as a usual spacing.
    """
    counts, gaps = ties.counts, np.diff(ties.values)
    near = sliding_window_view(np.pad(gaps, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    usual = np.partition(near, _NEIGHBOURS, 1)[:, _NEIGHBOURS]
    is_gap = gaps > _TRUE_GAP * usual
    places = np.r_[0.0, np.cumsum(np.where(is_gap, usual, gaps))]
    up_to = np.cumsum(counts)
    below = up_to - counts

    def spans(rows: np.ndarray) -> np.ndarray:
        """To the left and to the right. Where there are too few rows it is infinite."""
        left = places - np.interp(below - rows, below, places, left=-np.inf)
        return np.stack([left, np.interp(up_to + rows, up_to, places, right=np.inf) - places])

    # Rows that thin out quickly are the flank of a narrow group, and say nothing of a heap.
    whole = spans(counts)
    widths = np.where(whole <= _THINNING * spans(counts / 2), whole, np.inf).min(0)
    # Near an end a side has too few rows, but may still be the denser one.
    beyond = np.stack([below, up_to[-1] - up_to])
    reach = np.stack([places, places[-1] - places])
    at_ends = np.where(
        (beyond > 0) & (beyond < counts), reach * counts / np.maximum(beyond, 1), np.inf
    )
    widths = np.where(widths < np.inf, np.minimum(widths, at_ends.min(0)), widths)
    # A value stands for all that is nearer to it than to its neighbours.
    # One far neighbour must not widen that.
    nearest = np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf])
    cells = np.minimum(np.gradient(ties.values), _MOST_CELL * nearest)
    widths = np.where(widths < np.inf, np.maximum(widths, cells), cells)
    is_inside = beyond.min(0) >= _BEYOND * counts
    is_inside &= (counts > 1) & ~(np.r_[False, is_gap] | np.r_[is_gap, False])
    return np.where(is_inside, widths, 0.0)
