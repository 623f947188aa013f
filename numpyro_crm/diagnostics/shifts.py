"""How far a posterior mean at the largest n may still be from its limit.

Means, errors and results are all in posterior standard deviations.
"""

from typing import NamedTuple

import numpy as np

from numpyro_crm.diagnostics.convergence import STANDARD_ERRORS

# The error of n atoms has a term in 1/n, and one in n^(−(1−σ)/σ). This is its rate at σ = 0.8.
_SLOW_RATE = 0.25
_RATES = np.geomspace(0.01, 4, 131)


class Remaining(NamedTuple):
    """An estimate of the size of the error, and the range that Monte Carlo error leaves for it."""

    estimate: float
    low: float
    high: float


def measured(shift: float, error: float) -> Remaining:
    """From the shift to the infinite model."""
    size, margin = abs(shift), STANDARD_ERRORS * error
    return Remaining(size, max(size - margin, 0.0), size + margin)


def extrapolated(sizes: np.ndarray, means: np.ndarray, errors: np.ndarray) -> Remaining:
    """From three sizes: the more cautious of two ways to continue their steps."""
    sizes, errors = sizes / sizes[-1], np.maximum(errors, 1e-6)
    gaps = np.abs(means - means[:, None]) / np.hypot(errors, errors[:, None])
    drifts = bool(gaps.max() > STANDARD_ERRORS)
    one, two = _one_power(sizes, means, errors, drifts), _two_powers(sizes, means, errors, drifts)
    return Remaining(*map(float, np.maximum(one, two)))


def moves_steadily(means: np.ndarray, errors: np.ndarray) -> bool:
    """Whether every step goes the same way, by more than its Monte Carlo error explains."""
    steps, margins = np.diff(means), STANDARD_ERRORS * np.hypot(errors[1:], errors[:-1])
    return bool((steps > margins).all() or (steps < -margins).all())


def _one_power(sizes: np.ndarray, means: np.ndarray, errors: np.ndarray, drifts: bool) -> Remaining:
    """Fit limit + c·n^(−rate) at every plausible rate. It finds steps that do not shrink."""
    precisions = errors**-2
    shapes = sizes ** -_RATES[:, None]
    shapes -= np.average(shapes, 1, precisions)[:, None]
    centred = means - np.average(means, weights=precisions)
    information = shapes**2 @ precisions
    amplitudes = shapes @ (precisions * centred) / information
    misfits = (centred - amplitudes[:, None] * shapes) ** 2 @ precisions
    # A drift that can be seen must be seen to slow down. One lost in noise cannot be.
    if not drifts:
        misfits[_RATES < _SLOW_RATE] = np.inf
    slack = STANDARD_ERRORS**2 + misfits.min() - misfits
    margins = np.sqrt(np.maximum(slack, 0) / information)
    # The least rate stands for 0, at which the steps add up without bound.
    left = np.append(np.inf, np.abs(amplitudes[1:]))
    low, high = (left - margins)[slack >= 0].min(), (left + margins)[slack >= 0].max()
    return Remaining(left[misfits.argmin()], max(low, 0.0), high)


def _two_powers(
    sizes: np.ndarray, means: np.ndarray, errors: np.ndarray, drifts: bool
) -> Remaining:
    """Solve for a fast term and a slow one. It finds steps that are small because those cancel."""
    terms = sizes[:, None] ** -np.array([0.0, 1.0, _SLOW_RATE])
    weights = np.linalg.inv(terms)[1:].sum(0)
    found = measured(weights @ means, float(np.linalg.norm(weights * errors)))
    if drifts:
        return found
    # Without a sign of either term, it is enough that the draws could have shown one.
    return found._replace(high=max(found.estimate, (found.high - found.estimate) / STANDARD_ERRORS))
