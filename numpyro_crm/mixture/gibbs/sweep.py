"""The Gibbs sweep."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import entry, native
from numpyro_crm.mixture.families.batches import copy_vector
from numpyro_crm.mixture.families.blocks import Block
from numpyro_crm.mixture.families.formulas import LinkedFormulas
from numpyro_crm.mixture.gibbs.clusters import (
    Allocations,
    Clusters,
    count_rows,
    draw_atoms,
    recount,
)
from numpyro_crm.mixture.gibbs.moves.base_measure import Rules, log_likelihood, update_base
from numpyro_crm.mixture.gibbs.moves.missing import refill
from numpyro_crm.mixture.gibbs.plan import Plan, Schedule, Trace
from numpyro_crm.mixture.gibbs.protocol import PartitionPrior


class State(NamedTuple):
    """A chain, as native code sees it."""

    formulas: LinkedFormulas
    rules: Rules
    base_steps: np.ndarray
    """For each base measure, the size of the steps of its precision and shape."""
    prior: PartitionPrior
    clusters: Clusters
    rows: Allocations


@entry
def sweep(
    rng: Generator, state: State, block: Block, plan: Plan, schedule: Schedule, trace: Trace
) -> int:
    """A sweep for each entry of the schedule, or as many as `trace` has room for. Returns how many.

    The label moves read the rows and leave each cluster's statistics, and the others read those
    alone. Without rows, the caller moves the labels.
    """
    formulas, rules, base_steps, prior, clusters, rows = state
    draws = stored = 0
    if len(rows.labels):
        count_rows(clusters, rows)
        recount(formulas, clusters, rows)
    prior.begin(clusters, rows)
    for step in range(len(schedule.keep)):
        if stored + len(clusters.slots) > len(trace.slots):
            return step
        adaptation = schedule.adaptation[step]
        report = trace.reports[draws]
        report.blocked = report.birth_death = report.split_merge = 0.0
        report.hyperparameters = report.log_joint = 0.0
        if not plan.blocked and (len(rows.latent) or (plan.collapsed and len(rows.labels))):
            if len(rows.latent):
                draw_atoms(rng, formulas, clusters)
            refill(rng, formulas, clusters, rows)
        prior.sweep(rng, formulas, clusters, rows, block, plan, adaptation, report)
        for _ in range(plan.base):
            report.base_measure = update_base(
                rng, formulas, rules, base_steps, clusters, adaptation
            )
        if schedule.keep[step]:
            report.log_joint += log_likelihood(formulas, clusters)
            copy_vector(formulas.base, trace.bases[draws])
            _write_clusters(clusters, trace, draws, stored)
            prior.write(clusters, trace, draws, stored)
            draws += 1
            stored += clusters.usage.occupied
    return len(schedule.keep)


@native
def _write_clusters(clusters: Clusters, trace: Trace, draw: int, stored: int) -> None:
    trace.counts[draw] = clusters.usage.occupied
    for place in range(clusters.usage.occupied):
        k = trace.slots[stored + place] = clusters.slots[place]
        for i in range(trace.stats.shape[1]):
            for j in range(trace.stats.shape[2]):
                trace.stats[stored + place, i, j] = clusters.stats[k, i, j]
