"""Joins overlapping clusters by their probabilities of misclassification (Hennig, 2010)."""

import numpy as np

from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.results.clustering import Clustering
from numpyro_crm.mixture.results.partition import by_size, membership
from numpyro_crm.mixture.results.posterior import Posterior

OVERLAP = 0.1
"""Two clusters overlap much if this share of one's rows would be classified to the other. Two equal
normal groups do when they lie 2.6 standard deviations apart."""
LARGE_SHARE, LARGE_SIZE = 0.02, 3
_DRAWS = 100


def count_large(sizes: np.ndarray) -> int:
    return int((sizes >= max(LARGE_SIZE, LARGE_SHARE * sizes.sum())).sum())


class Overlaps:
    def __init__(self, posterior: Posterior, rows: Rows, clustering: Clustering) -> None:
        chosen, stands_for = clustering.sample()
        self.clustering, some, labels = clustering, rows.take(chosen), clustering.labels[chosen]
        self.probabilities = membership(posterior.subset(_DRAWS), some, labels, some, stands_for)
        # A row that is always alone on the remainder still belongs to its own cluster.
        self.probabilities[np.arange(len(labels)), labels] += 1e-9
        self.weights, members = stands_for[labels], np.eye(len(stands_for))[labels]
        self.centres = members.T @ np.nan_to_num(some.matrix) / members.sum(0)[:, None]

    def misclassification(self, groups: np.ndarray) -> np.ndarray:
        """For each (i, j), the probability that a row of group i is classified to group j."""
        joined = np.eye(groups.max() + 1)
        probabilities = self.probabilities @ joined[groups]
        weighted = probabilities.T * self.weights
        return (
            weighted
            @ joined[probabilities.argmax(1)]
            / weighted.sum(1, keepdims=True)
            * (1 - joined)
        )

    def merged(self, count: int | None) -> Clustering:
        sizes = np.bincount(self.clustering.labels)
        if count is not None and count > len(sizes):
            raise ValueError(
                f"count is {count}, but the partition has only {len(sizes)} cluster(s)."
            )
        groups = np.arange(len(sizes))
        while groups.max() >= (count or 1):
            overlap = self.misclassification(groups)
            if count is None and overlap.max() < OVERLAP:
                break
            overlap += self._closeness(groups)
            # With a count the tiny clusters join others first, or a few outliers would use it up.
            totals = np.bincount(groups, sizes)
            if count is not None and count_large(totals) < len(totals):
                overlap[np.arange(len(totals)) != totals.argmin()] = -1
            np.fill_diagonal(overlap, -1)
            first, second = np.unravel_index(overlap.argmax(), overlap.shape)
            groups = np.unique(np.where(groups == first, second, groups), return_inverse=True)[1]
        return self.clustering._replace(labels=by_size(groups[self.clustering.labels]))

    def _closeness(self, groups: np.ndarray) -> np.ndarray:
        """It decides only among groups that do not overlap at all, by their nearest centres."""
        distances = np.linalg.norm(self.centres - self.centres[:, None], axis=2)
        found = np.zeros((groups.max() + 1,) * 2)
        np.maximum.at(found, (groups[:, None], groups), 1e-6 / (1 + distances))
        return found
