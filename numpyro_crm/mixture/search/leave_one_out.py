"""Each row's law given all the others, from which a clustering is scored."""

import math

from numpyro_crm._runtime.native import entry, native
from numpyro_crm.mixture.families.formulas import LinkedFormulas
from numpyro_crm.mixture.gibbs.clusters import (
    EMPTY,
    MERGED,
    Allocations,
    Clusters,
    blend,
    log_predictive_in,
    refresh_all,
)
from numpyro_crm.mixture.gibbs.moves.one_label import weigh
from numpyro_crm.mixture.gibbs.protocol import Urn


@entry
def leave_one_out(
    formulas: LinkedFormulas, urn: Urn, clusters: Clusters, rows: Allocations
) -> tuple[float, float]:
    """Two sums over the rows: of the log predictive density, and of the log full conditional of the
    row's label and of any values that were drawn for it.

    The second keeps to these clusters, each held in place by one of its rows. Otherwise it would
    count a partition once for each way to number its clusters.
    """
    m = len(rows.labels)
    refresh_all(formulas, clusters)
    urn.reweigh_all(clusters)
    predictive = conditional = 0.0
    for row in range(m):
        occupied, alone, log_unit = weigh(formulas, urn, clusters, rows, row, True)
        predictive += log_unit + math.log((occupied + alone) / _total(urn, clusters, rows, row))
        size = clusters.sizes[rows.labels[row]]
        if size > 1 and occupied > 0:
            place = 0
            while clusters.slots[place] != rows.labels[row]:
                place += 1
            own = clusters.cumulative[place] - (clusters.cumulative[place - 1] if place else 0.0)
            # A label that no draw would have gets no more credit than the rarest that one would.
            conditional += (1 - 1 / size) * math.log(max(own / occupied, 0.01 / m))
    for row in rows.latent:
        conditional += _log_density_of_drawn(formulas, clusters, rows, row)
    return predictive, conditional


@native
def _total(urn: Urn, clusters: Clusters, rows: Allocations, row: int) -> float:
    """The sum of the row's prior weights."""
    current = rows.labels[row]
    is_alone = clusters.sizes[current] == 1
    others = clusters.usage.occupied - is_alone
    total = math.exp(urn.log_new_weight(others)) if others < len(clusters.slots) else 0.0
    for place in range(clusters.usage.occupied):
        k = clusters.slots[place]
        if k != current or not is_alone:
            total += urn.weight(k, row, int(k == current))
    return total


@native
def _log_density_of_drawn(
    formulas: LinkedFormulas, clusters: Clusters, rows: Allocations, row: int
) -> float:
    """The marginal likelihood counts the drawn values, and the predictive density does not."""
    k = rows.labels[row]
    blend(clusters.stats, MERGED, k, EMPTY)
    formulas.add_row(rows.features, row, -1.0, clusters.stats, MERGED)
    whole = formulas.log_marginal(clusters.stats, k) - formulas.log_marginal(clusters.stats, MERGED)
    source = k if clusters.sizes[k] > 1 else EMPTY
    return whole - log_predictive_in(formulas, clusters, rows, row, source, k)
