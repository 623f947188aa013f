"""Simulated values from four normals, and perhaps a rare fifth."""

import numpy as np

MEANS, SCALES = np.array([-3, 0, 2.5, 6, 14]), np.array([1, 0.5, 0.7, 1.5, 0.3])


def _shares(rare: float) -> np.ndarray:
    return np.array([0.4, 0.3, 0.2, 0.1 - rare, rare])


def normals(m: int, rare: float = 0.0, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    group = rng.choice(5, m, p=_shares(rare))
    return rng.normal(MEANS[group], SCALES[group])
