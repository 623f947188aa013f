"""The search for the best clustering, from which every method starts and by which it is checked.

A learned base measure and the labels hold each other in place: under the scale of wide clusters no
narrow one is worth opening. So each candidate gets a base measure of its own before it is judged.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.families.formulas import Floats
from numpyro_crm.mixture.families.merges import best_merges
from numpyro_crm.mixture.gibbs.chain import Chain, HeldRows, Position, first_position
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors
from numpyro_crm.mixture.gibbs.plan import Plan, Schedule, Trace
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.search.all_rows import AllRows, SoftClusters
from numpyro_crm.mixture.search.ladder import in_order_of_appearance, ladders
from numpyro_crm.mixture.search.score import ADAPTATION, Score, score, variation_of_information
from numpyro_crm.mixture.weights.kinds import Infinite

SEARCH_ROWS = 2000
"""A tree takes time and memory in the square of this."""
# Up to this, the subsample has a dozen rows of any group of fifty.
_MOST_THINNING = 4
# Successive halving: how many of the best go on, and the sweeps times clusters that each gets.
_ROUNDS = (8, 48), (4, 96), (2, 192)
# In clusters times the work on one. A finer cut is tried only while the scores are rising.
_WORK_ON_A_CUT = 40_000


class Candidate(NamedTuple):
    score: Score
    position: Position
    stats: Floats

    @property
    def clusters(self) -> int:
        return len(self.stats)


class Search:
    """Candidates for a subsample of the rows, under the infinite form of the model, best first.

    It does not call JAX, unless the rows are sharded.
    """

    def __init__(
        self, rng: Generator, problem: Problem, priors: Hyperpriors, *labellings: np.ndarray
    ) -> None:
        """Any labellings of the subsample are tried too."""
        some = problem.subsample(SEARCH_ROWS).with_kind(Infinite())
        self.rng = rng
        self.problem = problem
        self.priors = priors
        self.rows = some.data
        some = some.without_empty_groups()
        m = self.rows.size
        plan = Plan(hyperparameters=1, collapsed=m, split_merges=4, base=2)
        self._chain = Chain(some, priors, HeldRows.of(some, some.data), m, plan)
        self.candidates = latest = [*self._cuts(), *map(self.fitted, labellings)]
        for count, work in _ROUNDS:
            latest = [self._improved(x, work) for x in _ranked(latest)[:count]]
            self.candidates = _ranked(self.candidates + latest)

    @property
    def best(self) -> Candidate:
        return _contenders(self.candidates)[0]

    @property
    def goes_on(self) -> bool:
        """Whether it has clusters `on_all_rows`, whose bound knows nothing of groups."""
        is_thin = self.problem.data.size >= _MOST_THINNING * SEARCH_ROWS
        return is_thin and not self.problem.sharded and not self.problem.prior.groups

    @cached_property
    def on_all_rows(self) -> SoftClusters:
        (start,) = self.starts(1, self.problem.prior.kind.room(SEARCH_ROWS))
        search = AllRows(self.rng, self.problem, self.priors)
        return search.refined(start.stats, start.position.base)

    def fitted(self, labels: np.ndarray) -> Candidate:
        """These labels of `rows`, with the hyperparameters fitted afresh to them."""
        chain = self._chain
        labels = in_order_of_appearance(labels)
        chain.start(self.rng, first_position(self.rng, chain.family, self.priors, labels))
        return self._scored(chain.fit_hyperparameters())

    def starts(self, count: int, most_clusters: int) -> list[Candidate]:
        """The best, and then each that is least like those before it among the nearly as good."""
        good = _contenders([x for x in self.candidates if x.clusters <= most_clusters])
        good = [x for x in good if good[0].score.is_matched_by(x.score)]
        chosen, distances = [good[0]], np.full(len(good), np.inf)
        while len(chosen) < count:
            last = chosen[-1].position.labels
            to_last = [variation_of_information(last, x.position.labels) for x in good]
            distances = np.minimum(distances, to_last)
            chosen.append(good[distances.argmax()])
        return chosen

    def _cuts(self) -> list[Candidate]:
        family, one = self._chain.family, np.zeros(self.rows.size, int)
        found = {one.tobytes(): self.fitted(one)}
        for ladder in ladders(family, self.rows):
            scores = [found[one.tobytes()].score]
            for labels in ladder:
                is_dear = (labels.max() + 1) * family.cluster_work > _WORK_ON_A_CUT
                if is_dear and scores[3:] and scores[-1] < max(scores):
                    break
                if (key := labels.tobytes()) not in found:
                    found[key] = self.fitted(labels)
                scores.append(found[key].score)
        return list(found.values())

    def _scored(self, draws: Trace | None = None) -> Candidate:
        found, chain = score(self._chain, draws), self._chain
        position = chain.position()
        slots, labels = np.unique(position.labels, return_inverse=True)
        stats = chain.clusters.stats[slots]
        return Candidate(found, position._replace(labels=labels, tables=None), stats)

    def _improved(self, candidate: Candidate, work: int) -> Candidate:
        """After merges of the pieces of one group, and Gibbs sweeps."""
        chain = self._chain
        chain.formulas.base[:] = candidate.position.base
        groups = best_merges(chain.formulas, candidate.stats)
        if len(set(groups)) < candidate.clusters:
            candidate = _ranked([candidate, self.fitted(groups[candidate.position.labels])])[0]
        chain.start(self.rng, candidate.position)
        sweeps = max(work // (candidate.clusters + 4), 2)
        chain.step(Schedule.of(sweeps, adaptation=ADAPTATION, keep=False))
        return self._scored()


def _contenders(ranked: list[Candidate]) -> list[Candidate]:
    """Those that the score cannot tell from the first, and that predict about as well as any."""
    near = [x for x in ranked if not ranked[0].score.outweighs(x.score)]
    sharpest = max(near, key=lambda x: x.score.predictive)
    return [x for x in near if not sharpest.score.outpredicts(x.score)]


def _ranked(candidates: list[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda x: -x.score.evidence)
