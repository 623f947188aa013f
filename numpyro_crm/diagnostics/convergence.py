"""R-hat for a fit's own warnings. ArviZ has it too, but takes seconds to import."""

import numpy as np
from numpyro.diagnostics import split_gelman_rubin
from scipy.special import ndtri


def rhat(draws: np.ndarray) -> np.ndarray:
    """Split and rank-normalised (Vehtari et al., 2021), for (chain, draw, ...); 1 if constant."""
    columns = draws.reshape(draws.shape[0] * draws.shape[1], -1).T
    scores = np.array([ndtri(_mid_ranks(column) / len(column)) for column in columns])
    scores = scores.T.reshape(*draws.shape[:2], -1)
    with np.errstate(all="ignore"):
        found = split_gelman_rubin(scores)
    return np.where(
        np.ptp(scores, (0, 1)) > 0, np.nan_to_num(found, nan=np.inf, posinf=np.inf), 1.0
    )


def _mid_ranks(values: np.ndarray) -> np.ndarray:
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[place]
