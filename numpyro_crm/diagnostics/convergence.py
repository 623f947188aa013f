"""R-hat and effective sizes, as Vehtari and others (2021) define them and as ArviZ computes them.

ArviZ itself takes seconds to import, which every fit would have to wait for.
"""

import math

import numpy as np
from scipy.special import ndtri

WORST_RHAT = 1.05
LEAST_EFFECTIVE_DRAWS = 100
STANDARD_ERRORS = 2.5
"""By so many must a verdict clear its threshold."""


def rhat(draws: np.ndarray) -> np.ndarray:
    """Split, rank-normalised and folded, for each entry of (chain, draw, ...).

    It is 1 for constant draws.
    """
    halves = split_chains(draws).reshape(2 * len(draws), draws.shape[1] // 2, -1)
    folded = np.abs(halves - np.median(halves, (0, 1)))
    return np.array([max(map(_rhat, pair)) for pair in zip(halves.T, folded.T, strict=True)])


def bulk_ess(draws: np.ndarray) -> float:
    """The effective size of (chain, draw) values, after rank normalisation."""
    return _ess(_normal_scores(split_chains(draws)))


def mean_ess(draws: np.ndarray) -> float:
    """The effective size that gives the Monte Carlo error of their mean."""
    return _ess(split_chains(draws).astype(float))


def split_chains(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def mid_ranks(values: np.ndarray) -> np.ndarray:
    """From 0 to the number of values."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[place]


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Blom's."""
    return ndtri((mid_ranks(values.ravel()) + 1 / 8) / (values.size + 1 / 4)).reshape(values.shape)


def _rhat(by_draw: np.ndarray) -> float:
    scores, length = _normal_scores(by_draw), len(by_draw)
    if not np.ptp(scores, axis=0).any():
        return math.inf if np.ptp(scores) else 1.0
    return math.sqrt(1 - 1 / length + scores.mean(0).var(ddof=1) / scores.var(0, ddof=1).mean())


def _ess(chains: np.ndarray) -> float:
    """By Geyer's initial monotone sequence of the sums of pairs of autocorrelations."""
    length, means = chains.shape[1], chains.mean(1)
    if not np.ptp(chains):
        return float(chains.size)
    power = np.abs(np.fft.rfft(chains - means[:, None], 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(0))[:length] / length
    within = covariances[0] * length / (length - 1)
    rho = 1 - (within - covariances) / (covariances[0] + means.var(ddof=1))
    rho[0] = 1.0
    pairs = rho[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2)
    sums = pairs.sum(1)
    last = int(np.argmax(np.append(sums[:-1] <= 0, True)))
    # The first pair that is left out still gives its even lag.
    rest = pairs[last, 0] if sums[last] >= 0 else max(pairs[last, 0], 0.0)
    time = -1 + 2 * np.minimum.accumulate(sums[:last]).sum() + rest
    return float(chains.size / max(time, 1 / math.log10(chains.size)))
