"""Each row's law given all the others, from which a clustering is scored."""

import math

import numpy as np

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.formulas import Formulas
from numpyro_crm.mixture.gibbs.clusters import (
    CUMULATIVE,
    EMPTY,
    MERGED,
    OCCUPIED,
    PREDICTIVE,
    Allocations,
    Clusters,
    blend,
    refresh_all,
)
from numpyro_crm.mixture.gibbs.collapsed import weigh
from numpyro_crm.mixture.gibbs.eppf import EPPF, log_opening, log_tilted_moment


@native
def leave_one_out(
    formulas: Formulas, eppf: EPPF, clusters: Clusters, rows: Allocations, latent: np.ndarray | None
) -> tuple[float, float]:
    """Two sums over the rows: of the log predictive density, and of the log full conditional of the
    row's label and of any values that were drawn for it.

    The second keeps to these clusters, each held in place by one of its rows. Otherwise it would
    count a partition once for each way to number its clusters.
    """
    m, count, cumulative = len(rows.labels), clusters.used[OCCUPIED], clusters.work[CUMULATIVE]
    refresh_all(formulas, eppf, clusters)
    urn = math.exp(log_opening(eppf, count) + log_tilted_moment(eppf, 1))
    for place in range(count):
        urn += math.exp(clusters.log_gains[clusters.slots[place], PREDICTIVE])
    predictive, conditional = -m * math.log(max(urn - 1, urn / 2)), 0.0
    for row in range(m):
        occupied = weigh(formulas, eppf, clusters, rows, None, False, row)
        predictive += cumulative[count + 1] + math.log(occupied + cumulative[count])
        size, place = clusters.sizes[rows.labels[row]], 0
        if size > 1 and occupied > 0:
            while clusters.slots[place] != rows.labels[row]:
                place += 1
            own = cumulative[place] - (cumulative[place - 1] if place else 0.0)
            # A label that no draw would have gets no more credit than the rarest that one would.
            conditional += (1 - 1 / size) * math.log(max(own / occupied, 0.01 / m))
    if latent is not None:
        for row in latent:
            conditional += _log_density_of_drawn(formulas, clusters, rows, row)
    return predictive, conditional


@native
def _log_density_of_drawn(
    formulas: Formulas, clusters: Clusters, rows: Allocations, row: int
) -> float:
    """The marginal likelihood counts the drawn values, and the predictive density does not."""
    k, stats = rows.labels[row], clusters.stats
    blend(stats, MERGED, k, EMPTY)
    formulas.add_row(rows.features, row, -1.0, stats, MERGED)
    is_shared = int(clusters.sizes[k] > 1)
    whole = formulas.log_marginal(stats, k) - formulas.log_marginal(stats, MERGED)
    source = k if is_shared else EMPTY
    return whole - formulas.log_predictive(rows.features, row, clusters.cache, source, is_shared)
