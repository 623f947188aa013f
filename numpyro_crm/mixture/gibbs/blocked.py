"""An update of all labels at once, given the occupied atoms and their weights.

It is the blocked Gibbs update of Ishwaran and James (2001), without their empty atoms.
"""

import math

from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.blocks import DRAWS, Block, accumulate, invert, load_block
from numpyro_crm.mixture.families.formulas import Formulas
from numpyro_crm.mixture.gibbs.clusters import (
    ANCHOR,
    LOG_WEIGHT,
    OCCUPIED,
    Allocations,
    Clusters,
    recount,
)
from numpyro_crm.mixture.gibbs.eppf import EPPF, SIGMA, log_tilted_moment
from numpyro_crm.mixture.gibbs.groups import Groups, draw_group_weights, recount_groups
from numpyro_crm.numerics.scalars import draw_index, draw_log_gamma


@native
def blocked_update(
    rng: Generator,
    formulas: Formulas,
    eppf: EPPF,
    clusters: Clusters,
    rows: Allocations,
    block: Block,
    groups: Groups | None,
) -> bool:
    """The rows are taken from a random one on, and the first of each cluster is held fixed. Given
    those anchors the other labels are independent, each among the clusters whose anchor comes
    before it, so the move is exact and needs no empty atoms.

    The weights are the infinite model's. For a finite n a Metropolis test corrects for that.
    Groups have their own weights, given the root's, and need no test.
    """
    m, count, table = len(rows.labels), clusters.used[OCCUPIED], block.table
    start, anchors, width = draw_index(rng, m), clusters.work[ANCHOR], table.shape[1]
    for place in range(count):
        k = clusters.slots[place]
        formulas.draw_atom(rng, clusters.stats, k, clusters.atoms, k)
        clusters.work[LOG_WEIGHT, k] = draw_log_gamma(rng, clusters.sizes[k] - eppf.point[SIGMA])
    if groups is not None:
        draw_group_weights(rng, clusters, groups)
    for position in range(m - 1, -1, -1):
        anchors[rows.labels[_wrap(start + position, m)]] = position

    for first in range(0, m, width):
        load_block(rows.features, _wrap(start + first, m), block.columns)
        for place in range(count):
            k, logits = clusters.slots[place], table[place]
            formulas.log_densities(clusters.atoms, k, block.columns, logits)
            log_weight, anchor = clusters.work[LOG_WEIGHT, k], int(anchors[k]) - first
            if groups is not None:
                log_weight = 0.0
                for r in range(min(width, m - first)):
                    logits[r] += groups.work[k, groups.of_row[_wrap(start + first + r, m)]]
            for r in range(width):
                logits[r] = logits[r] + log_weight if r > anchor else -1e300
        accumulate(table, count)
        for r in range(min(width, m - first)):
            table[DRAWS, r] = rng.random()
        invert(table, count)
        for r in range(min(width, m - first)):
            row = _wrap(start + first + r, m)
            old = rows.previous[row] = rows.labels[row]
            if anchors[old] != first + r:
                rows.labels[row] = clusters.slots[int(table[DRAWS, r])]

    before = _log_correction(eppf, clusters)
    recount(formulas, clusters, rows)
    if groups is not None:
        recount_groups(clusters, rows, groups)
        return True
    accepted = math.log(rng.random()) < _log_correction(eppf, clusters) - before
    if not accepted:
        for row in range(m):
            rows.labels[row] = rows.previous[row]
        recount(formulas, clusters, rows)
    return accepted


@native
def _wrap(row: int, m: int) -> int:
    return row if row < m else row - m


@native
def _log_correction(eppf: EPPF, clusters: Clusters) -> float:
    """The EPPF over the infinite model's, up to a constant."""
    total = 0.0
    for place in range(clusters.used[OCCUPIED] if eppf.n else 0):
        size = clusters.sizes[clusters.slots[place]]
        total += log_tilted_moment(eppf, size) - math.lgamma(size - eppf.point[SIGMA])
    return total
