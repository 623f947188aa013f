"""New values for the gaps, given the labels."""

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.components.conjugate import LatentFormulas
from numpyro_crm.mixture.gibbs.clusters import Clusters, Rows, recount
from numpyro_crm.numerics.native import native


@native
def refill(
    rng: Generator,
    formulas: LatentFormulas,
    clusters: Clusters,
    rows: Rows,
    latent: np.ndarray,
    has_atoms: bool,
) -> None:
    """The blocked move integrates the gaps out given its atoms, so after it those must be used."""
    for place in range(0 if has_atoms else clusters.used[0]):
        k = clusters.slots[place]
        formulas.draw_atom(rng, clusters.stats, k, clusters.atoms, k)
    for row in latent:
        formulas.fill_by_atom(rng, clusters.atoms, rows.labels[row], rows.features, row)
    recount(formulas, clusters, rows)
