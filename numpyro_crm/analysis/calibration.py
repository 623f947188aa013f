"""The generalized gamma process that expects a given number of clusters."""

import math

import numpy as np
import scipy  # Its subpackages load when first used, which keeps our import quick.

from numpyro_crm._runtime.checks import in_range
from numpyro_crm._runtime.staging import double_precision
from numpyro_crm.analysis.num_clusters import checked_observations, generalized_gamma_prior
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess


def calibrate_process(
    m: int, mean: float, *, sigma: float | None = None, std: float | None = None
) -> GeneralizedGammaProcess:
    r"""The process, with $\tau = 1$, under which $m$ observations have `mean` clusters on average.

    Args:
        m: The number of observations, at most 5,000.
        mean: The prior mean of the number of clusters, between 1 and `m`.
        sigma: The index $\sigma$, if it is known.
        std: The prior standard deviation of the number of clusters, from which $\sigma$ follows.
    """
    m = checked_observations(m)
    in_range("mean", mean, 1.0, m)
    if (sigma is None) == (std is None):
        raise ValueError("Give exactly one of sigma and std.")
    # Even as α → 0 the normalised stable process is left, and its mean limits σ.
    limit = scipy.optimize.brentq(lambda sigma: _stable_mean(sigma, m) - mean, 0, 1, xtol=1e-14)
    with double_precision():
        if std is not None:
            sigma = _index_for(m, mean, float(in_range("std", std, 0.0)), limit)
        sigma = float(in_range("sigma", sigma, 0.0, 1.0, include_low=True))
        if sigma >= limit:
            raise ValueError(
                f"With sigma={sigma:g}, {m} observations expect at least "
                f"{_stable_mean(sigma, m):.4g} clusters, got mean={mean:g}. Take sigma below "
                f"{limit:.4g}."
            )
        return GeneralizedGammaProcess(_mass_and_spread(m, mean, sigma)[0], sigma)


def _stable_mean(sigma: float, m: int) -> float:
    return math.exp(math.lgamma(m + sigma) - scipy.special.gammaln(1 + sigma) - math.lgamma(m))


def _mass_and_spread(m: int, mean: float, sigma: float) -> tuple[float, float]:
    """The α that gives this mean, and the standard deviation that comes with it."""
    prior, k = generalized_gamma_prior(sigma, m), np.arange(m + 1)

    def probabilities(log_alpha: float) -> np.ndarray:
        return prior(GeneralizedGammaProcess(math.exp(log_alpha), sigma))

    log_alpha = scipy.optimize.brentq(lambda x: probabilities(x) @ k - mean, -25, 25, xtol=1e-10)
    return math.exp(log_alpha), math.sqrt(probabilities(log_alpha) @ (k - mean) ** 2)


def _index_for(m: int, mean: float, std: float, limit: float) -> float:
    ends = 0.0, limit * (1 - 1e-6)
    low, high = (_mass_and_spread(m, mean, sigma)[1] for sigma in ends)
    if not low <= std <= high:
        raise ValueError(
            f"With mean={mean:g} and m={m}, std must lie in [{low:.4g}, {high:.4g}], got "
            f"std={std:g}."
        )
    return scipy.optimize.brentq(
        lambda sigma: _mass_and_spread(m, mean, sigma)[1] - std, *ends, xtol=1e-9
    )
