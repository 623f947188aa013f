"""A few weighted values, over which a smooth function has nearly its sum over many."""

import numpy as np

_LEAST_GAIN = 3
# A run of neighbours spans at most these shares of the values, and of their range.
_BY_RANK, _BY_VALUE = 1 / 32, 1 / 48
# A wider gap, against the median of those around it, may lie between two narrow clusters.
_WIDE_GAP, _AROUND = 12.0, 33
_NEAR_AN_END = np.array([1, 3, 7, 15])


def sketch(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The nodes and weights of Gauss's rule of two points, for each run of neighbours.

    It is `None` if they are not far fewer than the distinct values.
    """
    from scipy.ndimage import median_filter

    x, counts = np.unique(values.astype(float), return_counts=True)
    if len(x) < 2 * _LEAST_GAIN / _BY_RANK:
        return None
    gaps = np.diff(x)
    is_cut = gaps > _WIDE_GAP * median_filter(gaps, _AROUND)
    for place in (np.arange(len(x)) / len(x) / _BY_RANK, (x - x[0]) / np.ptp(x) / _BY_VALUE):
        is_cut |= np.diff(np.floor(place)) > 0
    # A kernel may be steep at an end of its support.
    is_cut[_NEAR_AN_END] = is_cut[~_NEAR_AN_END] = True
    run = np.append(0, is_cut.cumsum())
    sizes = np.bincount(run, counts)
    mean = np.bincount(run, counts * x) / sizes
    variance, third = (np.bincount(run, counts * (x - mean[run]) ** k) / sizes for k in (2, 3))
    # The nodes are the roots of the quadratic that is orthogonal to all lines.
    middle = third / np.maximum(2 * variance, 1e-300)
    reach = np.sqrt(middle**2 + variance)
    tilt = middle / np.maximum(reach, 1e-300)
    nodes = np.clip(np.r_[mean + middle - reach, mean + middle + reach], x[0], x[-1])
    weights = np.r_[sizes * (1 + tilt), sizes * (1 - tilt)] / 2
    return (nodes, weights) if _LEAST_GAIN * len(nodes) <= len(x) else None
