"""The log density of each hyperprior at each draw, for ArviZ's sensitivity checks."""

import numpy as np

from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.weights.log_densities import log_hyperpriors
from numpyro_crm.mixture.weights.pitman_yor import SCORE


def log_prior(record: Record) -> dict[str, np.ndarray]:
    """(chain, draw) for each site, in the data's units.

    Only the top of a hierarchy is power-scaled (Kallioinen et al., 2024). So the weights and the
    atoms are left out, and so is the score, whose law is part of the Pitman–Yor process.
    """
    found = log_hyperpriors(record.prior.learned, record.hyperparameters)
    found.pop(SCORE, None)
    conjugate = as_conjugate(record.family) if record.family.base_shapes else None
    for part, vectors in conjugate.bases_by_part(record.posterior.bases()) if conjugate else ():
        for name, density, _ in part.base.log_densities(vectors):
            # A change of units multiplies each free entry of a site by a constant.
            scale, _, log_det, _ = record.site_maps.get(name, (1.0, 0.0, None, None))
            gain = np.log(scale).sum() if log_det is None else log_det
            found[name] = record.by_chain(density - gain)
    return found
