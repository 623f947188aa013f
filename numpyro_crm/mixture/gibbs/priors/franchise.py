"""The Chinese restaurant franchise of Teh and others (2006), in which the root sees tables."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native_methods, record
from numpyro_crm.mixture.gibbs.clusters import Allocations, Clusters
from numpyro_crm.mixture.gibbs.priors.exchangeable import Exchangeable


class Seating:
    lone_rows: int
    """How many rows have a table to themselves."""


@native_methods
class Franchise(NamedTuple):
    """An `Urn` for the rows that are alone at a table. Such a row moves with its table, by the
    root's own urn, and so can open a cluster or close one.
    """

    root: Exchangeable
    of_row: np.ndarray
    """The group of each row."""
    counts: np.ndarray
    """(slot, group): the rows."""
    latest: np.ndarray
    """(slot, group): the row that was seated last."""
    queue: np.ndarray
    """The rows, in the order in which they were last seated."""
    lone: np.ndarray
    """First come the rows that have a table to themselves."""
    seating: Seating

    def draw_tables(
        self, rng: Generator, clusters: Clusters, rows: Allocations, masses: np.ndarray
    ) -> int:
        """Seat the rows, given each cluster's prior mass in a group. Returns the number of tables.

        By Feller's coupling, the rows of a group and cluster come in random order, and each either
        opens a table or joins the latest.
        """
        m = len(rows.labels)
        is_alone = rows.members
        for place in range(clusters.usage.occupied):
            self.clear(clusters.slots[place])
        total = 0
        for turn in range(m):
            # The whole part of one uniform draw picks the row, and its fraction seats it.
            level = rng.random() * (m - turn)
            other = turn + int(level)
            row = self.queue[other]
            self.queue[other] = self.queue[turn]
            self.queue[turn] = row
            k, j = rows.labels[row], self.of_row[row]
            opens = (level - int(level)) * (self.counts[k, j] + masses[k]) <= masses[k]
            if not opens:
                is_alone[self.latest[k, j]] = 0
            is_alone[row] = opens
            self.latest[k, j] = row
            self.counts[k, j] += 1
            self.root.tables[k] += opens
            total += opens
        found = 0
        for row in range(m):
            self.lone[found] = row
            found += is_alone[row]
        self.seating.lone_rows = found
        return total

    def movable_rows(self, rows: Allocations) -> int:
        return self.seating.lone_rows

    @inlined
    def row_at(self, turn: int) -> int:
        return self.lone[turn]

    @inlined
    def weight(self, k: int, row: int, own: int) -> float:
        return self.root.weight(k, row, own)

    @inlined
    def log_new_weight(self, others: int) -> float:
        return self.root.log_new_weight(others)

    def clear(self, k: int) -> None:
        self.root.tables[k] = 0
        for j in range(self.counts.shape[1]):
            self.counts[k, j] = 0

    @inlined
    def tally(self, k: int, row: int, change: int) -> None:
        self.root.tables[k] += change
        self.counts[k, self.of_row[row]] += change

    def reweigh(self, k: int) -> None:
        self.root.reweigh(k)

    def reweigh_all(self, clusters: Clusters) -> None:
        self.root.reweigh_all(clusters)


def franchise_of(root: Exchangeable, of_row: np.ndarray, groups: int) -> Franchise:
    counts, latest = np.zeros((2, len(root.tables), groups), np.int32)
    return Franchise(
        root=root,
        of_row=np.array(of_row, np.int64),
        counts=counts,
        latest=latest,
        queue=np.arange(len(of_row)),
        lone=np.zeros(len(of_row), np.int64),
        seating=record(Seating),
    )
