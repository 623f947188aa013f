"""When draws can be trusted. ArviZ has R-hat too, but takes seconds to import."""

import numpy as np
from numpyro.diagnostics import split_gelman_rubin
from scipy.special import ndtri

WORST_RHAT = 1.05
LEAST_EFFECTIVE_DRAWS = 100
STANDARD_ERRORS = 2.5
"""By so many must a verdict clear its threshold."""


def rhat(draws: np.ndarray) -> np.ndarray:
    """Split, rank-normalised and folded (Vehtari et al., 2021), for (chain, draw, ...).

    It is 1 for constant draws.
    """
    return np.maximum(_bulk_rhat(draws), _bulk_rhat(np.abs(draws - np.median(draws, (0, 1)))))


def _bulk_rhat(draws: np.ndarray) -> np.ndarray:
    columns = draws.reshape(draws.shape[0] * draws.shape[1], -1).T
    scores = np.array([ndtri(mid_ranks(column) / len(column)) for column in columns])
    scores = scores.T.reshape(*draws.shape[:2], -1)
    with np.errstate(all="ignore"):
        found = split_gelman_rubin(scores)
    return np.where(
        np.ptp(scores, (0, 1)) > 0, np.nan_to_num(found, nan=np.inf, posinf=np.inf), 1.0
    )


def mid_ranks(values: np.ndarray) -> np.ndarray:
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[place]
