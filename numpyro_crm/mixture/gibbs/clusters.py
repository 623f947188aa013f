"""The state of the partition, which every move reads and keeps up to date."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native, record
from numpyro_crm.mixture.families.formulas import Formulas, LinkedFormulas

EMPTY, LAUNCH_I, LAUNCH_J, MERGED = range(-4, 0)
"""Slots after the clusters': one for the prior, and three for a proposed split: the two of Jain
and Neal's (2004) launch state, and their union."""


class Usage:
    """Numbers of slots."""

    occupied: int
    most: int
    """The most that were ever occupied."""


class Clusters(NamedTuple):
    """Arrays with an entry for each slot that a cluster can take."""

    slots: np.ndarray
    """All of them, with the occupied ones first."""
    usage: Usage
    sizes: np.ndarray
    row_sums: np.ndarray
    """The sum of the rows' indices, which names the row of a cluster of one."""
    stats: np.ndarray
    cache: np.ndarray
    atoms: np.ndarray
    cumulative: np.ndarray
    """The running total of one row's probabilities, along the occupied slots."""
    anchors: np.ndarray
    """The place of the row that a blocked update holds fixed."""
    one_slot: np.ndarray


class Allocations(NamedTuple):
    features: np.ndarray
    latent: np.ndarray
    """The rows whose missing or censored values are drawn."""
    labels: np.ndarray
    """The slot of each row."""
    previous: np.ndarray
    """The labels before a blocked update, which may be rejected."""
    members: np.ndarray
    """The rows of a split or a merge, as `~row` once they are allocated to its second cluster."""


def no_clusters(formulas: Formulas, capacity: int) -> Clusters:
    """Memory that is never touched costs nothing, so the capacity may be generous."""
    size = capacity - EMPTY
    stats, cache, atoms = (np.zeros((size, *shape)) for shape in formulas.shapes)
    return Clusters(
        slots=np.arange(capacity, dtype=np.int64),
        usage=record(Usage),
        sizes=np.zeros(size, np.int64),
        row_sums=np.zeros(size, np.int64),
        stats=stats,
        cache=cache,
        atoms=atoms,
        cumulative=np.zeros(size),
        anchors=np.zeros(size, np.int64),
        one_slot=np.zeros(1, np.int64),
    )


def no_labels(features: np.ndarray, latent: np.ndarray | None) -> Allocations:
    """It has its own copy of features that the sampler writes to."""
    work = np.zeros((3, len(features)), np.int64)
    if latent is None:
        return Allocations(features, np.zeros(0, np.int64), *work)
    return Allocations(features.copy(), latent, *work)


def occupy(clusters: Clusters, sizes: np.ndarray) -> None:
    """Take the first slots to have these sizes, and the others to be empty."""
    clusters.sizes[:] = 0
    clusters.sizes[: len(sizes)] = sizes
    clusters.slots[:] = np.argsort(clusters.sizes[:EMPTY] == 0, kind="stable")
    clusters.usage.occupied = clusters.usage.most = int(np.count_nonzero(sizes))


@native
def blend(stats: np.ndarray, k: int, first: int, second: int) -> None:
    """Give slot `k` the statistics of two others together; of `EMPTY` twice, to clear it."""
    for i in range(stats.shape[1]):
        for j in range(stats.shape[2]):
            stats[k, i, j] = stats[first, i, j] + stats[second, i, j]


@native
def open_slot(clusters: Clusters) -> int:
    k = clusters.slots[clusters.usage.occupied]
    clusters.usage.occupied += 1
    clusters.usage.most = max(clusters.usage.occupied, clusters.usage.most)
    clusters.sizes[k] = clusters.row_sums[k] = 0
    blend(clusters.stats, k, EMPTY, EMPTY)
    return k


@native
def close_slot(clusters: Clusters, k: int) -> None:
    last = clusters.usage.occupied = clusters.usage.occupied - 1
    clusters.sizes[k] = 0
    for place in range(last):
        if clusters.slots[place] == k:
            clusters.slots[place] = clusters.slots[last]
    clusters.slots[last] = k


@native
def refresh_all(formulas: LinkedFormulas, clusters: Clusters) -> None:
    """Compute the predictive law of every cluster, and of a new one."""
    formulas.refresh(clusters.stats, clusters.cache, EMPTY)
    for place in range(clusters.usage.occupied):
        formulas.refresh(clusters.stats, clusters.cache, clusters.slots[place])


@native
@inlined
def log_predictive_in(
    formulas: LinkedFormulas, clusters: Clusters, rows: Allocations, row: int, k: int, home: int
) -> float:
    """Of one row, which is among those of `home`, in one slot."""
    clusters.one_slot[0] = k
    out = clusters.cumulative[-1:]
    formulas.log_predictives(
        rows.features[row : row + 1], clusters.cache, clusters.one_slot, home, out
    )
    return out[0]


@native
def draw_atoms(rng: Generator, formulas: LinkedFormulas, clusters: Clusters) -> None:
    for place in range(clusters.usage.occupied):
        k = clusters.slots[place]
        formulas.draw_atom(rng, clusters.stats, k, clusters.atoms, k)


@native
def recount(formulas: LinkedFormulas, clusters: Clusters, rows: Allocations) -> None:
    """The statistics afresh from the labels, so that no rounding builds up."""
    for place in range(clusters.usage.occupied):
        blend(clusters.stats, clusters.slots[place], EMPTY, EMPTY)
    formulas.add_rows(rows.features, rows.labels, clusters.stats)


@native
def count_rows(clusters: Clusters, rows: Allocations) -> None:
    for place in range(clusters.usage.occupied):
        k = clusters.slots[place]
        clusters.sizes[k] = clusters.row_sums[k] = 0
    for row in range(len(rows.labels)):
        k = rows.labels[row]
        clusters.sizes[k] += 1
        clusters.row_sums[k] += row
