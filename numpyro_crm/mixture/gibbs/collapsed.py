"""Updates of one label at a time, with the weights and atoms integrated out.

The collapsed update is algorithm 3 of Neal (2000), with the urn of Favaro and Teh (2013) given U.
"""

import math

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native
from numpyro_crm.mixture.families.formulas import Formulas
from numpyro_crm.mixture.gibbs.clusters import (
    CUMULATIVE,
    EMPTY,
    OCCUPIED,
    Allocations,
    Clusters,
    close_slot,
    open_slot,
    refresh,
    refresh_all,
)
from numpyro_crm.mixture.gibbs.eppf import EPPF, log_opening, log_tilted_moment
from numpyro_crm.mixture.gibbs.groups import Groups, clear_counts, urn_weight
from numpyro_crm.numerics.scalars import draw_index


@native
def collapsed_update(
    rng: Generator,
    formulas: Formulas,
    eppf: EPPF,
    clusters: Clusters,
    rows: Allocations,
    latent: np.ndarray | None,
    groups: Groups | None,
    alone: int,
    updates: int,
    birth_deaths: int,
) -> int:
    """Collapsed updates of some rows in turn, then birth–death moves on clusters of one.

    Among many rows an update seldom meets such a cluster. A birth–death move goes straight to it,
    or proposes to make one, and so moves K at a cost that does not grow with the data. Returns
    how many of those were accepted.

    With groups, the root moves the `alone` rows that have a table to themselves. If that is 0,
    every row moves by its group's urn, among the clusters that there are.
    """
    m, cumulative = alone or len(rows.labels), clusters.work[CUMULATIVE]
    refresh_all(formulas, eppf, clusters)
    turn_of, accepted = draw_index(rng, m), 0
    for turn in range(updates + birth_deaths):
        is_birth_death, is_death, singles, single = turn >= updates, False, 0, -1
        if is_birth_death:
            is_death = rng.random() < 0.5
            single, singles = _pick_single(rng, clusters)
            turn_of = turn_of if is_death else draw_index(rng, m)
        else:
            turn_of = turn_of + 1 if turn_of + 1 < m else 0
        row = turn_of
        if groups is not None:
            row = groups.alone[turn_of] if alone else row
            if not alone and clusters.sizes[rows.labels[row]] == 1:
                continue
        row = single if is_death else row
        if is_birth_death and (row < 0 or is_death != (clusters.sizes[rows.labels[row]] == 1)):
            continue
        count = clusters.used[OCCUPIED]
        occupied = weigh(formulas, eppf, clusters, rows, groups, alone == 0, row)
        if is_birth_death:
            # A birth from a cluster of two leaves two clusters of one.
            singles += 0 if is_death else 1 + (clusters.sizes[rows.labels[row]] == 2)
            odds = cumulative[count] / occupied * m / singles
            if not rng.random() < (1 / odds if is_death else odds):
                continue
            level = rng.random() * occupied if is_death else math.inf
            accepted += 1
        else:
            level = rng.random() * (occupied + cumulative[count])
        place = 0
        while place < count and cumulative[place] <= level:
            place += 1
        _move(rng, formulas, eppf, clusters, rows, latent, groups, alone > 0, row, place)
    return accepted


@native
def _pick_single(rng: Generator, clusters: Clusters) -> tuple[int, int]:
    """The row of a random cluster of one, or −1, and the number of such clusters."""
    row, singles = -1, 0
    for place in range(clusters.used[OCCUPIED]):
        k = clusters.slots[place]
        if clusters.sizes[k] == 1:
            singles += 1
            if rng.random() * singles < 1:
                row = clusters.row_sums[k]
    return row, singles


@native
@inlined
def weigh(
    formulas: Formulas,
    eppf: EPPF,
    clusters: Clusters,
    rows: Allocations,
    groups: Groups | None,
    by_urn: bool,
    row: int,
) -> float:
    """Set the running total of the row's probabilities over the clusters, and after them that of
    being alone and the log of their unit. Returns that total.
    """
    cumulative, count, own = clusters.work[CUMULATIVE], clusters.used[OCCUPIED], rows.labels[row]
    others = count - (clusters.sizes[own] == 1)
    top, by_urn = -math.inf, by_urn and groups is not None
    if others < len(clusters.slots) and not by_urn:
        top = log_opening(eppf, others) + log_tilted_moment(eppf, 1)
        top += formulas.log_predictive(rows.features, row, clusters.cache, EMPTY, 0)
    alone = top
    for place in range(count):
        k = clusters.slots[place]
        is_own, value = int(k == own), -math.inf
        if others == count or not is_own:
            value = formulas.log_predictive(rows.features, row, clusters.cache, k, is_own)
            value += 0.0 if by_urn else clusters.log_gains[k, is_own]
        cumulative[place], top = value, max(top, value)
    total = 0.0
    for place in range(count):
        k, weight, least = clusters.slots[place], 1.0, top - 40
        if groups is not None:  # noqa: SIM102
            if by_urn:
                weight, least = urn_weight(groups, k, row, int(k == own)), top - 700
        total += weight * math.exp(cumulative[place] - top) if not cumulative[place] < least else 0
        cumulative[place] = total
    cumulative[count], cumulative[count + 1] = math.exp(alone - top), top
    if not total + cumulative[count] > 0:
        raise FloatingPointError("Gibbs sampling met a row whose probabilities are not finite.")
    return total


@native
def _move(
    rng: Generator,
    formulas: Formulas,
    eppf: EPPF,
    clusters: Clusters,
    rows: Allocations,
    latent: np.ndarray | None,
    groups: Groups | None,
    with_table: bool,
    row: int,
    place: int,
) -> None:
    own = rows.labels[row]
    if place < clusters.used[OCCUPIED]:
        target = clusters.slots[place]
    else:
        target = own if clusters.sizes[own] == 1 else open_slot(clusters)
    if target == own:
        return
    rows.labels[row] = target
    for k, change in ((own, -1), (target, 1)):
        # The label was drawn with missing values integrated out, so they are drawn again.
        if latent is not None:  # noqa: SIM102
            if k == target:
                source = k if clusters.sizes[k] else EMPTY
                formulas.fill_by_cluster(rng, rows.features, row, clusters.cache, source)  # type: ignore[attr-defined]
        if groups is not None:
            if not clusters.sizes[k]:
                clear_counts(groups, k)
            groups.counts[k, groups.of_row[row]] += change
            clusters.tables[k] += change * with_table
        clusters.sizes[k] += change
        clusters.row_sums[k] += change * row
        if clusters.sizes[k]:
            formulas.add_row(rows.features, row, float(change), clusters.stats, k)
            refresh(formulas, eppf, clusters, k)
        else:
            close_slot(clusters, k)
