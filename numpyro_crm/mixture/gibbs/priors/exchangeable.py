"""The prior on partitions of exchangeable rows: the urn of Favaro and Teh (2013), given U."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native_methods
from numpyro_crm.mixture.families.blocks import Block
from numpyro_crm.mixture.families.formulas import SIZE, LinkedFormulas
from numpyro_crm.mixture.gibbs.clusters import (
    LAUNCH_I,
    LAUNCH_J,
    Allocations,
    Clusters,
    refresh_all,
)
from numpyro_crm.mixture.gibbs.moves.birth_death import birth_death
from numpyro_crm.mixture.gibbs.moves.blocked import blocked_update
from numpyro_crm.mixture.gibbs.moves.collapsed import collapsed_update
from numpyro_crm.mixture.gibbs.moves.hyperparameters import (
    Hyperparameters,
    log_posterior,
    update_hyperparameters,
)
from numpyro_crm.mixture.gibbs.moves.split_merge import split_merge
from numpyro_crm.mixture.gibbs.plan import Plan, Report, Trace
from numpyro_crm.mixture.gibbs.protocol import Urn
from numpyro_crm.mixture.weights.eppf import (
    EPPF,
    LOG_U,
    MASS,
    SIGMA,
    TILT,
    gain,
    log_opening,
    log_tilted_moment,
)
from numpyro_crm.numerics.scalars import draw_log_gamma


@native_methods
class Exchangeable(NamedTuple):
    """A `PartitionPrior`. Its arrays have an entry for each slot."""

    eppf: EPPF
    hyperparameters: Hyperparameters
    tables: np.ndarray
    """The array `Clusters.sizes` itself, unless this is the root of a hierarchy."""
    gains: np.ndarray
    """What the EPPF gains from one more row, and what it gained from the last one."""
    log_weights: np.ndarray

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
        for _ in range(plan.blocked):
            report.blocked += (
                blocked_update(rng, formulas, self, clusters, rows, block) / plan.blocked
            )
        for _ in range(plan.split_merges):
            report.split_merge += (
                split_merge(rng, formulas, self, clusters, rows) / plan.split_merges
            )
        self.take_turns(rng, formulas, self, clusters, rows, plan, adaptation, report)

    def take_turns(
        self,
        rng: Generator,
        formulas: LinkedFormulas,
        urn: Urn,
        clusters: Clusters,
        rows: Allocations,
        plan: Plan,
        adaptation: float,
        report: Report,
    ) -> None:
        """The cheap moves, of this urn's labels and of the hyperparameters, which hold each other
        in place.
        """
        moves_labels = plan.collapsed + plan.birth_deaths > 0
        if moves_labels:
            refresh_all(formulas, clusters)
        for _ in range(plan.rounds):
            if moves_labels:
                urn.reweigh_all(clusters)
                collapsed_update(rng, formulas, urn, clusters, rows, plan.collapsed, False)
                share = birth_death(rng, formulas, urn, clusters, rows, plan.birth_deaths)
                report.birth_death += share / plan.rounds
            for _ in range(plan.hyperparameters):
                report.log_joint, share = update_hyperparameters(
                    rng, self.eppf, self.hyperparameters, self.tables, clusters, adaptation
                )
                report.hyperparameters += share / plan.rounds

    def seat(self, rows: Allocations, tables: np.ndarray | None) -> None:
        """Each row is a table."""

    def begin(self, clusters: Clusters, rows: Allocations) -> None:
        log_posterior(self.eppf, self.hyperparameters, self.tables, clusters)

    def write(self, clusters: Clusters, trace: Trace, draw: int, stored: int) -> None:
        trace.points[draw, MASS] = self.eppf.point.mass
        trace.points[draw, SIGMA] = self.eppf.point.sigma
        trace.points[draw, TILT] = self.eppf.point.tilt
        trace.points[draw, LOG_U] = self.eppf.point.log_u
        for place in range(clusters.usage.occupied):
            trace.tables[stored + place] = self.tables[clusters.slots[place]]

    def movable_rows(self, rows: Allocations) -> int:
        return len(rows.labels)

    @inlined
    def row_at(self, turn: int) -> int:
        return turn

    @inlined
    def weight(self, k: int, row: int, own: int) -> float:
        return self.gains[k, own]

    @inlined
    def log_new_weight(self, others: int) -> float:
        return log_opening(self.eppf, others) + log_tilted_moment(self.eppf, 1)

    def clear(self, k: int) -> None:
        """The moves keep the sizes themselves."""

    @inlined
    def tally(self, k: int, row: int, change: int) -> None:
        """The moves keep the sizes themselves."""

    def reweigh(self, k: int) -> None:
        for own in range(min(self.tables[k], 2)):
            self.gains[k, own] = gain(self.eppf, self.tables[k] - own)

    def reweigh_all(self, clusters: Clusters) -> None:
        for place in range(clusters.usage.occupied):
            self.reweigh(clusters.slots[place])

    def draw_weights(self, rng: Generator, clusters: Clusters) -> None:
        """From the infinite model's law, whatever n is."""
        for place in range(clusters.usage.occupied):
            k = clusters.slots[place]
            self.log_weights[k] = draw_log_gamma(rng, self.tables[k] - self.eppf.point.sigma)

    @inlined
    def add_log_weights(self, k: int, first: int, logits: np.ndarray) -> None:
        log_weight = self.log_weights[k]
        for r in range(len(logits)):
            logits[r] += log_weight

    def log_correction(self, clusters: Clusters) -> float:
        total = 0.0
        for place in range(clusters.usage.occupied if self.eppf.n else 0):
            size = self.tables[clusters.slots[place]]
            total += log_tilted_moment(self.eppf, size) - math.lgamma(size - self.eppf.point.sigma)
        return total

    def tally_all(self, clusters: Clusters, rows: Allocations) -> None:
        """The moves keep the sizes themselves."""

    def propose_split(self, rng: Generator, clusters: Clusters, first: int, second: int) -> None:
        """Nothing changes but the labels."""

    @inlined
    def launch_odds(self, clusters: Clusters, row: int, head_start: float) -> float:
        return (clusters.stats[LAUNCH_J, SIZE, 0] + head_start) / clusters.stats[LAUNCH_I, SIZE, 0]

    def log_split_ratio(self, clusters: Clusters, first: int, second: int, count: int) -> float:
        a, b = int(clusters.stats[first, SIZE, 0]), int(clusters.stats[second, SIZE, 0])
        total = log_opening(self.eppf, count)
        for size, sign in ((a, 1), (b, 1), (a + b, -1)):
            total += sign * log_tilted_moment(self.eppf, size)
        return total

    def adopt_split(self, first: int, second: int, is_split: bool) -> None:
        """Nothing changes but the labels."""


def exchangeable(eppf: EPPF, hyperparameters: Hyperparameters, sizes: np.ndarray) -> Exchangeable:
    gains = np.zeros((len(sizes), 2))
    return Exchangeable(eppf, hyperparameters, sizes, gains, np.zeros(len(sizes)))
