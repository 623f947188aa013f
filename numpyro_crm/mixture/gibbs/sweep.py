"""The Gibbs sweep, and the record of the states that are kept."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import entry, native
from numpyro_crm.mixture.families.batches import copy_vector
from numpyro_crm.mixture.families.blocks import Block
from numpyro_crm.mixture.families.formulas import Formulas
from numpyro_crm.mixture.gibbs.base_update import Rules, log_likelihood, update_base
from numpyro_crm.mixture.gibbs.blocked import blocked_update
from numpyro_crm.mixture.gibbs.clusters import OCCUPIED, Allocations, Clusters, recount
from numpyro_crm.mixture.gibbs.collapsed import collapsed_update
from numpyro_crm.mixture.gibbs.eppf import EPPF, POINT_SIZE
from numpyro_crm.mixture.gibbs.groups import (
    CONCENTRATION,
    Groups,
    draw_root,
    draw_tables,
    recount_groups,
    update_concentration,
)
from numpyro_crm.mixture.gibbs.hyperparameters import (
    Hyperparameters,
    log_posterior,
    update_hyperparameters,
)
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors
from numpyro_crm.mixture.gibbs.leave_one_out import leave_one_out
from numpyro_crm.mixture.gibbs.missing import refill
from numpyro_crm.mixture.gibbs.split_merge import split_merge

MOST_ROWS_ALL_COLLAPSED = 1000
"""Beyond this the blocked update gives more effective draws a second."""

MOVES = "blocked", "birth_death", "split_merge", "hyperparameters", "base_measure"
BLOCKED, BIRTH_DEATH, SPLIT_MERGE, HYPERPARAMETERS, BASE = range(len(MOVES))
LOG_JOINT, PREDICTIVE, CONDITIONAL = range(len(MOVES), len(MOVES) + 3)
"""The columns of `Trace.diagnostics`: each move's acceptance in that sweep; the log joint density,
without the base measure's prior; and the sums of `leave_one_out`."""


class Plan(NamedTuple):
    """How often one sweep makes each move."""

    hyperparameters: int = 0
    blocked: int = 0
    collapsed: int = 0
    """The number of rows that it updates."""
    birth_deaths: int = 0
    split_merges: int = 0
    base: int = 0
    rounds: int = 1
    """How often the cheap moves take turns: `collapsed`, `birth_deaths` and `hyperparameters`."""
    leave_one_out: int = 0
    """Whether a kept sweep records those sums."""


class Target(NamedTuple):
    """The posterior that is sampled."""

    formulas: Formulas
    rules: Rules
    eppf: EPPF
    priors: Hyperpriors


class State(NamedTuple):
    hyperparameters: Hyperparameters
    clusters: Clusters
    rows: Allocations


class Schedule(NamedTuple):
    """For each of some sweeps: how fast the step sizes adapt, and whether its state is kept."""

    adaptation: np.ndarray
    keep: np.ndarray


def plan_for(m: int) -> Plan:
    if m <= MOST_ROWS_ALL_COLLAPSED:
        return Plan(hyperparameters=1, collapsed=m, birth_deaths=16, split_merges=6, base=1)
    return Plan(
        hyperparameters=1,
        blocked=1,
        collapsed=m // 512,
        birth_deaths=48,
        split_merges=24,
        base=1,
        rounds=min(2 + m // 1000, 8),
    )


class Trace(NamedTuple):
    """A row for each kept sweep, and one for each of their clusters in turn."""

    points: np.ndarray
    """The three hyperparameters and log u, and then any concentration of the groups."""
    bases: np.ndarray
    counts: np.ndarray
    diagnostics: np.ndarray
    slots: np.ndarray
    stats: np.ndarray
    by_group: np.ndarray
    """With groups, a cluster's rows in each, and then its tables."""

    def select(self, draws: np.ndarray | slice, clusters: np.ndarray | slice) -> "Trace":
        return Trace(*(x[draws] for x in self[:-3]), *(x[clusters].copy() for x in self[-3:]))


def empty_trace(formulas: Formulas, draws: int, clusters: int, groups: int = 0) -> Trace:
    stats = np.empty((clusters, *formulas.shapes[0]))
    points, bases = (
        np.empty((draws, POINT_SIZE + (groups > 0))),
        np.empty((draws, len(formulas.base))),
    )
    # The last row gathers a sweep's diagnostics, whether or not it is kept.
    counts, diagnostics = np.empty(draws, np.int64), np.zeros((draws + 1, CONDITIONAL + 1))
    slots, by_group = (
        np.empty(clusters, np.int64),
        np.empty((clusters, groups + (groups > 0)), np.int32),
    )
    return Trace(points, bases, counts, diagnostics, slots, stats, by_group)


@entry
def sweep(
    rng: Generator,
    target: Target,
    current: State,
    block: Block | None,
    latent: np.ndarray | None,
    groups: Groups | None,
    plan: Plan,
    schedule: Schedule,
    trace: Trace,
) -> int:
    """A sweep for each entry of the schedule, or as many as `trace` has room for. Returns how many.

    The label step reads the rows and leaves each cluster's statistics, and the other steps read
    those alone. Without rows, the caller takes the label step. `latent` lists the rows whose
    missing values are drawn.
    """
    (formulas, rules, eppf, priors), (state, clusters, rows) = target, current
    (adaptation, keep), draws, stored = schedule, 0, 0
    log_posterior(eppf, priors, state.position, clusters)
    for step in range(len(keep)):
        if stored + len(clusters.slots) > len(trace.slots):
            return step
        found = trace.diagnostics[draws]
        for i in range(len(found)):
            found[i] = 0.0
        alone, updates = 0, plan.collapsed
        if len(rows.labels):
            if step == 0 or (plan.collapsed and not plan.blocked):
                recount(formulas, clusters, rows)
            if groups is not None:
                if step == 0:
                    recount_groups(clusters, rows, groups)
                draw_root(rng, eppf, priors, clusters, groups)
            # Without a block the blocked move is not even compiled.
            if block is not None:
                for _ in range(plan.blocked):
                    found[BLOCKED] += blocked_update(
                        rng, formulas, eppf, clusters, rows, block, groups
                    )
            if latent is not None:
                refill(rng, formulas, clusters, rows, latent, plan.blocked > 0)  # type: ignore[arg-type]
            for _ in range(plan.split_merges):
                is_accepted = split_merge(rng, formulas, eppf, clusters, rows, groups)
                found[SPLIT_MERGE] += is_accepted / plan.split_merges
            if groups is not None:
                if updates:
                    collapsed_update(
                        rng, formulas, eppf, clusters, rows, latent, groups, 0, updates, 0
                    )
                update_concentration(rng, priors, clusters, groups, adaptation[step])
                alone = draw_tables(rng, eppf, state, clusters, rows, groups)
                updates = min(updates, alone)
        for _ in range(plan.rounds):
            if len(rows.labels) and updates + plan.birth_deaths and (alone or groups is None):
                accepted = collapsed_update(
                    rng,
                    formulas,
                    eppf,
                    clusters,
                    rows,
                    latent,
                    groups,
                    alone,
                    updates,
                    plan.birth_deaths,
                )
                found[BIRTH_DEATH] += accepted / max(plan.birth_deaths * plan.rounds, 1)
            for _ in range(plan.hyperparameters):
                found[LOG_JOINT], share = update_hyperparameters(
                    rng, eppf, priors, state, clusters, adaptation[step]
                )
                found[HYPERPARAMETERS] += share / plan.rounds
                if found[LOG_JOINT] == -math.inf:
                    raise FloatingPointError("Gibbs sampling found no α and σ of finite density.")
        for _ in range(plan.base):
            found[BASE] = update_base(
                rng, formulas, rules, state.base_step, clusters, adaptation[step]
            )
        if keep[step]:
            found[LOG_JOINT] += log_likelihood(formulas, clusters)
            if plan.leave_one_out:
                sums = leave_one_out(formulas, eppf, clusters, rows, latent)
                found[PREDICTIVE], found[CONDITIONAL] = sums
            copy_vector(formulas.base, trace.bases[draws])
            _record(eppf, clusters, groups, trace, draws, stored)
            draws, stored = draws + 1, stored + clusters.used[OCCUPIED]
    return len(keep)


@native
def _record(
    eppf: EPPF, clusters: Clusters, groups: Groups | None, trace: Trace, draw: int, stored: int
) -> None:
    for i in range(POINT_SIZE):
        trace.points[draw, i] = eppf.point[i]
    trace.counts[draw] = clusters.used[OCCUPIED]
    for place in range(clusters.used[OCCUPIED]):
        k = trace.slots[stored + place] = clusters.slots[place]
        for i in range(trace.stats.shape[1]):
            for j in range(trace.stats.shape[2]):
                trace.stats[stored + place, i, j] = clusters.stats[k, i, j]
        if groups is not None:
            trace.points[draw, POINT_SIZE] = groups.state[CONCENTRATION]
            trace.by_group[stored + place, -1] = clusters.tables[k]
            for j in range(len(groups.sizes)):
                trace.by_group[stored + place, j] = groups.counts[k, j]
