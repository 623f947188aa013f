"""The Gibbs sweep, and the record of the states that are kept."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import entry, native
from numpyro_crm.mixture.families.batches import copy_vector
from numpyro_crm.mixture.families.blocks import Block
from numpyro_crm.mixture.families.formulas import Formulas
from numpyro_crm.mixture.gibbs.base_update import Rules, update_base
from numpyro_crm.mixture.gibbs.blocked import blocked_update
from numpyro_crm.mixture.gibbs.clusters import OCCUPIED, Allocations, Clusters, recount
from numpyro_crm.mixture.gibbs.collapsed import collapsed_update
from numpyro_crm.mixture.gibbs.eppf import EPPF, POINT_SIZE
from numpyro_crm.mixture.gibbs.hyperparameters import (
    Hyperparameters,
    log_posterior,
    update_hyperparameters,
)
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors
from numpyro_crm.mixture.gibbs.missing import refill
from numpyro_crm.mixture.gibbs.split_merge import split_merge

MOST_ROWS_ALL_COLLAPSED = 1000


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
        rounds=8,
    )


class Trace(NamedTuple):
    """A row for each kept sweep, and one for each of their clusters in turn."""

    points: np.ndarray
    """The three hyperparameters, and log u."""
    bases: np.ndarray
    counts: np.ndarray
    slots: np.ndarray
    stats: np.ndarray


def empty_trace(formulas: Formulas, draws: int, clusters: int) -> Trace:
    stats = np.empty((clusters, *formulas.shapes[0]))
    points, bases = np.empty((draws, POINT_SIZE)), np.empty((draws, len(formulas.base)))
    return Trace(points, bases, np.empty(draws, np.int64), np.empty(clusters, np.int64), stats)


@entry
def sweep(
    rng: Generator,
    target: Target,
    current: State,
    block: Block | None,
    latent: np.ndarray | None,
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
        if len(rows.labels):
            if step == 0 or not plan.blocked:
                recount(formulas, clusters, rows)
            # Without a block the blocked move is not even compiled.
            if block is not None:
                for _ in range(plan.blocked):
                    blocked_update(rng, formulas, eppf, clusters, rows, block)
            if latent is not None:
                refill(rng, formulas, clusters, rows, latent, plan.blocked > 0)  # type: ignore[arg-type]
            for _ in range(plan.split_merges):
                split_merge(rng, formulas, eppf, clusters, rows)
        for _ in range(plan.rounds):
            if len(rows.labels):
                collapsed_update(
                    rng, formulas, eppf, clusters, rows, latent, plan.collapsed, plan.birth_deaths
                )
            for _ in range(plan.hyperparameters):
                found = update_hyperparameters(rng, eppf, priors, state, clusters, adaptation[step])
                if found == -math.inf:
                    raise FloatingPointError("Gibbs sampling found no α and σ of finite density.")
        for _ in range(plan.base):
            update_base(rng, formulas, rules, state.base_step, clusters, adaptation[step])
        if keep[step]:
            copy_vector(formulas.base, trace.bases[draws])
            _record(eppf, clusters, trace, draws, stored)
            draws, stored = draws + 1, stored + clusters.used[OCCUPIED]
    return len(keep)


@native
def _record(eppf: EPPF, clusters: Clusters, trace: Trace, draw: int, stored: int) -> None:
    for i in range(POINT_SIZE):
        trace.points[draw, i] = eppf.point[i]
    trace.counts[draw] = clusters.used[OCCUPIED]
    for place in range(clusters.used[OCCUPIED]):
        k = trace.slots[stored + place] = clusters.slots[place]
        for i in range(trace.stats.shape[1]):
            for j in range(trace.stats.shape[2]):
                trace.stats[stored + place, i, j] = clusters.stats[k, i, j]
