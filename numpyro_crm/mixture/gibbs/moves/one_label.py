"""The full conditional of one label, with the weights and atoms integrated out, and its change."""

import math

from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native
from numpyro_crm.mixture.families.formulas import LinkedFormulas
from numpyro_crm.mixture.gibbs.clusters import (
    EMPTY,
    Allocations,
    Clusters,
    close_slot,
    log_predictive_in,
    open_slot,
)
from numpyro_crm.mixture.gibbs.protocol import Urn
from numpyro_crm.numerics.scalars import vector_exp


@native
@inlined
def weigh(
    formulas: LinkedFormulas,
    urn: Urn,
    clusters: Clusters,
    rows: Allocations,
    row: int,
    may_open: bool,
) -> tuple[float, float, float]:
    """The row's prior weight times its predictive density, in each cluster and alone.

    It leaves their running total in `clusters.cumulative`. Returns the total over the clusters,
    the value for being alone, and the log of the unit of both.
    """
    count = clusters.usage.occupied
    current = rows.labels[row]
    others = count - (clusters.sizes[current] == 1)
    log_alone = -math.inf
    if may_open and others < len(clusters.slots):
        log_alone = urn.log_new_weight(others)
        log_alone += log_predictive_in(formulas, clusters, rows, row, EMPTY, current)
    features, slots = rows.features[row : row + 1], clusters.slots[:count]
    home = current if others == count else EMPTY
    formulas.log_predictives(features, clusters.cache, slots, home, clusters.cumulative)
    log_unit = log_alone
    for place in range(count):
        if others < count and slots[place] == current:
            clusters.cumulative[place] = -math.inf
        log_unit = max(log_unit, clusters.cumulative[place])
    occupied = 0.0
    for place in range(count):
        k = clusters.slots[place]
        density = vector_exp(clusters.cumulative[place] - log_unit)
        occupied += urn.weight(k, row, int(k == current)) * density
        clusters.cumulative[place] = occupied
    alone = vector_exp(log_alone - log_unit)
    if not occupied + alone > 0:
        raise FloatingPointError("Gibbs sampling met a row whose probabilities are not finite.")
    return occupied, alone, log_unit


@native
@inlined
def slot_at(clusters: Clusters, level: float, current: int) -> int:
    """The cluster at this level of `clusters.cumulative`. Past the last, the row is to be alone."""
    for place in range(clusters.usage.occupied):
        if level < clusters.cumulative[place]:
            return clusters.slots[place]
    return current if clusters.sizes[current] == 1 else EMPTY


@native
def relabel(
    rng: Generator,
    formulas: LinkedFormulas,
    urn: Urn,
    clusters: Clusters,
    rows: Allocations,
    row: int,
    target: int,
) -> None:
    """Move the row to another cluster, or to a new one if the target is `EMPTY`."""
    current = rows.labels[row]
    law = target
    if target == EMPTY:
        target = open_slot(clusters)
        urn.clear(target)
    rows.labels[row] = target
    for k, change in ((current, -1), (target, 1)):
        if k == target:
            # The label was drawn with missing values integrated out, so they are drawn again.
            formulas.fill_by_cluster(rng, rows.features, row, clusters.cache, law)
        clusters.sizes[k] += change
        clusters.row_sums[k] += change * row
        urn.tally(k, row, change)
        if clusters.sizes[k]:
            formulas.add_row(rows.features, row, float(change), clusters.stats, k)
            formulas.refresh(clusters.stats, clusters.cache, k)
            urn.reweigh(k)
        else:
            close_slot(clusters, k)
