"""New draws of the missing and the censored values, given the labels."""

from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.formulas import Formulas
from numpyro_crm.mixture.gibbs.clusters import Allocations, Clusters, recount


@native
def refill(
    rng: Generator, formulas: Formulas, clusters: Clusters, rows: Allocations, has_atoms: bool
) -> None:
    """The blocked update integrates them out given its atoms, so after it those must be used."""
    if not len(rows.latent):
        return
    for place in range(0 if has_atoms else clusters.usage.occupied):
        k = clusters.slots[place]
        formulas.draw_atom(rng, clusters.stats, k, clusters.atoms, k)
    for row in rows.latent:
        formulas.fill_by_atom(rng, clusters.atoms, rows.labels[row], rows.features, row)
    recount(formulas, clusters, rows)
