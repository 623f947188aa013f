"""A point estimate of the partition, from contingency tables and never an m-by-m matrix.

Both losses between partitions c and z are Σ f(sizes of c) + Σ f(sizes of z) − 2 Σ f(cells of their
table), with f(n) = n log n for the variation of information and n² − n for Binder's. An
observation on the remainder is alone in its cluster, and adds f(1) = 0.
"""

import math
from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
from scipy.special import xlogy

from numpyro_crm._runtime.native import entry
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.results.posterior import Posterior
from numpyro_crm.mixture.results.scan import DRAWN_LABEL, LIKELIEST_LABEL, RESPONSIBILITIES

Cost = Callable[[np.ndarray], np.ndarray]
LOSSES: dict[str, Cost] = {"vi": lambda n: xlogy(n, n), "binder": lambda n: n * (n - 1.0)}

_MOST_LABELS = 1_000_000
_LEAST_DRAWS, _MOST_DRAWS = 32, 2000
_SCORING_BUDGET = 100_000_000


def _draws_to_use(posterior: Posterior, data: Rows) -> Posterior:
    """With many rows a few draws settle the loss, which is a sum over the rows."""
    most = int(np.clip(_MOST_LABELS // data.size, _LEAST_DRAWS, _MOST_DRAWS))
    return posterior.subset(posterior.draws_for(data, min(2 * _LEAST_DRAWS, most), most))


def best_partition(posterior: Posterior, data: Rows, loss: str) -> np.ndarray:
    """The best of one cluster and some draws' partitions, improved by local search."""
    posterior = _draws_to_use(posterior, data)
    draws, f = posterior.stack(DRAWN_LABEL, data), LOSSES[loss](np.arange(data.size + 2.0))
    some = np.linspace(
        0, len(draws) - 1, np.clip(_SCORING_BUDGET // draws.size // 2, 4, 64), dtype=int
    )
    # Each of these costs a pass over the data, as a draw does, and with many rows they agree.
    count = posterior.draws_for(data, 8, max(_MOST_LABELS // 4 // data.size, 4))
    few = some[:: math.ceil(len(some) / count)]
    likeliest = posterior.take(few).stack(LIKELIEST_LABEL, data)
    candidates = [by_size(x) for x in (np.zeros(data.size, int), *likeliest, *draws[some])]

    def expected_loss(candidate: np.ndarray) -> float:
        table = np.zeros((posterior.instantiated, candidate.max() + 1), np.int64)
        shared = _shared_cost(draws, candidate, f, table)
        return f[np.bincount(candidate)].sum() - 2 * shared / len(draws)

    return by_size(_search(posterior, draws, min(candidates, key=expected_loss), f))


@entry
def _shared_cost(
    draws: np.ndarray, partition: np.ndarray, f: np.ndarray, table: np.ndarray
) -> float:
    """Σ f(cell), over the tables of all the draws."""
    total = 0.0
    for draw in range(len(draws)):
        for row in range(len(partition)):
            if draws[draw, row] < len(table):
                table[draws[draw, row], partition[row]] += 1
        for row in range(len(partition)):
            if draws[draw, row] < len(table):
                total += f[table[draws[draw, row], partition[row]]]
                table[draws[draw, row], partition[row]] = 0
    return total


def by_size(labels: np.ndarray) -> np.ndarray:
    """Renumber the clusters from the largest down."""
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def contingency_tables(
    posterior: Posterior, draws: np.ndarray, partition: np.ndarray, spare: int = 0
) -> np.ndarray:
    """Counts with the axes (draw, instantiated atom, cluster)."""
    shape = len(draws), posterior.components, partition.max() + 1 + spare
    cells = (np.arange(shape[0])[:, None] * shape[1] + draws) * shape[2] + partition
    counts = np.bincount(cells.ravel(), minlength=np.prod(shape)).reshape(shape)
    return counts[:, : posterior.instantiated]


def _search(
    posterior: Posterior, draws: np.ndarray, partition: np.ndarray, f: np.ndarray
) -> np.ndarray:
    """Move single observations and merge clusters for as long as the expected loss falls."""
    step, by_row = np.diff(f), np.ascontiguousarray(draws.T)
    for _ in range(50):
        partition = by_size(partition)
        tables = np.ascontiguousarray(contingency_tables(posterior, draws, partition, spare=4))
        sizes = np.bincount(partition, minlength=tables.shape[2])
        moved = _move_rows(by_row, partition, tables, sizes, step, np.empty(len(sizes)))
        if not moved and not _merge_best_pair(tables, sizes, partition, f):
            break
    return partition


@entry
def _move_rows(
    by_row: np.ndarray,
    partition: np.ndarray,
    tables: np.ndarray,
    sizes: np.ndarray,
    step: np.ndarray,
    change: np.ndarray,
) -> bool:
    """Move each row in turn to the cluster where it costs least. Returns whether any moved."""
    moved, (draws, instantiated, clusters) = False, tables.shape
    for row in range(len(partition)):
        current = best = partition[row]
        for cluster in range(clusters):
            change[cluster] = step[sizes[cluster] - (cluster == current)] * draws / 2
        for draw in range(draws):
            if by_row[row, draw] < instantiated:
                cells = tables[draw, by_row[row, draw]]
                for cluster in range(clusters):
                    change[cluster] -= step[cells[cluster] - (cluster == current)]
        for cluster in range(clusters):
            best = cluster if change[cluster] < change[best] - 1e-9 * draws else best
        if best != current:
            moved, partition[row] = True, best
            sizes[current] -= 1
            sizes[best] += 1
            for draw in range(draws):
                if by_row[row, draw] < instantiated:
                    tables[draw, by_row[row, draw], current] -= 1
                    tables[draw, by_row[row, draw], best] += 1
    return moved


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
    posterior: Posterior, data: Rows, partition: np.ndarray, points: Rows, weights: Any = 1.0
) -> np.ndarray:
    """For each point, the probability of joining each cluster of the partition.

    In each draw a point picks an atom, and then the cluster of a random observation on that atom.
    `weights` has, for each cluster, the number of observations that one of these stands for.
    """
    posterior = _draws_to_use(posterior, data)
    labels = posterior.chunks(DRAWN_LABEL, data)
    tables = chain.from_iterable(
        contingency_tables(posterior, chunk, partition) * weights for chunk in labels
    )
    responsibilities = chain.from_iterable(posterior.chunks(RESPONSIBILITIES, points))
    total = np.zeros((points.size, partition.max() + 1))
    for table, of_points in zip(tables, responsibilities, strict=True):
        total += of_points[:, : posterior.instantiated] @ (
            table / np.maximum(table.sum(1, keepdims=True), 1)
        )
    return total / posterior.size


def coclustering(posterior: Posterior, data: Rows) -> np.ndarray:
    together = np.zeros((data.size, data.size))
    for part in posterior.parts(data.size * posterior.components // 4):
        chunk = part.stack(DRAWN_LABEL, data)
        members = (chunk.T[:, :, None] == np.arange(posterior.instantiated)).reshape(data.size, -1)
        members = members[:, members.any(0)].astype(np.float32)
        together += members @ members.T
    np.fill_diagonal(together, posterior.size)
    return together / posterior.size
