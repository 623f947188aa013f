"""How far a posterior mean at the largest n may still be from its limit.

Means, errors and results are all in posterior standard deviations. A `margin` is the number of
standard errors that noise alone reaches in none of a study's comparisons.

With no move seen, the error falls as n^(−1/4). With a move, it also has a fast term in 1/n: the two
can have opposite signs, and a mean then stands still for a while, far from its limit. With a move
in the last step, it may also fall as any one power that the draws allow, and has no bound if the
steps do not shrink. The first case needs about 500 effective draws a fit, and the second about
4,000.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from numpyro_crm.diagnostics.convergence import STANDARD_ERRORS

# The error of n atoms has a term in 1/n, and one in n^(−(1−σ)/σ). This is its rate at σ = 0.8.
_SLOW_RATE = 0.25
_RATES = np.geomspace(0.01, 4, 131)
_FALSE_ALARMS = 0.01


class Remaining(NamedTuple):
    """An estimate of the size of the error, and the range that Monte Carlo error leaves for it.

    One quantity is enough to fail a study, so `low` allows for how many there are. All must pass,
    so `high` need not.
    """

    estimate: float
    low: float
    high: float


def joint_margin(num_statistics: int) -> float:
    """By Bonferroni's bound, for the three pairs of sizes of each statistic."""
    return float(-ndtri(_FALSE_ALARMS / (2 * 3 * num_statistics)))


def measured(shift: float, error: float, margin: float) -> Remaining:
    """From one estimate of the error, such as the shift to the infinite model."""
    size = abs(shift)
    return Remaining(size, max(size - margin * error, 0.0), size + STANDARD_ERRORS * error)


def moves(means: np.ndarray, errors: np.ndarray, margin: float) -> bool:
    """Whether any two of the means differ by more than noise explains."""
    return bool((np.abs(means - means[:, None]) > margin * np.hypot(errors, errors[:, None])).any())


def extrapolated(
    sizes: np.ndarray, means: np.ndarray, errors: np.ndarray, margin: float
) -> Remaining:
    """From three sizes. The further their means are seen to move, the less is assumed."""
    sizes, errors = sizes / sizes[-1], np.maximum(errors, 1e-6)
    weights = np.linalg.inv(sizes[:, None] ** -np.array([0.0, 1.0, _SLOW_RATE]))[1:].sum(0)
    error_of_both = float(np.linalg.norm(weights * errors))
    if not moves(means, errors, margin):
        amplitude, information, _ = _power_fits(sizes, means, errors, np.array([_SLOW_RATE]))
        slow = measured(amplitude[0], information[0] ** -0.5, margin)
        # The two terms could hide each other, so the draws must suffice to show that too.
        return slow._replace(high=max(slow.high, 1.5 * error_of_both))
    # The terms can have opposite signs, and a mean then stands still far from its limit.
    both = measured(weights @ means, error_of_both, margin)
    if not moves(means[1:], errors[1:], margin):
        return both
    return Remaining(*map(float, np.maximum(both, _any_power(sizes, means, errors, margin))))


def _any_power(
    sizes: np.ndarray, means: np.ndarray, errors: np.ndarray, margin: float
) -> Remaining:
    """The range over every rate that the draws allow. It finds steps that do not shrink."""
    amplitudes, information, misfits = _power_fits(sizes, means, errors, _RATES)
    # The least rate stands for 0, at which the steps add up without bound.
    left = np.append(math.inf, np.abs(amplitudes[1:]))

    def ends(standard_errors: float, sign: int) -> np.ndarray:
        slack = standard_errors**2 + misfits.min() - misfits
        return (left + sign * np.sqrt(np.maximum(slack, 0) / information))[slack >= 0]

    low, high = ends(margin, -1).min(), ends(STANDARD_ERRORS, 1).max()
    return Remaining(left[misfits.argmin()], max(low, 0.0), high)


def _power_fits(
    sizes: np.ndarray, means: np.ndarray, errors: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For limit + c·n^(−rate) at each rate: c, its precision, and the χ² of the fit."""
    precisions = errors**-2
    shapes = sizes ** -rates[:, None]
    shapes -= np.average(shapes, 1, precisions)[:, None]
    centred = means - np.average(means, weights=precisions)
    information = shapes**2 @ precisions
    amplitudes = shapes @ (precisions * centred) / information
    misfits = (centred - amplitudes[:, None] * shapes) ** 2 @ precisions
    return amplitudes, information, misfits
