"""An update of all labels at once, given the occupied atoms and their weights.

It is the blocked Gibbs update of Ishwaran and James (2001), without their empty atoms.
"""

import math

from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.blocks import DRAWS, Block, accumulate, invert, load_block
from numpyro_crm.mixture.families.formulas import LinkedFormulas
from numpyro_crm.mixture.gibbs.clusters import Allocations, Clusters, count_rows, draw_atoms
from numpyro_crm.mixture.gibbs.moves.missing import refill
from numpyro_crm.mixture.gibbs.protocol import PartitionPrior
from numpyro_crm.numerics.scalars import draw_index


@native
def blocked_update(
    rng: Generator,
    formulas: LinkedFormulas,
    prior: PartitionPrior,
    clusters: Clusters,
    rows: Allocations,
    block: Block,
) -> bool:
    """The rows are taken from a random one on, and the first of each cluster is held fixed. Given
    those anchors the other labels are independent, each among the clusters whose anchor comes
    before it, so the move is exact and needs no empty atoms.

    A Metropolis test corrects for a prior that draws its weights from a simpler law than its own.
    """
    m = len(rows.labels)
    count = clusters.usage.occupied
    table = block.table
    width = table.shape[1]
    draw_atoms(rng, formulas, clusters)
    prior.draw_weights(rng, clusters)
    start = draw_index(rng, m)
    for position in range(m - 1, -1, -1):
        clusters.anchors[rows.labels[_wrap(start + position, m)]] = position

    for first in range(0, m, width):
        load_block(rows.features, _wrap(start + first, m), block.columns)
        for place in range(count):
            k = clusters.slots[place]
            logits = table[place]
            if clusters.anchors[k] < first + width:
                formulas.log_densities(clusters.atoms, k, block.columns, logits)
                prior.add_log_weights(k, _wrap(start + first, m), logits)
            for r in range(min(clusters.anchors[k] - first + 1, width)):
                logits[r] = -1e300
        accumulate(table, count)
        for r in range(min(width, m - first)):
            table[DRAWS, r] = rng.random()
        invert(table, count)
        for r in range(min(width, m - first)):
            row = _wrap(start + first + r, m)
            old = rows.previous[row] = rows.labels[row]
            if clusters.anchors[old] != first + r:
                rows.labels[row] = clusters.slots[int(table[DRAWS, r])]

    before = prior.log_correction(clusters)
    count_rows(clusters, rows)
    is_accepted = math.log(rng.random()) < prior.log_correction(clusters) - before
    if not is_accepted:
        for row in range(m):
            rows.labels[row] = rows.previous[row]
        count_rows(clusters, rows)
    # The labels were drawn with these integrated out, given the same atoms.
    refill(rng, formulas, clusters, rows)
    prior.tally_all(clusters, rows)
    return is_accepted


@native
def _wrap(row: int, m: int) -> int:
    return row if row < m else row - m
