"""New draws of the missing and the censored values, given the labels."""

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.formulas import LatentFormulas
from numpyro_crm.mixture.gibbs.clusters import OCCUPIED, Allocations, Clusters, recount


@native
def refill(
    rng: Generator,
    formulas: LatentFormulas,
    clusters: Clusters,
    rows: Allocations,
    latent: np.ndarray,
    has_atoms: bool,
) -> None:
    """The blocked update integrates them out given its atoms, so after it those must be used."""
    for place in range(0 if has_atoms else clusters.used[OCCUPIED]):
        k = clusters.slots[place]
        formulas.draw_atom(rng, clusters.stats, k, clusters.atoms, k)
    for row in latent:
        formulas.fill_by_atom(rng, clusters.atoms, rows.labels[row], rows.features, row)
    recount(formulas, clusters, rows)
