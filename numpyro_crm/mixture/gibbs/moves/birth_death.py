"""A Metropolis–Hastings move that makes a cluster of one row, or ends one.

Among many rows a collapsed update seldom meets such a cluster. This move goes straight to it, and
so moves K at a cost that does not grow with the data.

It keeps to births or to deaths until one is rejected, so that K does not merely walk to and fro.
That is the non-reversible jump of Gagnon and Doucet (2021).
"""

from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native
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
    accepted = 0
    is_death = rng.random() < 0.5
    for _ in range(tries if urn.movable_rows(rows) else 0):
        if _try(rng, formulas, urn, clusters, rows, is_death):
            accepted += 1
        else:
            is_death = not is_death
    return accepted / max(tries, 1)


@native
@inlined
def _try(
    rng: Generator,
    formulas: LinkedFormulas,
    urn: Urn,
    clusters: Clusters,
    rows: Allocations,
    is_death: bool,
) -> bool:
    size = urn.movable_rows(rows)
    singles = 0
    for place in range(clusters.usage.occupied):
        singles += clusters.sizes[clusters.slots[place]] == 1
    if is_death:
        if not singles:
            return False
        row = _row_alone(clusters, draw_index(rng, singles))
    else:
        row = urn.row_at(draw_index(rng, size))
        if clusters.sizes[rows.labels[row]] == 1:
            return False
        # A birth from a cluster of two leaves two clusters of one.
        singles += 1 + (clusters.sizes[rows.labels[row]] == 2)
    occupied, alone, _log_unit = weigh(formulas, urn, clusters, rows, row, True)
    birth_odds = alone / occupied * size / singles
    if not rng.random() < (1 / birth_odds if is_death else birth_odds):
        return False
    target = slot_at(clusters, rng.random() * occupied, rows.labels[row]) if is_death else EMPTY
    relabel(rng, formulas, urn, clusters, rows, row, target)
    return True


@native
@inlined
def _row_alone(clusters: Clusters, index: int) -> int:
    """The row of this one among the clusters of one."""
    place = -1
    while index >= 0:
        place += 1
        index -= clusters.sizes[clusters.slots[place]] == 1
    return clusters.row_sums[clusters.slots[place]]
