"""A quick soft clustering: cover the data with many components, then alternate EM with merges.

Each process works on its own rows, and only sums over them pass between processes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln, softmax

from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.batches import (
    log_marginals,
    log_predictives,
    no_statistics,
    weighted_statistics,
)
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE, Floats, Formulas
from numpyro_crm.mixture.gibbs.base_update import draw_bases
from numpyro_crm.mixture.problem import Problem

Total = Callable[[np.ndarray], np.ndarray]

SUBSAMPLE = 16_384
_EMPTY = 0.01
_ROUNDS = 4
_EM_STEPS = 5
_BASE_DRAWS = 10
_MISSING_PENALTY = 10.0
# In nats. Later steps can shrink a cluster but not split one, so a close call keeps both.
_BENEFIT_OF_THE_DOUBT = 2.0


def seed_labels(
    rng: Generator, positions: Floats, count: int, gather: Callable[[Any], Any] = np.atleast_2d
) -> np.ndarray:
    """Each row's nearest of `count` spread-out seeds, in the manner of k-means++."""
    distance, labels = np.full(len(positions), np.inf), np.zeros(len(positions), int)
    # A seed with missing values would be near too many rows.
    penalty = _MISSING_PENALTY * np.isnan(positions).sum(1)
    for index, own in enumerate(rng.spawn(count)):
        # Every other seed goes almost to the farthest row, so that small clusters get one.
        score = own.gumbel(size=len(positions)) - penalty
        if index:
            score += (1.0, 4.0)[index % 2] * np.log(distance + 1e-30)
        offers = gather(np.append(score.max(), positions[score.argmax()]))
        seed = np.nan_to_num(offers[offers[:, 0].argmax(), 1:])
        to_seed = np.fmax((positions - seed) ** 2, 0.0).sum(1)
        labels[to_seed < distance] = index
        distance = np.minimum(distance, to_seed)
    return labels


def _seed_statistics(rng: Generator, problem: Problem, data: Rows, count: int) -> Floats:
    """The statistics of the clusters of `seed_labels`, over the rows of every process."""
    family = as_conjugate(problem.family)
    formulas, features = family.formulas(), family.native_rows(data)
    labels = seed_labels(rng, family.positions(data), count, problem.placement.gather)
    stats = no_statistics(formulas, count)
    for k in range(count):
        members = features[labels == k]
        stats[k] = weighted_statistics(formulas, members, np.ones((1, len(members))))[0]
    return problem.total(stats)


def cluster(
    rng: Generator, problem: Problem, formulas: Formulas, n: int, start: Floats | None = None
) -> Floats:
    """The statistics of n clusters, largest first, near a maximum of the variational bound.

    It starts from n seeds, or from the statistics `start`. A learned base measure of `formulas` is
    fitted to them on the way.
    """
    family = as_conjugate(problem.family)
    data, (own,) = problem.local_data(), rng.spawn(1)
    size = -(-data.size * SUBSAMPLE // problem.data.size)
    some = data.take(own.permutation(data.size)[:size])
    features = family.native_rows(some)
    stats = _seed_statistics(rng, problem, some, n) if start is None else start
    for _ in range(_ROUNDS):
        for _ in range(_EM_STEPS):
            stats = ascend(own, problem, formulas, stats, features)[0]
        stats = stats[stats[:, SIZE, 0] > _EMPTY]
        responsibilities = _responsibilities(formulas, stats, features)
        stats = _statistics(own, problem, formulas, stats, features, responsibilities)
        stats = problem.total(stats)
        groups = _best_merges(formulas, stats, responsibilities, problem.total)
        stats = np.array([stats[groups == group].sum(0) for group in np.unique(groups)])
        draw_bases(rng, formulas, family.rules, stats, _BASE_DRAWS)
    everything = family.native_rows(data)
    for _ in range(2):
        stats = ascend(own, problem, formulas, stats, everything)[0]
    return np.concatenate(
        [stats[np.argsort(-stats[:, SIZE, 0])], no_statistics(formulas, n - len(stats))]
    )


def ascend(
    rng: Generator, problem: Problem, formulas: Formulas, stats: Floats, features: Floats
) -> tuple[Floats, float]:
    """One step of variational EM: the new statistics, and their bound up to a constant."""
    found, entropy = np.zeros_like(stats), np.zeros(1)
    for part in np.array_split(features, -(-len(features) // SUBSAMPLE)):
        responsibilities = _responsibilities(formulas, stats, part)
        found += _statistics(rng, problem, formulas, stats, part, responsibilities)
        entropy += _entropy(responsibilities.astype(np.float32)).sum()
    total = problem.total(np.append(found, entropy))
    found = total[:-1].reshape(found.shape)
    sizes = np.maximum(found[:, SIZE, 0], 1.0)
    of_labels = gammaln(sizes).sum() - gammaln(sizes.sum()) + total[-1]
    return found, log_marginals(formulas, found).sum() + of_labels


def _statistics(
    rng: Generator,
    problem: Problem,
    formulas: Formulas,
    before: Floats,
    features: Floats,
    responsibilities: Floats,
) -> Floats:
    is_complete = as_conjugate(problem.family).latent_rows(features) is None
    fill = None if is_complete else (rng, before)
    return weighted_statistics(formulas, features, responsibilities, fill)


def draw_labels(rng: Generator, formulas: Formulas, stats: Floats, features: Floats) -> np.ndarray:
    labels = []
    for part in np.array_split(features, -(-len(features) // SUBSAMPLE)):
        totals = _responsibilities(formulas, stats, part).cumsum(0)
        labels.append((totals < rng.random(len(part)) * totals[-1]).sum(0))
    return np.concatenate(labels)


def _responsibilities(formulas: Formulas, stats: Floats, features: Floats) -> Floats:
    sizes = stats[:, SIZE, 0]
    log_sizes = np.where(sizes > _EMPTY, np.log(np.maximum(sizes, _EMPTY)), -np.inf)
    return softmax(log_sizes[:, None] + log_predictives(formulas, stats, features), 0)


def _best_merges(
    formulas: Formulas, stats: Floats, responsibilities: Floats, total: Total
) -> np.ndarray:
    """Each component's group, from the best cut of a tree that merges them all.

    A cluster that lies in many pieces loses by any one merge and gains only from all of them, so
    the merging must go on through the losses. The bound is a sum over groups, so the cut is exact.
    Each tree is known by one of its members, its root.
    """
    stats, responsibilities, index = (
        stats.copy(),
        responsibilities.astype(np.float32),
        np.arange(len(stats)),
    )

    def bounds_with(tree: int, others: np.ndarray) -> Floats:
        """The bound if it were one cluster with each of the others; with itself, as it is."""
        apart = others != tree
        pairs = stats[tree] + apart[:, None, None] * stats[others]
        rows = np.flatnonzero(responsibilities[tree] > 1e-6)
        own, theirs = (
            responsibilities[tree, rows],
            responsibilities[others[:, None], rows] * apart[:, None],
        )
        overlap = _entropy(own + theirs) - _entropy(theirs)
        size = np.maximum(pairs[:, 0, 0], 1.0)
        weight = gammaln(size) + _BENEFIT_OF_THE_DOUBT * np.minimum((size - 1) / 3, 1)
        return log_marginals(formulas, pairs) + weight + total(overlap + apart * entropy[others])

    entropy = _entropy(responsibilities)
    merged = np.array([bounds_with(tree, index) for tree in range(len(index))])
    root, group, best = index.copy(), index.copy(), np.diag(merged).copy()
    for _ in index[1:]:
        alone, size, alive = np.diag(merged), np.maximum(stats[:, SIZE, 0], _EMPTY), root == index
        # The change in the bound, for each row of the smaller tree.
        gains = (merged - alone - alone[:, None]) / np.minimum(size, size[:, None])
        gains[~(alive & alive[:, None] & (index > index[:, None]))] = -np.inf
        first, second = divmod(int(gains.argmax()), len(index))
        whole, apart = merged[first, second], best[first] + best[second]
        stats[first] += stats[second]
        responsibilities[first] += responsibilities[second]
        entropy[first], root[root == second] = _entropy(responsibilities[first]), first
        if whole > apart:
            group[root == first] = first
        best[first], roots = max(whole, apart), np.unique(root)
        merged[first, roots] = merged[roots, first] = bounds_with(first, roots)
    return group


def _entropy(responsibilities: Floats) -> Floats:
    return -(responsibilities * np.log(responsibilities + 1e-30)).sum(-1, dtype=float)
