"""The search, carried on to all the rows, for the groups that a subsample is too thin to show.

A subsample lacks them, or has so few of their rows that one wide cluster fits several best. So each
small cluster is searched by its own rows, and so are the rows that fit worst. All the rows judge.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from numpyro_crm.mixture.families.batches import log_predictives, weighted_statistics
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE, Floats, Formulas
from numpyro_crm.mixture.families.merges import best_merges
from numpyro_crm.mixture.gibbs.chain import chain_given
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.search.ladder import cut_into
from numpyro_crm.mixture.search.search import SEARCH_ROWS
from numpyro_crm.mixture.search.soft_labels import ascend, draw_labels, in_chunks, merged_softly
from numpyro_crm.mixture.weights.kinds import Infinite

# With fewer, the subsample has a dozen rows of any group of fifty.
_LEAST_ROWS = 4 * SEARCH_ROWS
_ROUNDS, _EM_STEPS = 3, 3
# The rows that one tree is grown on, and the pieces that it is cut into.
_POOL, _PIECES = 1000, 24
# A larger cluster has shown the search enough of its rows.
_SMALL_SHARE = 0.25
_LEAST_SIZE = 4


class Clusters(NamedTuple):
    """Of all the rows, with a base measure that is fitted to them."""

    stats: Floats
    base: Floats
    bound: float


def with_small_groups(
    rng: Generator, problem: Problem, priors: Hyperpriors, stats: Floats, base: Floats
) -> Clusters | None:
    """Clusters that are more than these, and better, if any are found."""
    # The bound knows nothing of groups.
    if problem.sharded or problem.prior.groups or problem.data.size < _LEAST_ROWS:
        return None
    family = as_conjugate(problem.family)
    features = family.native_rows(problem.data)
    kind = problem.prior.kind
    infinite = problem.with_kind(Infinite())

    def settled(stats: Floats, base: Floats) -> Clusters:
        for step in range(_EM_STEPS):
            if step == 1:
                chain = chain_given(rng, infinite, priors, stats, base)
                base = chain.fit_hyperparameters().bases.mean(0)
            stats, bound = ascend(rng, problem, family.formulas_on(base), stats, features)
            stats = stats[stats[:, SIZE, 0] > 0.5]
        return Clusters(stats, base, bound)

    def merged(stats: Floats, base: Floats) -> Clusters:
        stats, base, _ = settled(stats, base)
        stats = merged_softly(rng, problem, family.formulas_on(base), stats, features)
        return settled(stats, base)

    first = best = merged(stats, base.copy())
    for _ in range(_ROUNDS):
        pieces = _in_pieces(rng, problem, family.formulas_on(best.base), best.stats, features)
        found = merged(pieces, best.base)
        count = len(found.stats)
        # A sampler merges more readily than it splits, so no margin is asked.
        if found.bound < best.bound or not len(best.stats) < count <= kind.room(count):
            break
        best = found
    return None if best is first else best


def _in_pieces(
    rng: Generator, problem: Problem, formulas: Formulas, stats: Floats, features: Floats
) -> Floats:
    """The clusters, with each of those that comes apart in pieces, and the worst rows' own."""
    labels = draw_labels(rng, formulas, stats, features)
    kept = []
    for cluster, own in enumerate(stats):
        rows = np.flatnonzero(labels == cluster)
        if 2 * _LEAST_SIZE <= len(rows) <= _SMALL_SHARE * len(labels):
            pool = rng.permutation(rows)[:_POOL]
            if len(pieces := _pieces(problem, formulas, features, pool)) > 1:
                kept += list(pieces * len(rows) / len(pool))
                continue
        kept.append(own)
    worst = np.argsort(np.concatenate(list(_log_densities(formulas, stats, features))))[:_POOL]
    return np.array([*kept, *_pieces(problem, formulas, features, worst)])


def _pieces(problem: Problem, formulas: Formulas, features: Floats, pool: np.ndarray) -> Floats:
    labels = cut_into(as_conjugate(problem.family), problem.data.take(pool), _PIECES)
    members = labels == np.arange(labels.max() + 1)[:, None]
    stats = weighted_statistics(formulas, features[pool], members)
    groups = best_merges(formulas, stats)
    stats = np.array([stats[groups == group].sum(0) for group in np.unique(groups)])
    return stats[stats[:, SIZE, 0] >= _LEAST_SIZE]


def _log_densities(formulas: Formulas, stats: Floats, features: Floats) -> Iterator[Floats]:
    log_sizes = np.log(stats[:, SIZE, :1])
    for part in in_chunks(features):
        yield logsumexp(log_sizes + log_predictives(formulas, stats, part), 0)
