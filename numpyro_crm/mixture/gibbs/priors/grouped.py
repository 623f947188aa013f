"""The prior on partitions of grouped rows, by the direct assignment of Teh and others (2006).

Each group is a Dirichlet process on the root. The sweep alternates between two forms of the state.
Given the root's weights, labels move by each group's Pólya urn. Given the tables of the franchise,
the weights are integrated out, and the root moves as it does for exchangeable rows.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native_methods, record
from numpyro_crm.mixture.families.blocks import Block
from numpyro_crm.mixture.families.formulas import LinkedFormulas
from numpyro_crm.mixture.gibbs.clusters import (
    EMPTY,
    LAUNCH_I,
    LAUNCH_J,
    Allocations,
    Clusters,
    refresh_all,
)
from numpyro_crm.mixture.gibbs.hyperpriors import GROUP_ROW, is_learned, log_hyperprior, value_at
from numpyro_crm.mixture.gibbs.moves.blocked import blocked_update
from numpyro_crm.mixture.gibbs.moves.collapsed import collapsed_update
from numpyro_crm.mixture.gibbs.moves.hyperparameters import Hyperparameters, adapted
from numpyro_crm.mixture.gibbs.moves.split_merge import split_merge
from numpyro_crm.mixture.gibbs.plan import Plan, Report, Trace
from numpyro_crm.mixture.gibbs.priors.exchangeable import exchangeable
from numpyro_crm.mixture.gibbs.priors.franchise import Franchise, franchise_of
from numpyro_crm.mixture.weights.eppf import (
    CONCENTRATION,
    EPPF,
    LOG_U,
    log_laplace_exponent,
    log_opening,
    move_to,
)
from numpyro_crm.mixture.weights.given_partition import (
    draw_log_remainder,
    draw_log_weight,
    log_weight_density,
)
from numpyro_crm.numerics.scalars import draw_index, draw_log_gamma, log_add, log_rising

_CONCENTRATION_STEPS = 2
# A split gives its first cluster a share v, with a density proportional to v^(this − 1).
_SHARE_POWER = 0.35


class Hierarchy:
    concentration: float
    log_total: float
    """The log of the root's total mass."""
    new_mass: float
    """The concentration times the root's share that no cluster has."""


class Split:
    """A split or a merge keeps the sum of two weights, and so the root's total (Green, 1995)."""

    log_whole: float
    """The root's weight at the cluster when it is whole."""
    log_spare: float
    """Its weight at the atom that is then empty, which only a finite n has."""
    share: float
    """The first part's share of those two."""


@native_methods
class Grouped(NamedTuple):
    """A `PartitionPrior`, given the root's weights."""

    franchise: Franchise
    group_sizes: np.ndarray
    log_weights: np.ndarray
    """For each slot, the root's unnormalised weight."""
    masses: np.ndarray
    """For each slot, the concentration times the root's share."""
    log_group_weights: np.ndarray
    """(slot, group), up to a constant in each group."""
    hierarchy: Hierarchy
    split: Split

    @property
    def tables(self) -> np.ndarray:
        return self.franchise.root.tables

    def sweep(
        self,
        rng: Generator,
        formulas: LinkedFormulas,
        clusters: Clusters,
        rows: Allocations,
        block: Block,
        plan: Plan,
        adaptation: float,
        report: Report,
    ) -> None:
        self.draw_root(rng, clusters)
        for _ in range(plan.blocked):
            report.blocked += (
                blocked_update(rng, formulas, self, clusters, rows, block) / plan.blocked
            )
        for _ in range(plan.split_merges):
            report.split_merge += (
                split_merge(rng, formulas, self, clusters, rows) / plan.split_merges
            )
        if plan.collapsed:
            refresh_all(formulas, clusters)
            collapsed_update(rng, formulas, self, clusters, rows, plan.collapsed, True)
        log_density = self.update_concentration(rng, clusters, adaptation)
        log_density += self.integrate_root_out(rng, clusters, rows)
        urn = self.franchise
        urn.root.take_turns(rng, formulas, urn, clusters, rows, plan, adaptation, report)
        # With the root's density this is Chib's (1995) estimate of p(labels): their joint density
        # with the tables, over the tables' law given the weights. It holds while no label moves.
        report.log_joint += log_density

    def draw_root(self, rng: Generator, clusters: Clusters) -> None:
        """The root's weights, given the tables and U, which are then no part of the state."""
        root = self.franchise.root
        eppf = root.eppf
        count = clusters.usage.occupied
        total = -math.inf if eppf.n else draw_log_remainder(rng, eppf, 0.0)
        for place in range(eppf.n or count):
            k = clusters.slots[place]
            self.log_weights[k] = draw_log_weight(rng, eppf, root.tables[k] * (place < count))
            total = log_add(total, self.log_weights[k])
        self.hierarchy.log_total = total
        self.set_masses(clusters)
        # A merge proposes an empty atom's weight under this tilt, which no label affects.
        move_to(eppf, eppf.point.mass, eppf.point.sigma, eppf.point.tilt, -total)

    def update_concentration(self, rng: Generator, clusters: Clusters, adaptation: float) -> float:
        """Random-walk Metropolis, with the tables integrated out. Returns `log_urns` at its end."""
        priors, position, steps = self.franchise.root.hyperparameters
        current = self.log_urns(clusters)
        for _ in range(_CONCENTRATION_STEPS * is_learned(priors, GROUP_ROW)):
            before = position[CONCENTRATION]
            position[CONCENTRATION] += steps[CONCENTRATION] * (4 * rng.random() - 2)
            proposed = self.log_urns(clusters)
            is_accepted = math.log(rng.random()) < proposed - current
            if is_accepted:
                current = proposed
            else:
                position[CONCENTRATION] = before
            steps[CONCENTRATION] = adapted(steps[CONCENTRATION], is_accepted, adaptation)
        self.set_masses(clusters)
        return current

    def integrate_root_out(self, rng: Generator, clusters: Clusters, rows: Allocations) -> float:
        """Draw the tables and U. Returns what the root's density lacks of the EPPF of the tables,
        over their probability under its weights.
        """
        root = self.franchise.root
        point = root.eppf.point
        tables = point.sample_size = self.franchise.draw_tables(rng, clusters, rows, self.masses)
        log_u = draw_log_gamma(rng, float(tables)) - self.hierarchy.log_total
        move_to(root.eppf, point.mass, point.sigma, point.tilt, log_u)
        root.hyperparameters.position[LOG_U] = log_laplace_exponent(root.eppf)
        total = -math.lgamma(float(tables))
        for place in range(clusters.usage.occupied):
            k = clusters.slots[place]
            total -= root.tables[k] * math.log(self.masses[k] / self.hierarchy.concentration)
        return total

    def log_urns(self, clusters: Clusters) -> float:
        """The log density of the concentration's position, and of the labels given the root."""
        priors, position, _ = self.franchise.root.hyperparameters
        self.set_masses(clusters)
        total = 0.0
        if is_learned(priors, GROUP_ROW):
            total = log_hyperprior(priors, GROUP_ROW, position[CONCENTRATION])
        log_gamma = math.lgamma(self.hierarchy.concentration)
        for size in self.group_sizes:
            total -= log_rising(self.hierarchy.concentration, size, log_gamma)
        for place in range(clusters.usage.occupied):
            k = clusters.slots[place]
            total += self.log_urn(k, EMPTY, self.masses[k])
        return total

    def log_urn(self, k: int, other: int, mass: float) -> float:
        """What the groups' urns give the rows of two slots as one cluster of this mass."""
        counts = self.franchise.counts
        log_gamma = math.lgamma(mass)
        total = 0.0
        for j in range(counts.shape[1]):
            total += log_rising(mass, counts[k, j] + counts[other, j], log_gamma)
        return total

    def set_masses(self, clusters: Clusters) -> None:
        priors, position, _ = self.franchise.root.hyperparameters
        left = self.hierarchy.concentration = value_at(priors, GROUP_ROW, position[CONCENTRATION])
        for place in range(clusters.usage.occupied):
            k = clusters.slots[place]
            self.set_weight(k, self.log_weights[k])
            left -= self.masses[k]
        self.hierarchy.new_mass = max(left, 1e-15 * self.hierarchy.concentration)

    def set_weight(self, k: int, log_weight: float) -> None:
        self.log_weights[k] = log_weight
        share = math.exp(log_weight - self.hierarchy.log_total)
        self.masses[k] = max(self.hierarchy.concentration * share, 1e-300)

    def seat(self, rows: Allocations, tables: np.ndarray | None) -> None:
        """By default a cluster has one table in each of its groups."""
        if tables is None:
            groups = len(self.group_sizes)
            cells = np.unique(rows.labels * groups + self.franchise.of_row)
            tables = np.bincount(cells // groups, minlength=len(self.tables))
        self.tables[:] = tables

    def begin(self, clusters: Clusters, rows: Allocations) -> None:
        root = self.franchise.root
        root.eppf.point.sample_size = 0
        for place in range(clusters.usage.occupied):
            root.eppf.point.sample_size += root.tables[clusters.slots[place]]
        root.begin(clusters, rows)
        self.tally_all(clusters, rows)

    def write(self, clusters: Clusters, trace: Trace, draw: int, stored: int) -> None:
        self.franchise.root.write(clusters, trace, draw, stored)
        trace.points[draw, CONCENTRATION] = self.hierarchy.concentration
        for place in range(clusters.usage.occupied):
            for j in range(len(self.group_sizes)):
                trace.by_group[stored + place, j] = self.franchise.counts[clusters.slots[place], j]

    def movable_rows(self, rows: Allocations) -> int:
        return len(rows.labels)

    @inlined
    def row_at(self, turn: int) -> int:
        return turn

    @inlined
    def weight(self, k: int, row: int, own: int) -> float:
        return self.franchise.counts[k, self.franchise.of_row[row]] - own + self.masses[k]

    @inlined
    def log_new_weight(self, others: int) -> float:
        return math.log(self.hierarchy.new_mass)

    def clear(self, k: int) -> None:
        for j in range(len(self.group_sizes)):
            self.franchise.counts[k, j] = 0

    @inlined
    def tally(self, k: int, row: int, change: int) -> None:
        self.franchise.counts[k, self.franchise.of_row[row]] += change

    def reweigh(self, k: int) -> None:
        """No label changes the root's weights."""

    def reweigh_all(self, clusters: Clusters) -> None:
        self.set_masses(clusters)

    def draw_weights(self, rng: Generator, clusters: Clusters) -> None:
        for place in range(clusters.usage.occupied):
            k = clusters.slots[place]
            for j in range(len(self.group_sizes)):
                shape = self.franchise.counts[k, j] + self.masses[k]
                self.log_group_weights[k, j] = draw_log_gamma(rng, shape)

    @inlined
    def add_log_weights(self, k: int, first: int, logits: np.ndarray) -> None:
        of_row = self.franchise.of_row
        row = first
        for r in range(len(logits)):
            logits[r] += self.log_group_weights[k, of_row[row]]
            row = row + 1 if row + 1 < len(of_row) else 0

    def log_correction(self, clusters: Clusters) -> float:
        return 0.0

    def tally_all(self, clusters: Clusters, rows: Allocations) -> None:
        for place in range(clusters.usage.occupied):
            self.clear(clusters.slots[place])
        for row in range(len(rows.labels)):
            self.tally(rows.labels[row], row, 1)

    def propose_split(self, rng: Generator, clusters: Clusters, first: int, second: int) -> None:
        eppf = self.franchise.root.eppf
        split = self.split
        split.log_spare = -math.inf
        if first == second:
            if eppf.n:
                slots, count = clusters.slots, clusters.usage.occupied
                other = count + draw_index(rng, eppf.n - count)
                slots[count], slots[other] = slots[other], slots[count]
                split.log_spare = self.log_weights[slots[count]]
            split.log_whole = self.log_weights[first]
            split.share = (1 - rng.random()) ** (1 / _SHARE_POWER)
        else:
            if eppf.n:
                split.log_spare = draw_log_weight(rng, eppf, 0)
            both = log_add(self.log_weights[first], self.log_weights[second])
            # If the spare weight is the larger this is NaN, and the merge is rejected.
            split.log_whole = both + math.log1p(-math.exp(split.log_spare - both))
            split.share = math.exp(self.log_weights[first] - both)
        both = log_add(split.log_whole, split.log_spare)
        self.set_weight(LAUNCH_I, both + math.log(split.share))
        self.set_weight(LAUNCH_J, both + math.log1p(-split.share))

    @inlined
    def launch_odds(self, clusters: Clusters, row: int, head_start: float) -> float:
        odds = self.weight(LAUNCH_J, row, 0) / self.weight(LAUNCH_I, row, 0)
        return max(min(odds, 1e30), 1e-30)

    def log_split_ratio(self, clusters: Clusters, first: int, second: int, count: int) -> float:
        """With the densities of the proposed weights."""
        eppf = self.franchise.root.eppf
        split = self.split
        total = log_opening(eppf, count) - math.exp(split.log_spare + eppf.point.log_u)
        total += log_add(split.log_whole, split.log_spare)
        total -= math.log(_SHARE_POWER) + (_SHARE_POWER - 1) * math.log(split.share)
        total -= log_weight_density(eppf, split.log_whole)
        share = math.exp(split.log_whole - self.hierarchy.log_total)
        total -= self.log_urn(first, second, self.hierarchy.concentration * share)
        for k in (first, second):
            total += log_weight_density(eppf, self.log_weights[k])
            total += self.log_urn(k, EMPTY, self.masses[k])
        return total

    def adopt_split(self, first: int, second: int, is_split: bool) -> None:
        counts = self.franchise.counts
        self.set_weight(first, self.log_weights[LAUNCH_I] if is_split else self.split.log_whole)
        self.set_weight(second, self.log_weights[LAUNCH_J] if is_split else self.split.log_spare)
        for j in range(counts.shape[1]):
            counts[first, j] = counts[LAUNCH_I, j] + (0 if is_split else counts[LAUNCH_J, j])
            counts[second, j] = counts[LAUNCH_J, j]


def grouped(
    eppf: EPPF, hyperparameters: Hyperparameters, slots: int, of_row: np.ndarray, groups: int
) -> Grouped:
    root = exchangeable(eppf, hyperparameters, np.zeros(slots, np.int64))
    return Grouped(
        franchise=franchise_of(root, of_row, groups),
        group_sizes=np.bincount(of_row, minlength=groups),
        log_weights=np.zeros(slots),
        masses=np.zeros(slots),
        log_group_weights=np.zeros((slots, groups)),
        hierarchy=record(Hierarchy),
        split=record(Split),
    )
