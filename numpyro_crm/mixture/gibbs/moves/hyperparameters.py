"""Updates of the hyperparameters and the auxiliary variable U, given the partition."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.gibbs.clusters import Clusters
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors, is_learned, log_hyperprior, value_at
from numpyro_crm.mixture.weights.eppf import (
    EPPF,
    LOG_U,
    MASS,
    POINT_SIZE,
    SIGMA,
    TILT,
    alpha_and_tau,
    log_joint,
    log_u_at,
    move_to,
)

_ROUNDS = 2
NEW_POINTS = POINT_SIZE * _ROUNDS
"""At which one update evaluates the EPPF, at most."""
_TARGET_ACCEPTANCE = 0.44


class Hyperparameters(NamedTuple):
    """A point on the real line for each coordinate of `Trace.points`, and the size of its steps.

    u is held as the log of its Laplace exponent. That is close to log K whatever α and σ are, so
    they move almost as freely as if u were integrated out.
    """

    priors: Hyperpriors
    position: np.ndarray
    steps: np.ndarray


@native
def adapted(step: float, is_accepted: bool, rate: float) -> float:
    return step * math.exp(rate * (is_accepted - _TARGET_ACCEPTANCE))


@native
def log_posterior(
    eppf: EPPF, hyperparameters: Hyperparameters, sizes: np.ndarray, clusters: Clusters
) -> float:
    """The log density of their position and of clusters of these sizes. It moves `eppf` there."""
    priors, position = hyperparameters.priors, hyperparameters.position
    total = position[LOG_U]
    for row in range(LOG_U):
        if is_learned(priors, row):
            total += log_hyperprior(priors, row, position[row])
    if not total > -math.inf:
        return -math.inf
    mass = value_at(priors, MASS, position[MASS])
    sigma = value_at(priors, SIGMA, position[SIGMA])
    tilt = value_at(priors, TILT, position[TILT])
    alpha, tau, log_score = alpha_and_tau(eppf, mass, sigma, tilt)
    log_u = log_u_at(alpha, sigma, tau, position[LOG_U])
    move_to(eppf, mass, sigma, tilt, log_u)
    total += log_score - math.log(alpha) - log_u - (sigma - 1) * eppf.point.log_rate
    total += log_joint(eppf, sizes, clusters.slots, clusters.usage.occupied)
    return total if abs(total) < math.inf else -math.inf


@native
def update_hyperparameters(
    rng: Generator,
    eppf: EPPF,
    hyperparameters: Hyperparameters,
    sizes: np.ndarray,
    clusters: Clusters,
    adaptation: float,
) -> tuple[float, float]:
    """Random-walk Metropolis on one coordinate at a time.

    Returns the log density at the end, and the share of the steps that were accepted.
    """
    position, steps = hyperparameters.position, hyperparameters.steps
    tries = accepted = 0
    current = log_posterior(eppf, hyperparameters, sizes, clusters)
    for turn in range(NEW_POINTS):
        row = turn % POINT_SIZE
        if row < LOG_U and not is_learned(hyperparameters.priors, row):
            continue
        before = position[row]
        position[row] += steps[row] * (4 * rng.random() - 2)
        proposed = log_posterior(eppf, hyperparameters, sizes, clusters)
        is_accepted = math.log(rng.random()) < proposed - current
        if is_accepted:
            current = proposed
        else:
            position[row] = before
        steps[row] = adapted(steps[row], is_accepted, adaptation)
        tries += 1
        accepted += is_accepted
    if current == -math.inf:
        raise FloatingPointError("Gibbs sampling found no α and σ of finite density.")
    return log_posterior(eppf, hyperparameters, sizes, clusters), accepted / tries
