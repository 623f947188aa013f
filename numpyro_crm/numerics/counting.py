"""Poisson and binomial probabilities that keep their digits at counts in the millions."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import Real, as_float, by_precision
from numpyro_crm.numerics.logspace import at_most, log1mexp, log_gamma_density


def log_poisson_pmf(count: Real, log_mean: Real) -> Array:
    """Its rounding error grows with the distance of the count from its mean, not with the count."""
    positive = jnp.where(count > 0, count, 1.0)
    some = log_gamma_density(positive, log_mean) - jnp.log(positive)
    return jnp.where(count > 0, some, -jnp.exp(jnp.where(count > 0, 0.0, log_mean)))


def log_binomial_pmf(count: Real, trials: int, log_p: Array) -> Array:
    """Two Poisson counts, given their sum."""
    log_trials = math.log(trials)
    successes = log_poisson_pmf(count, log_trials + log_p)
    failures = log_poisson_pmf(trials - count, log_trials + log1mexp(log_p))
    return successes + failures - log_poisson_pmf(as_float(trials), log_trials)


def log_binomial_above(count: int, trials: int, log_p: Array) -> Array:
    """log P(X > count), for a `count` below `trials` and at most 64."""
    first = count + 1
    terms = min(trials - first, int(by_precision(8, 20) + by_precision(7, 10) * math.sqrt(count)))
    # Sums of ratios to P(X = first), outwards from it, in whichever direction they fall.
    up, down = np.arange(first, first + terms), np.arange(first, 0, -1)
    log_pivot = math.log(first / (trials - count))
    log_odds = log_p - log1mexp(log_p) - log_pivot
    rare = log_odds < 0

    def log_series(log_ratios: np.ndarray, log_x: Array, start: float) -> Array:
        powers = at_most(log_x, 0.0)[..., None] * np.arange(1.0, len(log_ratios) + 1)
        lead = at_most(log_x, 0.0) * (1 - start)
        rest = jnp.exp(np.cumsum(log_ratios) + powers - lead[..., None]).sum(-1)
        return lead + jnp.log(start + rest)

    above = log_series(np.log((trials - up) / (up + 1)) + log_pivot, log_odds, 1.0)
    below = log_series(np.log(down / (trials - down + 1)) - log_pivot, -log_odds, 0.0)
    log_first = log_binomial_pmf(as_float(first), trials, log_p)
    return jnp.where(rare, log_first + above, log1mexp(jnp.where(rare, -1.0, log_first + below)))
