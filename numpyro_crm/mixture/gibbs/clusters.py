"""The state of the partition, which every move reads and keeps up to date."""

import math
from typing import NamedTuple

import numpy as np

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.formulas import Formulas
from numpyro_crm.mixture.gibbs.eppf import EPPF, log_tilted_moment

EMPTY, LAUNCH_I, LAUNCH_J, MERGED = range(-4, 0)
"""Slots after the clusters': one for the prior, and three for a proposed split: the two of Jain
and Neal's (2004) launch state, and their union."""
OCCUPIED, MOST = range(2)
"""The entries of `Clusters.used`: how many slots are occupied, and the most that ever were."""
PREDICTIVE, LEAVE_ONE_OUT = range(2)
LOG_WEIGHT, ANCHOR, CUMULATIVE = range(3)
"""The rows of `Clusters.work`. The blocked update has the first two, the collapsed the last."""


class Clusters(NamedTuple):
    """Arrays with an entry for each slot that a cluster can take."""

    slots: np.ndarray
    """All of them, with the occupied ones first."""
    used: np.ndarray
    sizes: np.ndarray
    tables: np.ndarray
    """The sizes that the EPPF sees. Without groups this is the array `sizes` itself."""
    row_sums: np.ndarray
    """The sum of the rows' indices, which names the row of a cluster of one."""
    stats: np.ndarray
    cache: np.ndarray
    log_gains: np.ndarray
    """What the EPPF gains from one more row, and from the last one."""
    atoms: np.ndarray
    work: np.ndarray


class Allocations(NamedTuple):
    features: np.ndarray
    labels: np.ndarray
    """The slot of each row."""
    previous: np.ndarray
    """The labels before a blocked update, which may be rejected."""
    members: np.ndarray
    """The rows of a split or a merge, as `~row` once they are allocated to its second cluster."""


def no_clusters(formulas: Formulas, capacity: int, is_grouped: bool = False) -> Clusters:
    """Memory that is never touched costs nothing, so the capacity may be generous."""
    size = capacity - EMPTY
    stats, cache, atoms = (np.zeros((size, *shape)) for shape in formulas.shapes)
    slots, (sizes, sums) = np.arange(capacity, dtype=np.int64), np.zeros((2, size), np.int64)
    gains, work = np.zeros((size, 2)), np.zeros((CUMULATIVE + 1, size))
    used, tables = np.zeros(2, np.int64), sizes.copy() if is_grouped else sizes
    return Clusters(slots, used, sizes, tables, sums, stats, cache, gains, atoms, work)


def no_labels(features: np.ndarray) -> Allocations:
    return Allocations(features, *np.zeros((3, len(features)), np.int64))


def occupy(clusters: Clusters, sizes: np.ndarray) -> None:
    """Take the first slots to have these sizes, and the others to be empty."""
    clusters.sizes[:] = 0
    clusters.sizes[: len(sizes)] = sizes
    clusters.slots[:] = np.argsort(clusters.sizes[:EMPTY] == 0, kind="stable")
    clusters.used[:] = np.count_nonzero(sizes)


@native
def blend(stats: np.ndarray, k: int, first: int, second: int) -> None:
    """Give slot `k` the statistics of two others together; of `EMPTY` twice, to clear it."""
    for i in range(stats.shape[1]):
        for j in range(stats.shape[2]):
            stats[k, i, j] = stats[first, i, j] + stats[second, i, j]


@native
def open_slot(clusters: Clusters) -> int:
    k = clusters.slots[clusters.used[OCCUPIED]]
    clusters.used[OCCUPIED] += 1
    clusters.used[MOST] = max(clusters.used[OCCUPIED], clusters.used[MOST])
    clusters.sizes[k] = clusters.tables[k] = clusters.row_sums[k] = 0
    blend(clusters.stats, k, EMPTY, EMPTY)
    return k


@native
def close_slot(clusters: Clusters, k: int) -> None:
    clusters.used[OCCUPIED] -= 1
    clusters.sizes[k] = 0
    for place in range(clusters.used[OCCUPIED]):
        if clusters.slots[place] == k:
            clusters.slots[place] = clusters.slots[clusters.used[OCCUPIED]]
    clusters.slots[clusters.used[OCCUPIED]] = k


@native
def refresh(formulas: Formulas, eppf: EPPF, clusters: Clusters, k: int) -> None:
    formulas.refresh(clusters.stats, clusters.cache, k)
    size = clusters.tables[k]
    own = log_tilted_moment(eppf, size)
    clusters.log_gains[k, PREDICTIVE] = log_tilted_moment(eppf, size + 1) - own
    clusters.log_gains[k, LEAVE_ONE_OUT] = (
        own - log_tilted_moment(eppf, size - 1) if size > 1 else -math.inf
    )


@native
def refresh_all(formulas: Formulas, eppf: EPPF, clusters: Clusters) -> None:
    formulas.refresh(clusters.stats, clusters.cache, EMPTY)
    for place in range(clusters.used[OCCUPIED]):
        refresh(formulas, eppf, clusters, clusters.slots[place])


@native
def recount(formulas: Formulas, clusters: Clusters, rows: Allocations) -> None:
    """The statistics afresh from the labels, so that no rounding builds up."""
    for place in range(clusters.used[OCCUPIED]):
        k = clusters.slots[place]
        clusters.sizes[k] = clusters.row_sums[k] = 0
        blend(clusters.stats, k, EMPTY, EMPTY)
    for row in range(len(rows.labels)):
        k = rows.labels[row]
        formulas.add_row(rows.features, row, 1.0, clusters.stats, k)
        clusters.sizes[k] += 1
        clusters.row_sums[k] += row
