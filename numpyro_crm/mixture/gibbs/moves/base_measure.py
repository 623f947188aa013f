"""Updates of the base measure, given the clusters' statistics."""

import math

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import entry, native
from numpyro_crm.mixture.families.base_measure import (
    PRECISION,
    SCALE,
    SHAPE,
    BaseRules,
    log_prior_of_logs,
)
from numpyro_crm.mixture.families.batches import copy_vector
from numpyro_crm.mixture.families.formulas import SIZE, Formulas, linked
from numpyro_crm.mixture.gibbs.clusters import Clusters, no_clusters, occupy
from numpyro_crm.mixture.gibbs.moves.hyperparameters import adapted

Rules = tuple[BaseRules, ...]

_THINNING = 3


def first_base_steps(bases: int) -> np.ndarray:
    """For each base measure, the size of the steps of its precision and shape."""
    return np.full((bases, SCALE), 0.5)


@native
def update_base(
    rng: Generator,
    formulas: Formulas,
    rules: Rules,
    steps: np.ndarray,
    clusters: Clusters,
    adaptation: float,
) -> float:
    """The scale is conjugate given the atoms. The precision and the shape take Metropolis steps
    with the atoms integrated out, since those of small clusters would only hold them in place.

    Returns the share of those steps that were accepted.
    """
    learns_scale, tried, moves = False, 0, 0
    for each in rules:
        learns_scale |= each.learns_scale
    if learns_scale:
        for place in range(clusters.usage.occupied):
            formulas.draw_atom(rng, clusters.stats, clusters.slots[place], clusters.atoms, place)
        formulas.draw_scale(rng, clusters.atoms, clusters.usage.occupied)
    for index in range(len(rules)):
        own = rules[index]
        if not (own.learns_precision or own.learns_shape):
            continue
        base, current = formulas.base[own.start : own.stop], _log_posterior(formulas, own, clusters)
        for part in (PRECISION, SHAPE):
            if not (own.learns_shape if part == SHAPE else own.learns_precision):
                continue
            least = own.least_shape if part == SHAPE else 0.0
            before, stretch = base[part], math.exp(steps[index, part] * (4 * rng.random() - 2))
            _set(base, own, part, least + (before - least) * stretch)
            proposed = _log_posterior(formulas, own, clusters)
            accepted = math.log(rng.random()) < proposed - current
            if accepted:
                current = proposed
            else:
                _set(base, own, part, before)
            steps[index, part] = adapted(steps[index, part], accepted, adaptation)
            tried, moves = tried + 1, moves + accepted
    return moves / max(tried, 1)


@native
def _set(base: np.ndarray, rules: BaseRules, part: int, value: float) -> None:
    """A learned scale moves with the shape, so that the typical atom stays."""
    if part == SHAPE and rules.learns_scale:
        for i in range(SCALE, len(base)):
            base[i] *= value / base[SHAPE]
    base[part] = value


@native
def _log_posterior(formulas: Formulas, rules: BaseRules, clusters: Clusters) -> float:
    precision, shape = formulas.base[rules.start + PRECISION], formulas.base[rules.start + SHAPE]
    return log_prior_of_logs(rules, precision, shape) + log_likelihood(formulas, clusters)


@native
def log_likelihood(formulas: Formulas, clusters: Clusters) -> float:
    """With the atoms integrated out."""
    total = 0.0
    for place in range(clusters.usage.occupied):
        total += formulas.log_marginal(clusters.stats, clusters.slots[place])
    return total


def draw_bases(
    rng: Generator, formulas: Formulas, rules: Rules, stats: np.ndarray, count: int
) -> np.ndarray:
    """Draws of the base measure given clusters that stay as they are. `formulas` keeps the last."""
    bases = np.tile(formulas.base, (2 * count, 1))
    if any(x.learns_precision or x.learns_shape or x.learns_scale for x in rules):
        clusters = no_clusters(formulas, len(stats))
        clusters.stats[: len(stats)] = stats
        occupy(clusters, stats[:, SIZE, 0].round())
        _run(rng, linked(formulas), rules, first_base_steps(len(rules)), clusters, bases, 0.1)
    return bases[count:]


@entry
def _run(
    rng: Generator,
    formulas: Formulas,
    rules: Rules,
    steps: np.ndarray,
    clusters: Clusters,
    out: np.ndarray,
    adaptation: float,
) -> None:
    for draw in range(len(out)):
        for _ in range(_THINNING):
            update_base(rng, formulas, rules, steps, clusters, adaptation)
        copy_vector(formulas.base, out[draw])
