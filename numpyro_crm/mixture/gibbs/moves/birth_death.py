"""A Metropolis–Hastings move that makes a cluster of one row, or ends one.

Among many rows a collapsed update seldom meets such a cluster. This move goes straight to it, and
so moves K at a cost that does not grow with the data.
"""

from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.formulas import LinkedFormulas
from numpyro_crm.mixture.gibbs.clusters import EMPTY, Allocations, Clusters
from numpyro_crm.mixture.gibbs.moves.one_label import relabel, slot_at, weigh
from numpyro_crm.mixture.gibbs.protocol import Urn
from numpyro_crm.numerics.scalars import draw_index


@native
def birth_death(
    rng: Generator,
    formulas: LinkedFormulas,
    urn: Urn,
    clusters: Clusters,
    rows: Allocations,
    tries: int,
) -> float:
    """Returns the share of the tries that were accepted. The caches must be fresh."""
    size = urn.movable_rows(rows)
    accepted = 0
    for _ in range(tries if size else 0):
        row, singles = _pick_single(rng, clusters)
        is_death = rng.random() < 0.5
        if not is_death:
            row = urn.row_at(draw_index(rng, size))
            if clusters.sizes[rows.labels[row]] == 1:
                continue
            # A birth from a cluster of two leaves two clusters of one.
            singles += 1 + (clusters.sizes[rows.labels[row]] == 2)
        if not singles:
            continue
        occupied, alone, _log_unit = weigh(formulas, urn, clusters, rows, row, True)
        birth_odds = alone / occupied * size / singles
        if rng.random() < (1 / birth_odds if is_death else birth_odds):
            level = rng.random() * occupied
            target = slot_at(clusters, level, rows.labels[row]) if is_death else EMPTY
            relabel(rng, formulas, urn, clusters, rows, row, target)
            accepted += 1
    return accepted / max(tries, 1)


@native
def _pick_single(rng: Generator, clusters: Clusters) -> tuple[int, int]:
    """The row of a random cluster of one, and the number of such clusters."""
    row = -1
    singles = 0
    for place in range(clusters.usage.occupied):
        k = clusters.slots[place]
        if clusters.sizes[k] == 1:
            singles += 1
            if rng.random() * singles < 1:
                row = clusters.row_sums[k]
    return row, singles
