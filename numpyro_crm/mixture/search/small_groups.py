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
from numpyro_crm.mixture.gibbs.chain import chain_given
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.search.ladder import cut_into
from numpyro_crm.mixture.search.search import SEARCH_ROWS
from numpyro_crm.mixture.search.soft_labels import ascend, draw_labels, in_chunks, merged_softly
from numpyro_crm.mixture.weights.kinds import Infinite

# With fewer, the subsample has a dozen rows of any group of fifty.
_LEAST_ROWS = 4 * SEARCH_ROWS
_ROUNDS, _STEPS, _STEPS_ON_A_POOL = 3, 3, 16
# The rows that one tree is grown on, and the pieces that it is cut into.
_POOL, _PIECES = 1000, 10
# A larger cluster has shown the search enough of its rows.
_SMALL_SHARE = 0.25
_LEAST_SIZE = 4


class SoftClusters(NamedTuple):
    """Of all the rows, with a base measure that is fitted to them."""

    stats: Floats
    base: Floats
    bound: float


def with_small_groups(
    rng: Generator, problem: Problem, priors: Hyperpriors, stats: Floats, base: Floats
) -> SoftClusters | None:
    """Clusters that are more than these, and better, if any are found."""
    # The bound knows nothing of groups.
    if problem.sharded or problem.prior.groups or problem.data.size < _LEAST_ROWS:
        return None
    search = _Refinement(rng, problem.with_kind(Infinite()), priors)
    first = best = search.merged(stats, base.copy(), search.features, _STEPS)
    for _ in range(_ROUNDS):
        found = search.merged(search.in_pieces(best), best.base, search.features, _STEPS)
        count = len(found.stats)
        has_more = len(best.stats) < count <= problem.prior.kind.room(count)
        # A sampler merges more readily than it splits, so no margin is asked.
        if found.bound < best.bound or not has_more:
            break
        best = found
    return None if best is first else best


class _Refinement:
    def __init__(self, rng: Generator, problem: Problem, priors: Hyperpriors) -> None:
        self.rng = rng
        self.problem = problem
        self.priors = priors
        self.family = as_conjugate(problem.family)
        self.features = self.family.native_rows(problem.data)

    def merged(self, stats: Floats, base: Floats, features: Floats, steps: int) -> SoftClusters:
        """After steps of EM on these rows, before and after the merges that raise the bound."""
        stats, base, _ = self._settled(stats, base, features, steps)
        formulas = self.family.formulas_on(base)
        stats = merged_softly(self.rng, self.problem, formulas, stats, features)
        return self._settled(stats, base, features, _STEPS)

    def _settled(self, stats: Floats, base: Floats, features: Floats, steps: int) -> SoftClusters:
        for step in range(steps):
            # A base measure that was fitted to a wide cluster would go on favouring it.
            if step in (0, steps // 2):
                chain = chain_given(self.rng, self.problem, self.priors, stats, base)
                base = chain.fit_hyperparameters().bases.mean(0)
            formulas = self.family.formulas_on(base)
            stats, bound = ascend(self.rng, self.problem, formulas, stats, features)
            stats = stats[stats[:, SIZE, 0] > 0.5]
        return SoftClusters(stats, base, bound)

    def in_pieces(self, clusters: SoftClusters) -> Floats:
        """The clusters, with each of those that comes apart in pieces, and the worst rows' own."""
        stats, base, _ = clusters
        formulas = self.family.formulas_on(base)
        labels = draw_labels(self.rng, formulas, stats, self.features)
        kept = []
        for cluster, own in enumerate(stats):
            rows = np.flatnonzero(labels == cluster)
            if 2 * _PIECES <= len(rows) <= _SMALL_SHARE * len(labels):
                pool = self.rng.permutation(rows)[:_POOL]
                if len(pieces := self._pieces(base, pool)) > 1:
                    kept += list(pieces * len(rows) / len(pool))
                    continue
            kept.append(own)
        densities = np.concatenate(list(_log_densities(formulas, stats, self.features)))
        return np.array([*kept, *self._pieces(base, np.argsort(densities)[:_POOL])])

    def _pieces(self, base: Floats, pool: np.ndarray) -> Floats:
        labels = cut_into(self.family, self.problem.data.take(pool), _PIECES)
        features = self.features[pool]
        members = labels == np.arange(labels.max() + 1)[:, None]
        stats = weighted_statistics(self.family.formulas_on(base), features, members)
        whole = self._settled(stats.sum(0, keepdims=True), base, features, 1)
        parted = self.merged(stats, base, features, _STEPS_ON_A_POOL)
        stats = (parted if parted.bound > whole.bound else whole).stats
        return stats[stats[:, SIZE, 0] >= _LEAST_SIZE]


def _log_densities(formulas: Formulas, stats: Floats, features: Floats) -> Iterator[Floats]:
    log_sizes = np.log(stats[:, SIZE, :1])
    for part in in_chunks(features):
        yield logsumexp(log_sizes + log_predictives(formulas, stats, part), 0)
