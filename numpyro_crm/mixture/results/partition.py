"""A point estimate of the partition, from contingency tables and never an m-by-m matrix.

Both losses between partitions c and z are Σ f(sizes of c) + Σ f(sizes of z) − 2 Σ f(cells of their
table), with f(n) = n log n for the variation of information and n² − n for Binder's. An
observation on the unlisted atoms is alone in its cluster, and adds f(1) = 0.
"""

from collections.abc import Callable
from itertools import chain

import numpy as np
from scipy.special import xlogy

from numpyro_crm.mixture.data.observations import Observations
from numpyro_crm.mixture.results.posterior import (
    Posterior,
    drawn_labels,
    likeliest_labels,
    responsibilities,
)

Cost = Callable[[np.ndarray], np.ndarray]
LOSSES: dict[str, Cost] = {"vi": lambda n: xlogy(n, n), "binder": lambda n: n * (n - 1.0)}

_MOST_LABELS_FOR_SEARCH = 20_000_000
_SCORING_BUDGET = 200_000_000


def best_partition(posterior: Posterior, data: Observations, loss: str) -> np.ndarray:
    """The best of some draws' partitions, improved by local search if all labels fit in memory."""
    cost, labels_in_all = LOSSES[loss], posterior.size * data.size
    some = posterior.subset(int(np.clip(_SCORING_BUDGET // labels_in_all // 2, 4, 64)))
    found = np.concatenate([some.stack(kind, data) for kind in (likeliest_labels, drawn_labels)])
    candidates = [_by_size(labels) for labels in found]

    stored = labels_in_all <= _MOST_LABELS_FOR_SEARCH
    draws = [posterior.stack(drawn_labels, data)] if stored else []
    shared = np.zeros(len(candidates))
    for chunk in draws or posterior.chunks(drawn_labels, data):
        tables = (_tables(posterior, chunk, candidate) for candidate in candidates)
        # Most cells hold 0 or 1, which cost nothing.
        shared += [cost(table[table > 1]).sum() for table in tables]
    own = np.array([cost(np.bincount(candidate)).sum() for candidate in candidates])
    best = candidates[np.argmin(own - 2 * shared / posterior.size)]
    return _by_size(_search(posterior, draws[0], best, cost)) if stored else best


def _by_size(labels: np.ndarray) -> np.ndarray:
    """Renumber the clusters from the largest down."""
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def _tables(
    posterior: Posterior, draws: np.ndarray, partition: np.ndarray, spare: int = 0
) -> np.ndarray:
    """Counts with the axes (draw, listed atom, cluster)."""
    shape = len(draws), posterior.components, partition.max() + 1 + spare
    cells = (np.arange(shape[0])[:, None] * shape[1] + draws) * shape[2] + partition
    counts = np.bincount(cells.ravel(), minlength=np.prod(shape)).reshape(shape)
    return counts[:, : posterior.listed]


def _search(
    posterior: Posterior, draws: np.ndarray, partition: np.ndarray, cost: Cost
) -> np.ndarray:
    """Move single observations and merge clusters for as long as the expected loss falls."""
    f = cost(np.arange(len(partition) + 2.0))
    step, by_row = np.diff(f), np.ascontiguousarray(draws.T)
    for _ in range(50):
        partition = _by_size(partition)
        before = partition.copy()
        tables = _tables(posterior, draws, partition, spare=4)
        sizes = np.bincount(partition, minlength=tables.shape[2])
        for row, labels in enumerate(by_row):
            (which,) = np.nonzero(labels < posterior.listed)
            atoms, current = labels[which], partition[row]
            tables[which, atoms, current] -= 1
            sizes[current] -= 1
            change = step[sizes] - 2 * step[tables[which, atoms]].sum(0) / len(draws)
            improves = change.min() < change[current] - 1e-9
            choice = partition[row] = change.argmin() if improves else current
            tables[which, atoms, choice] += 1
            sizes[choice] += 1
        if np.array_equal(before, partition) and not _merge_best_pair(tables, sizes, partition, f):
            break
    return partition


def _merge_best_pair(
    tables: np.ndarray, sizes: np.ndarray, partition: np.ndarray, f: np.ndarray
) -> bool:
    cells = tables.reshape(-1, len(sizes))
    cells = cells[(cells > 0).sum(1) > 1]
    alone = f[cells].sum(0)
    best, pair = -1e-9, None
    for first in range(len(sizes) - 1):
        rest = slice(first + 1, None)
        shared = f[cells[:, [first]] + cells[:, rest]].sum(0) - alone[first] - alone[rest]
        own = f[sizes[first] + sizes[rest]] - f[sizes[first]] - f[sizes[rest]]
        change = own - 2 * shared / len(tables)
        if change.min() < best:
            best, pair = change.min(), (first, first + 1 + change.argmin())
    if pair is not None:
        partition[partition == pair[1]] = pair[0]
    return pair is not None


def membership(
    posterior: Posterior, data: Observations, partition: np.ndarray, points: Observations
) -> np.ndarray:
    """For each point, the chance of joining each cluster of the partition.

    In each draw a point picks an atom, and then the cluster of a random observation on that atom.
    """
    labels = posterior.chunks(drawn_labels, data)
    tables = chain.from_iterable(_tables(posterior, chunk, partition) for chunk in labels)
    shares = chain.from_iterable(posterior.chunks(responsibilities, points, posterior.components))
    total = np.zeros((points.size, partition.max() + 1))
    for table, share in zip(tables, shares, strict=True):
        total += share[:, : posterior.listed] @ (table / np.maximum(table.sum(1, keepdims=True), 1))
    return total / posterior.size


def coclustering(posterior: Posterior, data: Observations) -> np.ndarray:
    together = np.zeros((data.size, data.size))
    for chunk in posterior.chunks(drawn_labels, data, width=posterior.components):
        members = (chunk.T[:, :, None] == np.arange(posterior.listed)).reshape(data.size, -1)
        members = members[:, members.any(0)].astype(np.float32)
        together += members @ members.T
    np.fill_diagonal(together, posterior.size)
    return together / posterior.size
