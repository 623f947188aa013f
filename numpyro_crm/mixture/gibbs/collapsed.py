"""Updates of one label at a time, with the weights and atoms integrated out."""

import math

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.components.conjugate import Formulas
from numpyro_crm.mixture.gibbs.clusters import (
    EMPTY,
    Clusters,
    Rows,
    close_slot,
    open_slot,
    refresh,
)
from numpyro_crm.mixture.gibbs.law import Law, log_atom, log_opening
from numpyro_crm.numerics.native import inlined, native
from numpyro_crm.numerics.scalars import draw_index


@native
def collapsed_update(
    rng: Generator,
    formulas: Formulas,
    law: Law,
    clusters: Clusters,
    rows: Rows,
    latent: np.ndarray | None,
    visits: int,
    jumps: int,
) -> None:
    """Gibbs updates of `visits` rows in turn, then `jumps` births or deaths of a cluster of one.

    Among many rows a visit seldom meets a cluster of one. A jump goes straight to it, or proposes
    to make one, and so moves the number of clusters at a cost that does not grow with the data.
    """
    m, weights = len(rows.labels), clusters.weights
    formulas.refresh(clusters.stats, clusters.cache, EMPTY)
    for place in range(clusters.used[0]):
        refresh(formulas, law, clusters, clusters.slots[place])
    row = draw_index(rng, m)
    for turn in range(visits + jumps):
        is_jump, is_death, singles = turn >= visits, False, 0
        if is_jump:
            is_death = rng.random() < 0.5
            row, singles = _pick_single(rng, clusters)
            row = row if is_death else draw_index(rng, m)
            if row < 0 or is_death != (clusters.sizes[rows.labels[row]] == 1):
                continue
        else:
            row = row + 1 if row + 1 < m else 0
        count = clusters.used[0]
        joining = _weigh(formulas, law, clusters, rows, row)
        if is_jump:
            # A birth from a cluster of two leaves two clusters of one.
            singles += 0 if is_death else 1 + (clusters.sizes[rows.labels[row]] == 2)
            odds = weights[count] / joining * m / singles
            if not rng.random() < (1 / odds if is_death else odds):
                continue
            level = rng.random() * joining if is_death else math.inf
        else:
            level = rng.random() * (joining + weights[count])
        place = 0
        while place < count and weights[place] <= level:
            place += 1
        _move(rng, formulas, law, clusters, rows, latent, row, place)


@native
def _pick_single(rng: Generator, clusters: Clusters) -> tuple[int, int]:
    """The row of a random cluster of one, or −1, and the number of such clusters."""
    row, singles = -1, 0
    for place in range(clusters.used[0]):
        k = clusters.slots[place]
        if clusters.sizes[k] == 1:
            singles += 1
            if rng.random() * singles < 1:
                row = clusters.row_sums[k]
    return row, singles


@native
@inlined
def _weigh(formulas: Formulas, law: Law, clusters: Clusters, rows: Rows, row: int) -> float:
    """Set the running total of the row's chances over the clusters, and after them its chance of
    being alone. Returns that total.
    """
    weights, count, own = clusters.weights, clusters.used[0], rows.labels[row]
    others = count - (clusters.sizes[own] == 1)
    top = -math.inf
    if others < len(clusters.slots):
        top = log_opening(law, others) + log_atom(law, 1)
        top += formulas.log_join(rows.features, row, clusters.cache, EMPTY)
    alone = top
    for place in range(count):
        k = clusters.slots[place]
        if k != own:
            value = clusters.log_pulls[k, 0] + formulas.log_join(
                rows.features, row, clusters.cache, k
            )
        elif others == count:
            value = clusters.log_pulls[k, 1] + formulas.log_stay(
                rows.features, row, clusters.cache, k
            )
        else:
            value = -math.inf
        weights[place], top = value, max(top, value)
    total = 0.0
    for place in range(count):
        total += math.exp(weights[place] - top) if not weights[place] < top - 40 else 0.0
        weights[place] = total
    weights[count] = math.exp(alone - top)
    if not total + weights[count] > 0:
        raise FloatingPointError("Gibbs sampling met a row whose chances are not finite.")
    return total


@native
def _move(
    rng: Generator,
    formulas: Formulas,
    law: Law,
    clusters: Clusters,
    rows: Rows,
    latent: np.ndarray | None,
    row: int,
    place: int,
) -> None:
    own = rows.labels[row]
    if place < clusters.used[0]:
        target = clusters.slots[place]
    else:
        target = own if clusters.sizes[own] == 1 else open_slot(clusters)
    if target == own:
        return
    rows.labels[row] = target
    for k, change in ((own, -1), (target, 1)):
        # The label was drawn with the gaps integrated out, so they are drawn again.
        if latent is not None:  # noqa: SIM102
            if k == target:
                source = k if clusters.sizes[k] else EMPTY
                formulas.fill_by_cluster(rng, rows.features, row, clusters.cache, source)  # type: ignore[attr-defined]
        clusters.sizes[k] += change
        clusters.row_sums[k] += change * row
        if clusters.sizes[k]:
            formulas.add_row(rows.features, row, float(change), clusters.stats, k)
            refresh(formulas, law, clusters, k)
        else:
            close_slot(clusters, k)
