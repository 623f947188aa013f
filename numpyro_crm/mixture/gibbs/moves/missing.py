"""New draws of the missing and the censored values, given the labels."""

from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.formulas import LinkedFormulas
from numpyro_crm.mixture.gibbs.clusters import Allocations, Clusters, recount


@native
def refill(rng: Generator, formulas: LinkedFormulas, clusters: Clusters, rows: Allocations) -> None:
    """Given the clusters' atoms. The statistics are then counted afresh."""
    for row in rows.latent:
        formulas.fill_by_atom(rng, clusters.atoms, rows.labels[row], rows.features, row)
    recount(formulas, clusters, rows)
