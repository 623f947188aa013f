"""Updates of the base measure, given the clusters' statistics."""

import math

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.components.base_measure import (
    PRECISION,
    SCALE,
    SHAPE,
    BaseRules,
    log_prior_of_logs,
)
from numpyro_crm.mixture.components.batches import copy_vector
from numpyro_crm.mixture.components.conjugate import Formulas
from numpyro_crm.mixture.gibbs.clusters import Clusters, no_clusters, occupy
from numpyro_crm.mixture.gibbs.hyperparameters import adapted
from numpyro_crm.numerics.native import entry, native

_THINNING = 3


@native
def update_base(
    rng: Generator,
    formulas: Formulas,
    rules: BaseRules,
    steps: np.ndarray,
    clusters: Clusters,
    adaptation: float,
) -> None:
    """The scale is conjugate given the atoms. The precision and the shape take Metropolis steps
    with the atoms integrated out, since those of small clusters would only hold them in place.
    """
    if rules.learns_scale:
        for place in range(clusters.used[0]):
            formulas.draw_atom(rng, clusters.stats, clusters.slots[place], clusters.atoms, place)
        formulas.draw_scale(rng, clusters.atoms, clusters.used[0])
    if not (rules.learns_precision or rules.learns_shape):
        return
    current = _log_posterior(formulas, rules, clusters)
    for part in (PRECISION, SHAPE):
        if not (rules.learns_shape if part == SHAPE else rules.learns_precision):
            continue
        before, least = formulas.base[part], rules.least_shape if part == SHAPE else 0.0
        after = least + (before - least) * math.exp(steps[part] * (4 * rng.random() - 2))
        _set(formulas.base, rules, part, after)
        proposed = _log_posterior(formulas, rules, clusters)
        accepted = math.log(rng.random()) < proposed - current
        if accepted:
            current = proposed
        else:
            _set(formulas.base, rules, part, before)
        steps[part] = adapted(steps[part], accepted, adaptation)


@native
def _set(base: np.ndarray, rules: BaseRules, part: int, value: float) -> None:
    """A learned scale moves with the shape, so that the typical atom stays."""
    if part == SHAPE and rules.learns_scale:
        for i in range(SCALE, len(base)):
            base[i] *= value / base[SHAPE]
    base[part] = value


@native
def _log_posterior(formulas: Formulas, rules: BaseRules, clusters: Clusters) -> float:
    total = log_prior_of_logs(rules, formulas.base[PRECISION], formulas.base[SHAPE])
    for place in range(clusters.used[0]):
        total += formulas.log_marginal(clusters.stats, clusters.slots[place])
    return total


def draw_bases(
    rng: Generator, formulas: Formulas, rules: BaseRules, stats: np.ndarray, count: int
) -> np.ndarray:
    """Draws of the base measure given clusters that stay as they are. `formulas` keeps the last."""
    bases = np.tile(formulas.base, (2 * count, 1))
    if rules.learns_precision or rules.learns_shape or rules.learns_scale:
        clusters = no_clusters(formulas, len(stats))
        clusters.stats[: len(stats)] = stats
        occupy(clusters, stats[:, 0, 0].round())
        _run(rng, formulas, rules, np.full(2, 0.5), clusters, bases, 0.1)
    return bases[count:]


@entry
def _run(
    rng: Generator,
    formulas: Formulas,
    rules: BaseRules,
    steps: np.ndarray,
    clusters: Clusters,
    out: np.ndarray,
    adaptation: float,
) -> None:
    for draw in range(len(out)):
        for _ in range(_THINNING):
            update_base(rng, formulas, rules, steps, clusters, adaptation)
        copy_vector(formulas.base, out[draw])
