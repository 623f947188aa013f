"""The nonparametric estimate of a distribution function from censored values."""

import numpy as np

_MOST_STEPS, _TOLERANCE = 5000, 1e-8


def empirical_cdf(lower: np.ndarray, upper: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """The estimate's name, and the corners of its curve up to the last finite bound."""
    if ((lower == upper) | np.isposinf(upper)).all():
        from scipy import stats

        is_known = np.isfinite(lower)
        data = stats.CensoredData.right_censored(lower[is_known], np.isposinf(upper[is_known]))
        cdf = stats.ecdf(data).cdf
        name, left, right, heights = "Kaplan–Meier", cdf.quantiles, cdf.quantiles, cdf.probabilities
    else:
        name, (left, right, masses) = "Turnbull", turnbull(lower, upper)
        heights = masses.cumsum()
    x = np.column_stack([left, right]).ravel()
    y = np.column_stack([np.append(0.0, heights[:-1]), heights]).ravel()
    return name, x[np.isfinite(x)], y[np.isfinite(x)]


def turnbull(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends of the intervals that can have mass, and their masses, by Turnbull's (1976) EM.

    SciPy has no estimate for values that are censored on the left or in an interval.
    """
    # An interval is open on the left, so at a tie: exact lower ends, upper ends, open lower ends.
    ends = np.concatenate([lower, upper])
    kinds = np.concatenate([np.where(lower == upper, 0, 2), np.ones(len(upper))])
    order = np.lexsort([kinds, ends])
    is_upper = kinds[order] == 1
    innermost = np.flatnonzero(~is_upper[:-1] & is_upper[1:])
    first, stop = np.searchsorted(innermost, np.argsort(order)).reshape(2, -1)
    size = len(innermost)
    masses = np.full(size, 1 / size)
    for _ in range(_MOST_STEPS):
        totals = np.append(0.0, masses.cumsum())
        shares = 1 / (totals[stop] - totals[first]) / len(lower)
        gains = np.bincount(first, shares, size + 1) - np.bincount(stop, shares, size + 1)
        before, masses = masses, masses * gains.cumsum()[:size]
        if np.abs(masses - before).max() < _TOLERANCE:
            break
    return ends[order][innermost], ends[order][innermost + 1], masses
