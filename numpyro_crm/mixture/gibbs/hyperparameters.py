"""Updates of the hyperparameters and the latent time u, with weights and atoms integrated out."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.gibbs.clusters import Clusters
from numpyro_crm.mixture.gibbs.hyperpriors import (
    CENTRE,
    SPREAD,
    Hyperpriors,
    is_learned,
    log_hyperprior,
    value_at,
)
from numpyro_crm.mixture.gibbs.law import LOG_RATE, Law, alpha_and_tau, log_joint, log_u_at, move_to
from numpyro_crm.numerics.native import native

_ROUNDS = 2
NEW_POINTS = 4 * _ROUNDS
"""At which one update evaluates the law, at most."""
BASE_STEPS = 4
"""A precision and a shape, for each part of a product."""
_TARGET_ACCEPTANCE = 0.44


class Hyperparameters(NamedTuple):
    """A point on the real line for each hyperparameter and for u, and the size of its steps.

    u is held as the log of its Laplace exponent. That is close to log K whatever α and σ are, so
    they move almost as freely as if u were integrated out.
    """

    position: np.ndarray
    step: np.ndarray
    base_step: np.ndarray
    """The size of the steps of the base measure's precision and shape."""


def initial_hyperparameters(rng: Generator, priors: Hyperpriors, clusters: int) -> Hyperparameters:
    centre = np.append(priors.frames[:, CENTRE], math.log(clusters))
    step = np.append(priors.frames[:, SPREAD], 1.0)
    return Hyperparameters(
        centre + step * rng.uniform(-0.5, 0.5, 4), step, np.full(BASE_STEPS, 0.5)
    )


@native
def adapted(step: float, accepted: bool, rate: float) -> float:
    return step * math.exp(rate * (accepted - _TARGET_ACCEPTANCE))


@native
def log_posterior(law: Law, priors: Hyperpriors, position: np.ndarray, clusters: Clusters) -> float:
    """It leaves `law` at this position."""
    total = position[3]
    for row in range(3):
        if is_learned(priors, row):
            total += log_hyperprior(priors, row, position[row])
    if not total > -math.inf:
        return -math.inf
    first, sigma = value_at(priors, 0, position[0]), value_at(priors, 1, position[1])
    third = value_at(priors, 2, position[2])
    alpha, tau, log_score = alpha_and_tau(law, first, sigma, third)
    log_u = log_u_at(alpha, sigma, tau, position[3])
    move_to(law, first, sigma, third, log_u)
    total += log_score - math.log(alpha) - log_u - (sigma - 1) * law.point[LOG_RATE]
    total += log_joint(law, clusters.sizes, clusters.slots, clusters.used[0])
    return total if abs(total) < math.inf else -math.inf


@native
def update_hyperparameters(
    rng: Generator,
    law: Law,
    priors: Hyperpriors,
    state: Hyperparameters,
    clusters: Clusters,
    adaptation: float,
) -> float:
    """Random-walk Metropolis on one coordinate at a time. Returns the log density at the end."""
    position = state.position
    current = log_posterior(law, priors, position, clusters)
    for turn in range(4 * _ROUNDS):
        row = turn % 4
        if row < 3 and not is_learned(priors, row):
            continue
        before = position[row]
        position[row] += state.step[row] * (4 * rng.random() - 2)
        proposed = log_posterior(law, priors, position, clusters)
        accepted = math.log(rng.random()) < proposed - current
        if accepted:
            current = proposed
        else:
            position[row] = before
        state.step[row] = adapted(state.step[row], accepted, adaptation)
    return log_posterior(law, priors, position, clusters)
