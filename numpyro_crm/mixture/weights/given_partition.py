"""The law of the unnormalised weights in native code: given the clusters and U, and a priori."""

import math

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.weights.eppf import EPPF, log_time_at
from numpyro_crm.numerics.scalars import (
    draw_log_gamma,
    invert_log_betainc,
    log_betainc,
    log_gammainc,
    softplus,
)
from numpyro_crm.numerics.tilted_stable import draw_log_total


@native
def draw_log_weight(rng: Generator, eppf: EPPF, size: int) -> float:
    """Of an atom with so many draws on it. In the infinite model that is at least one.

    For a finite n it is etgBFRY: gamma at the rate r + S, where S/(r + S) is a truncated beta.
    """
    kappa, log_rate, shape = eppf.kappa, eppf.point.log_rate, size - eppf.point.sigma
    if not eppf.n:
        return draw_log_gamma(rng, shape) - log_rate
    end = eppf.point.log_time - log_rate
    target = log_betainc(kappa, shape, end) + math.log1p(-rng.random())
    guess = math.log(kappa / shape) if shape > 0 else log_time_at(-shape, target)
    logit = invert_log_betainc(kappa, shape, target, min(guess, end))
    return draw_log_gamma(rng, kappa + shape) - log_rate - softplus(logit)


@native
def draw_log_remainder(rng: Generator, eppf: EPPF, later: float) -> float:
    """The infinite model's total of the empty atoms, under the tilt r exp(later)."""
    sigma, log_rate = eppf.point.sigma, eppf.point.log_rate + later
    return draw_log_total(rng, eppf.point.alpha * math.exp(sigma * log_rate), sigma) - log_rate


@native
def draw_log_weights(rng: Generator, eppf: EPPF, sizes: np.ndarray, out: np.ndarray) -> None:
    """For each slot. The infinite model's empty ones get the next atoms to arrive after u, and
    the total of all the rest comes last.
    """
    sigma, log_rate = eppf.point.sigma, eppf.point.log_rate
    mass, wait, later = eppf.point.alpha * math.exp(sigma * log_rate), 0.0, 0.0
    for k in range(len(sizes)):
        if sizes[k] or eppf.n:
            out[k] = draw_log_weight(rng, eppf, sizes[k])
        else:
            wait += rng.standard_exponential() / mass
            later = math.log1p(sigma * wait) / sigma if sigma > 0 else wait
            out[k] = draw_log_gamma(rng, 1 - sigma) - log_rate - later
    if not eppf.n:
        out[-1] = draw_log_remainder(rng, eppf, later)


@native
def log_weight_density(eppf: EPPF, log_w: float) -> float:
    """The Lévy density at w, or for a finite n one weight's prior density."""
    point, sigma = eppf.point, eppf.point.sigma
    density = math.log(point.alpha) - math.lgamma(1 - sigma) - (1 + sigma) * log_w
    density -= point.tau * math.exp(log_w)
    if eppf.n:
        # Under time="asymptotic" the normaliser is not n.
        log_eta = math.log(point.alpha) + math.lgamma(eppf.kappa - sigma) - math.lgamma(1 - sigma)
        density += log_gammainc(eppf.kappa, point.log_time + log_w)
        density -= point.log_count + log_eta - math.lgamma(eppf.kappa)
    return density
