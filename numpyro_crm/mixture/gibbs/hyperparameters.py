"""Updates of the hyperparameters and the auxiliary variable U, given the partition."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.base_measure import SCALE
from numpyro_crm.mixture.gibbs.clusters import OCCUPIED, Clusters
from numpyro_crm.mixture.gibbs.eppf import (
    EPPF,
    LOG_RATE,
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
from numpyro_crm.mixture.gibbs.hyperpriors import (
    CENTRE,
    WIDTH,
    Hyperpriors,
    is_learned,
    log_hyperprior,
    value_at,
)

_ROUNDS = 2
NEW_POINTS = POINT_SIZE * _ROUNDS
"""At which one update evaluates the EPPF, at most."""
_TARGET_ACCEPTANCE = 0.44


class Hyperparameters(NamedTuple):
    """A point on the real line for each hyperparameter and for u, and the size of its steps.

    u is held as the log of its Laplace exponent. That is close to log K whatever α and σ are, so
    they move almost as freely as if u were integrated out.
    """

    position: np.ndarray
    step: np.ndarray
    base_step: np.ndarray
    """For each base measure, the size of the steps of its precision and shape."""


def initial_hyperparameters(
    rng: Generator, priors: Hyperpriors, clusters: int, bases: int
) -> Hyperparameters:
    centre = np.append(priors.frames[:LOG_U, CENTRE], math.log(clusters))
    step = np.append(priors.frames[:LOG_U, WIDTH], 1.0)
    return Hyperparameters(
        centre + step * rng.uniform(-0.5, 0.5, POINT_SIZE), step, first_base_steps(bases)
    )


def first_base_steps(bases: int) -> np.ndarray:
    return np.full((bases, SCALE), 0.5)


@native
def adapted(step: float, accepted: bool, rate: float) -> float:
    return step * math.exp(rate * (accepted - _TARGET_ACCEPTANCE))


@native
def log_posterior(
    eppf: EPPF, priors: Hyperpriors, position: np.ndarray, clusters: Clusters
) -> float:
    """It leaves `eppf` at this position."""
    total = position[LOG_U]
    for row in range(LOG_U):
        if is_learned(priors, row):
            total += log_hyperprior(priors, row, position[row])
    if not total > -math.inf:
        return -math.inf
    mass, sigma = (
        value_at(priors, MASS, position[MASS]),
        value_at(priors, SIGMA, position[SIGMA]),
    )
    tilt = value_at(priors, TILT, position[TILT])
    alpha, tau, log_score = alpha_and_tau(eppf, mass, sigma, tilt)
    log_u = log_u_at(alpha, sigma, tau, position[LOG_U])
    move_to(eppf, mass, sigma, tilt, log_u)
    total += log_score - math.log(alpha) - log_u - (sigma - 1) * eppf.point[LOG_RATE]
    total += log_joint(eppf, clusters.tables, clusters.slots, clusters.used[OCCUPIED])
    return total if abs(total) < math.inf else -math.inf


@native
def update_hyperparameters(
    rng: Generator,
    eppf: EPPF,
    priors: Hyperpriors,
    state: Hyperparameters,
    clusters: Clusters,
    adaptation: float,
) -> tuple[float, float]:
    """Random-walk Metropolis on one coordinate at a time.

    Returns the log density at the end, and the share of the steps that were accepted.
    """
    position, steps, moves = state.position, 0, 0
    current = log_posterior(eppf, priors, position, clusters)
    for turn in range(NEW_POINTS):
        row = turn % POINT_SIZE
        if row < LOG_U and not is_learned(priors, row):
            continue
        before = position[row]
        position[row] += state.step[row] * (4 * rng.random() - 2)
        proposed = log_posterior(eppf, priors, position, clusters)
        accepted = math.log(rng.random()) < proposed - current
        if accepted:
            current = proposed
        else:
            position[row] = before
        state.step[row] = adapted(state.step[row], accepted, adaptation)
        steps, moves = steps + 1, moves + accepted
    return log_posterior(eppf, priors, position, clusters), moves / steps
