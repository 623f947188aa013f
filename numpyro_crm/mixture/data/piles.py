"""Recognises what normal components do not suit: piles of equal values, and row numbers."""

import numpy as np

from numpyro_crm._runtime.checks import warn
from numpyro_crm.mixture.data.reading import Dataset

# A pile has this share of the rows, and so many times the count of the values that it is held to.
_SHARE, _CLIPPED, _HEAPED = 0.05, 5.0, 2.0
_OF_COUNTS = {"log1p": "expm1", "log": "exp", "sqrt": "square"}


def warn_of_row_numbers(data: Dataset, counts: list[int]) -> None:
    """Of twenty or more whole numbers this dense, some would be equal if they were measurements."""
    size = data.rows.size
    for j in set(data.schema.x.measurements) - set(counts) if size >= 20 else ():
        column = data.ordered[:, j]
        if column[-1] - column[0] < 2 * size and (column % 1 == 0).all() and np.diff(column).all():
            warn(
                f"Column {data.schema.x[j].label!r} of x seems to number the rows: it has {size:,} "
                f"different whole numbers from {column[0]:.0f} to {column[-1]:.0f}. The fit will "
                "split the rows by it. Drop it, unless it is a measurement such as a time."
            )


def explain_piles(x: np.ndarray, step: float) -> str | None:
    """What the column has, and a remedy. `step` is the one that it was taken to be rounded to."""
    values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
    if len(values) < 3 or counts.max() < 5:
        return None
    return _transformed(values, counts) or _clipped(values, counts) or _heaped(values, counts, step)


def _transformed(values: np.ndarray, counts: np.ndarray) -> str | None:
    if counts.max() < _SHARE * counts.sum() or (values % 1 > 0).sum() < 3:
        return None
    for name, inverse in _OF_COUNTS.items():
        with np.errstate(all="ignore"):
            whole = getattr(np, inverse)(values)
            is_near = np.abs(whole - whole.round()) < 1e-6 * np.minimum(1 + whole, 1e4)
            # Values on a small scale all lie near one whole number.
            if is_near.all() and len(np.unique(whole.round())) > len(values) / 2:
                return (
                    f"is the {name} of whole numbers, and has a pile of {counts.max():,} values at "
                    f"{values[counts.argmax()]:.4g}. Fit the counts themselves, "
                    f"np.{inverse}(x).round(), with PoissonComponents or with "
                    "TableComponents(counts=...)."
                )
    return None


def _clipped(values: np.ndarray, counts: np.ndarray) -> str | None:
    for end, side in ((0, "below"), (-1, "above")):
        if counts[end] >= max(_SHARE * counts.sum(), _CLIPPED * counts[1:-1].max()):
            at = f"{values[end]:.6g}"
            bounds = (
                f"x, np.where(x == {at}, np.inf, x)"
                if end
                else f"np.where(x == {at}, -np.inf, x), x"
            )
            return (
                f"has a pile of {counts[end]:,} values at {at}, and none {side} it. If they were "
                f"clipped there, fit Censored({bounds}). If they are exact, leave those rows "
                "out and fit the rest."
            )
    return None


def _heaped(values: np.ndarray, counts: np.ndarray, step: float) -> str | None:
    if not step > 0:
        return None
    places = np.round(values / step)
    for multiple, offset in ((5, 5), (10, 0)):
        # Every other multiple of five tells fives from tens.
        own, beside = ((places - offset) % 10 == 0), np.isin((places - offset) % 10, (1, 9))
        found, expected = counts[own].sum(), counts[beside].sum() / 2
        is_heaped = found > _HEAPED * expected + 5 * found**0.5 > 0 and expected > 0
        if is_heaped and counts[own].max() < found / 2:
            share = counts[places % multiple == 0].sum() / counts.sum()
            return (
                f"has {share:.0%} of its values in piles at the multiples of {multiple * step:g}, "
                "as if some were rounded more coarsely than the rest. State the coarser step, "
                f"with rounding={multiple * step:g}."
            )
    return None
