"""A fit's partition, and the rows by which its clusters are tied to the components."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.problem import mixing_order
from numpyro_crm.mixture.results.partition import best_partition, by_size, membership
from numpyro_crm.mixture.results.posterior import Posterior
from numpyro_crm.mixture.results.scan import RESPONSIBILITIES
from numpyro_crm.mixture.results.splitting import with_clear_splits

# A row says nothing if it removes under this share of the doubt about its component.
_LEAST_INFORMATION, _DRAWS = 0.2, 16
# So many rows tell a cluster's components well enough, of all the clusters and of each.
_ROWS, _LEAST_ROWS = 2000, 50


class Clustering(NamedTuple):
    labels: np.ndarray
    """For each row, with the largest cluster first."""
    deciding: np.ndarray
    """The rows that say something of their cluster."""

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Some deciding rows of each cluster; and by cluster, the rows that one stands for."""
        shuffled = self.deciding[mixing_order(len(self.deciding))]
        ordered = shuffled[np.argsort(self.labels[shuffled], kind="stable")]
        sizes = np.bincount(self.labels[ordered])
        taken = np.minimum(np.maximum(-(-sizes * _ROWS // len(ordered)), _LEAST_ROWS), sizes)
        ranks = np.arange(len(ordered)) - np.repeat(sizes.cumsum() - sizes, sizes)
        return np.sort(ordered[ranks < np.repeat(taken, sizes)]), sizes / taken


def find_clustering(posterior: Posterior, rows: Rows, loss: str) -> Clustering:
    """Rows that say nothing would be least wrong in one cluster with all the others. So the others
    decide the partition, and each of these then joins its likeliest cluster.
    """
    is_silent = says_nothing(posterior, rows)
    deciding, labels = np.flatnonzero(~is_silent), np.zeros(rows.size, int)
    some = rows.take(deciding)
    found = best_partition(posterior, some, loss)
    labels[deciding] = found = with_clear_splits(posterior, some, found)
    if is_silent.any():
        others = rows.take(np.flatnonzero(is_silent))
        labels[is_silent] = membership(posterior.subset(4 * _DRAWS), some, found, others).argmax(1)
    return Clustering(by_size(labels), deciding)


def says_nothing(posterior: Posterior, rows: Rows) -> np.ndarray:
    """Only a row with less data than others can: a whole one between two groups does speak."""
    lacks: Any = ~np.reshape(rows.is_exact, (rows.size, -1)).all(1)
    if rows.exposure is not None:
        exposure = rows.exposure.reshape(rows.size, -1)
        lacks |= (exposure < np.quantile(exposure, 0.95, 0) / 2).any(1)
    if not lacks.any():
        return lacks
    draws = posterior.subset(_DRAWS)
    chunks = draws.chunks(RESPONSIBILITIES, rows.take(np.flatnonzero(lacks)))
    doubt = sum(entr(np.maximum(x, 0)).sum((0, 2)) for x in chunks)
    lacks[lacks] = doubt > (1 - _LEAST_INFORMATION) * entr(draws.weights).sum()
    return lacks & ((~lacks).sum() > 1)
