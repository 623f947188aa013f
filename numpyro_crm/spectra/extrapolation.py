"""A rule for the mean number of new clusters that holds for every process.

An unseen atom with a share s of the mass is found by M more draws with probability 1 − (1 − s)^M.
Let u be the time of the m-th draw. The posterior mean over u of the number of unseen atoms that
emit just one draw by time bu is, up to a factor, the posterior mean of

    Σ m s b (1 + s (b − 1))^(−m−1)

over those atoms. So weights that make the first function of s from the second, at several b, give
the mean number found. Its relative error is at most that of the fit, whatever the process.
"""

import math
from functools import lru_cache

import numpy as np

_STRETCHES_PER_E_FOLD = 4


@lru_cache(32)
def extrapolation_rule(m: int, more: tuple[int, ...], eps: float) -> tuple[np.ndarray, np.ndarray]:
    """The values of log b, and their weights for each of `more`, for terms rounded by `eps`."""
    low, high = 0.1 / m, 20 * more[-1] / m
    count = math.ceil(_STRETCHES_PER_E_FOLD * math.log(high / low))
    excess = np.append(0.0, np.geomspace(low, high, count))
    shares = np.append(np.geomspace(1e-4 / more[-1], 0.2, 600), np.linspace(0.2, 1 - 1e-9, 100))
    s = shares[:, None]
    terms = m * s * (1 + excess) * np.exp(-(m + 1) * np.log1p(s * excess))

    def weights(draws: int) -> np.ndarray:
        relative = terms / -np.expm1(draws * np.log1p(-s))
        scale = relative.max(0)
        # Large weights of both signs would magnify the rounding of the terms.
        ridge = 100 * eps * np.eye(len(excess))
        target = np.append(np.ones(len(s)), np.zeros(len(excess)))
        return np.linalg.lstsq(np.vstack([relative / scale, ridge]), target)[0] / scale

    return np.log1p(excess), np.array([weights(draws) for draws in more])
