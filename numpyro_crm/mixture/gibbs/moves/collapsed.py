"""Updates of one label at a time: algorithm 3 of Neal (2000)."""

from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.formulas import LinkedFormulas
from numpyro_crm.mixture.gibbs.clusters import Allocations, Clusters
from numpyro_crm.mixture.gibbs.moves.one_label import relabel, slot_at, weigh
from numpyro_crm.mixture.gibbs.protocol import Urn
from numpyro_crm.numerics.scalars import draw_index


@native
def collapsed_update(
    rng: Generator,
    formulas: LinkedFormulas,
    urn: Urn,
    clusters: Clusters,
    rows: Allocations,
    updates: int,
    is_restricted: bool,
) -> None:
    """Of so many rows in turn, from a random one on. The caches must be fresh.

    A restricted update neither opens a cluster nor closes one.
    """
    size = urn.movable_rows(rows)
    turn = draw_index(rng, size)
    for _ in range(min(updates, size)):
        turn = turn + 1 if turn + 1 < size else 0
        row = urn.row_at(turn)
        current = rows.labels[row]
        if is_restricted and clusters.sizes[current] == 1:
            continue
        occupied, alone, _log_unit = weigh(formulas, urn, clusters, rows, row, not is_restricted)
        target = slot_at(clusters, rng.random() * (occupied + alone), current)
        if target != current:
            relabel(rng, formulas, urn, clusters, rows, row, target)
