"""The search, carried on to all the rows, for what a subsample is too thin to show.

A subsample lacks small groups, or has so few of their rows that one wide cluster fits several best.
So each small cluster is searched by its own rows, and so are the rows that fit worst. It also joins
groups that overlap, and smooths a shape that is not normal. So clusters are then tried in halves.
Last, those that only fit noise are dropped.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.families.batches import weighted_statistics
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE, Floats
from numpyro_crm.mixture.families.merges import margin
from numpyro_crm.mixture.gibbs.chain import chain_given
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.search.ladder import cut_into
from numpyro_crm.mixture.search.soft_labels import (
    Ascent,
    Island,
    ascend,
    assign,
    converge,
    draw_labels,
    islands,
    merged_softly,
    without_empty,
)
from numpyro_crm.mixture.weights.kinds import Infinite

MOST_ROWS_FOR_GIBBS = 16_384
"""Beyond this its chains mix too slowly, and these clusters are the better fit."""
_ROUNDS, _STEPS, _STEPS_ON_A_POOL = 3, 3, 16
# The rows that one tree is grown on, and the pieces that it is cut into.
_POOL, _PIECES = 1000, 10
# A larger cluster has shown the search enough of its rows.
_SMALL_SHARE = 0.25
_LEAST_SIZE = 4
_HALVINGS, _ROWS_PER_PARAMETER, _PIECES_OF_A_SHAPE = 4, 40, 6
# In about nanoseconds: for one pass of a trial, and for all the passes to the end.
_WORK_OF_A_TRIAL, _WORK_TO_CONVERGE = 1.2e8, 1e10
_PASSES_OF_A_TRIAL, _LEAST_PASSES, _MOST_PASSES = 24, 24, 60


class SoftClusters(NamedTuple):
    """Of all the rows, with a base measure that is fitted to them."""

    stats: Floats
    base: Floats
    bounds: list[float]
    """Of the steps that led here."""
    islands: list[Island]


class _State(NamedTuple):
    stats: Floats
    base: Floats
    bound: float


class AllRows:
    def __init__(self, rng: Generator, problem: Problem, priors: Hyperpriors) -> None:
        self.rng = rng
        self.room = problem.prior.kind.room
        self.problem = problem.with_kind(Infinite())
        self.priors = priors
        self.family = as_conjugate(problem.family)
        self.features = self.family.native_rows(problem.data)
        self.may_be_the_fit = problem.data.size > MOST_ROWS_FOR_GIBBS and not problem.data.bounds
        """Otherwise the clusters only start a sampler, which adds pieces by itself."""
        self.least_to_halve = 2 * _ROWS_PER_PARAMETER * (self.family.atom_size + 1)
        is_latent = self.family.latent_rows(self.features) is not None
        self.work = (12 + self.family.atom_size) * (1 + 3 * is_latent)
        """About the nanoseconds that a pass takes for each row and cluster."""

    def refined(self, stats: Floats, base: Floats) -> SoftClusters:
        """From clusters of a subsample."""
        stats, base, _ = self._with_small_groups(stats, base.copy())
        apart = islands(self.family.formulas_on(base), stats, self.features)
        found = np.concatenate(
            [self._pruned(self._halved(stats[x.clusters], base, x), base, x) for x in apart]
        )
        stats = found if len(found) <= self.room(len(found)) else stats
        base = self._base_given(stats, base)
        work = self.work * len(stats) * len(self.features)
        passes = int(np.clip(_WORK_TO_CONVERGE / work, _LEAST_PASSES, _MOST_PASSES))
        formulas = self.family.formulas_on(base)
        history = converge(self.rng, self.problem, formulas, stats, self.features, passes)
        stats, bounds = without_empty(history[-1].stats), [x.bound for x in history]
        stats = stats[np.argsort(-stats[:, SIZE, 0])]
        return SoftClusters(stats, base, bounds, islands(formulas, stats, self.features))

    def _with_small_groups(self, stats: Floats, base: Floats) -> _State:
        best = self._merged(stats, base, self.features, _STEPS)
        for _ in range(_ROUNDS):
            found = self._merged(self._in_pieces(best), best.base, self.features, _STEPS)
            has_more = len(best.stats) < len(found.stats) <= self.room(len(found.stats))
            # A sampler merges more readily than it splits, so no margin is asked.
            if found.bound < best.bound or not has_more:
                break
            best = found
        return best

    def _merged(self, stats: Floats, base: Floats, features: Floats, steps: int) -> _State:
        """After steps of EM on these rows, before and after the merges that raise the bound."""
        stats, base, _ = self._settled(stats, base, features, steps)
        formulas = self.family.formulas_on(base)
        stats = merged_softly(self.rng, self.problem, formulas, stats, features)
        return self._settled(stats, base, features, _STEPS)

    def _settled(self, stats: Floats, base: Floats, features: Floats, steps: int) -> _State:
        for step in range(steps):
            # A base measure that was fitted to a wide cluster would go on favouring it.
            if step in (0, steps // 2):
                base = self._base_given(stats, base)
            formulas = self.family.formulas_on(base)
            stats, bound, _ = ascend(self.rng, self.problem, formulas, stats, features)
            stats = without_empty(stats)
        return _State(stats, base, bound)

    def _base_given(self, stats: Floats, base: Floats) -> Floats:
        chain = chain_given(self.rng, self.problem, self.priors, stats, base)
        return chain.fit_hyperparameters().bases.mean(0)

    def _in_pieces(self, clusters: _State) -> Floats:
        """The clusters, with each of those that comes apart in pieces, and the worst rows' own."""
        stats, base, _ = clusters
        parts = assign(self.family.formulas_on(base), stats, self.features)
        # Drawn labels would fill the gaps between a wide cluster's groups with a large one's rows.
        likeliest = [(part.responsibilities.argmax(0), part.log_densities) for part in parts]
        labels, densities = map(np.concatenate, zip(*likeliest, strict=True))
        kept = []
        for cluster, own in enumerate(stats):
            rows = np.flatnonzero(labels == cluster)
            if 2 * _PIECES <= len(rows) <= _SMALL_SHARE * len(labels):
                pool = self.rng.permutation(rows)[:_POOL]
                if len(pieces := self._pieces(base, pool)) > 1:
                    kept += list(pieces * len(rows) / len(pool))
                    continue
            kept.append(own)
        return np.array([*kept, *self._pieces(base, np.argsort(densities)[:_POOL])])

    def _pieces(self, base: Floats, pool: np.ndarray) -> Floats:
        stats, features = self._cut(base, pool, _PIECES), self.features[pool]
        whole = self._settled(stats.sum(0, keepdims=True), base, features, 1)
        parted = self._merged(stats, base, features, _STEPS_ON_A_POOL)
        own = (parted if parted.bound > whole.bound else whole).stats
        # In many columns a pool is too small to learn a base measure that would show its parts.
        shared = merged_softly(
            self.rng, self.problem, self.family.formulas_on(base), stats, features
        )
        return max((x[x[:, SIZE, 0] >= _LEAST_SIZE] for x in (own, shared)), key=len)

    def _cut(self, base: Floats, pool: np.ndarray, count: int) -> Floats:
        """The statistics of so many pieces of these rows."""
        labels = cut_into(self.family, self.problem.data.take(pool), count)
        members = labels == np.arange(labels.max() + 1)[:, None]
        return weighted_statistics(self.family.formulas_on(base), self.features[pool], members)

    def _halved(self, stats: Floats, base: Floats, island: Island) -> Floats:
        """The island's clusters, in halves for as long as the rows clearly gain.

        Many pieces stand for a shape that is not normal. With only those that clearly gain, its
        quantiles would be off by as much as their intervals are wide. So it keeps its last halves.
        """
        for turn in range(_HALVINGS):
            rows = self.rng.permutation(island.rows)[: self._rows_of_a_trial(2 * len(stats))]
            if len(rows) < self.least_to_halve:
                break
            halves, better = self._trial(stats, base, rows)
            if better is None:
                is_shape = turn and len(stats) >= _PIECES_OF_A_SHAPE and self.may_be_the_fit
                return halves * len(island.rows) / len(rows) if is_shape else stats
            stats = better * len(island.rows) / len(rows)
        return stats

    def _pruned(self, stats: Floats, base: Floats, island: Island) -> Floats:
        """The island's clusters, less those that the rows do not clearly need.

        A piece that fits noise would shift its neighbours by more than their standard errors.
        A subsample could not tell it from a small group, so only all the rows may judge.
        """
        is_affordable = len(island.rows) <= self._rows_of_a_trial(len(stats))
        if not (self.may_be_the_fit and is_affordable and 1 < len(stats) < _PIECES_OF_A_SHAPE):
            return stats
        features = self.features[island.rows]
        kept = self._converged(stats, base, features)
        while fewer := self._without_one(kept, base, features):
            kept = fewer
        return kept.stats

    def _without_one(self, kept: Ascent, base: Floats, features: Floats) -> Ascent | None:
        for cluster in np.argsort(kept.stats[:, SIZE, 0])[:-1]:
            fewer = self._converged(np.delete(kept.stats, cluster, 0), base, features)
            # Only the bound knows that the base measure pays for most of a group's parameters.
            if fewer.bound > kept.bound and not self._gains(kept, fewer):
                return fewer
        return None

    def _rows_of_a_trial(self, clusters: int) -> int:
        return int(_WORK_OF_A_TRIAL / (clusters * self.work))

    def _converged(self, stats: Floats, base: Floats, features: Floats) -> Ascent:
        formulas = self.family.formulas_on(base)
        last = converge(self.rng, self.problem, formulas, stats, features, _PASSES_OF_A_TRIAL)[-1]
        return last._replace(stats=without_empty(last.stats))

    def _gains(self, more: Ascent, fewer: Ascent) -> bool:
        """Whether more clusters clearly fit better.

        The bound charges a cluster as if its rows were known, which is far too much where it
        overlaps others. So the likelihood judges, less one for each new parameter.
        """
        added = (self.family.atom_size + 1) * (len(more.stats) - len(fewer.stats))
        return added > 0 and more.log_likelihood - fewer.log_likelihood > added + margin(added)

    def _trial(self, stats: Floats, base: Floats, rows: np.ndarray) -> tuple[Floats, Floats | None]:
        """The clusters in halves; and what is left of those after merges, if that clearly gains."""
        formulas, features = self.family.formulas_on(base), self.features[rows]
        whole = self._converged(stats, base, features)
        halves = self._converged(self._halves(whole.stats, base, rows), base, features)
        merged = merged_softly(self.rng, self.problem, formulas, halves.stats, features)
        # They fit no better than the halves, so most trials need not converge them.
        if not self._gains(halves._replace(stats=merged), whole):
            return halves.stats, None
        fewer = self._converged(merged, base, features)
        return halves.stats, fewer.stats if self._gains(fewer, whole) else None

    def _halves(self, stats: Floats, base: Floats, rows: np.ndarray) -> Floats:
        formulas, found = self.family.formulas_on(base), []
        labels = draw_labels(self.rng, formulas, stats, self.features[rows])
        for cluster, own in enumerate(stats):
            members = rows[labels == cluster]
            if len(members) < self.least_to_halve:
                found.append(own)
                continue
            found += list(self._cut(base, pool := members[:_POOL], 2) * len(members) / len(pool))
        return np.array(found)
