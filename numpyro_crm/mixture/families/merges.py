"""Joins the clusters that are pieces of one group, by their marginal likelihoods."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import gammaln

from numpyro_crm.mixture.families.batches import log_marginals
from numpyro_crm.mixture.families.formulas import SIZE, Floats, Formulas

# In nats. Later steps can shrink a cluster but seldom split one, so a close call keeps both.
_BENEFIT_OF_THE_DOUBT = 2.0
LEAST_MARGIN = 10.0
"""In nats: a Bayes factor of 20,000."""


def margin(parameters: int) -> float:
    """What a score must gain to be clearly better.

    Two draws from one mode differ by about the root of their number of parameters.
    """
    return LEAST_MARGIN + 2 * math.sqrt(parameters)


def best_merges(
    formulas: Formulas,
    stats: Floats,
    responsibilities: Floats | None = None,
    total: Callable[[Floats], Floats] = np.asarray,
) -> np.ndarray:
    """Each cluster's group, from the best cut of a tree that merges them all. If the statistics are
    those of `responsibilities`, their entropy counts too; `total` sums it over the processes.

    A cluster that lies in many pieces loses by any one merge and gains only from all of them, so
    the merging must go on through the losses. The bound is a sum over groups, so the cut is exact.
    Each tree is known by one of its members, its root.
    """
    stats, index = stats.copy(), np.arange(len(stats))
    soft = np.zeros((len(stats), 0)) if responsibilities is None else responsibilities
    soft = soft.astype(np.float32)
    entropies = entropy(soft)

    def bounds(pairs: Floats, entropies: Floats) -> Floats:
        size = np.maximum(pairs[:, SIZE, 0], 1.0)
        weight = gammaln(size) + _BENEFIT_OF_THE_DOUBT * np.minimum((size - 1) / 3, 1)
        return log_marginals(formulas, pairs) + weight + total(entropies)

    def compare(tree: int, others: np.ndarray) -> None:
        """The change in the bound from a merge with each, for each row of the smaller tree."""
        rows = np.flatnonzero(soft[tree] > 1e-6)
        theirs = soft[others[:, None], rows]
        together = entropy(soft[tree, rows] + theirs) - entropy(theirs) + entropies[others]
        found = bounds(stats[tree] + stats[others], together)
        smaller = np.maximum(np.minimum(stats[tree, SIZE, 0], stats[others, SIZE, 0]), 0.01)
        merged[tree, others] = merged[others, tree] = found
        gains[tree, others] = gains[others, tree] = (found - alone[tree] - alone[others]) / smaller

    alone, (merged, gains) = bounds(stats, entropies), np.full((2, len(index), len(index)), -np.inf)
    for tree in index[1:]:
        compare(tree, index[:tree])
    root, group, best = index.copy(), index.copy(), alone.copy()
    for _ in index[1:]:
        first, second = divmod(int(gains.argmax()), len(index))
        alone[first], apart = merged[first, second], best[first] + best[second]
        stats[first] += stats[second]
        soft[first] += soft[second]
        entropies[first], root[root == second] = entropy(soft[first]), first
        gains[second] = gains[:, second] = -np.inf
        if alone[first] > apart:
            group[root == first] = first
        best[first] = max(alone[first], apart)
        if len(others := np.flatnonzero((root == index) & (index != first))):
            compare(first, others)
    return group


def entropy(responsibilities: Floats) -> Floats:
    return -(responsibilities * np.log(responsibilities + 1e-30)).sum(-1, dtype=float)
