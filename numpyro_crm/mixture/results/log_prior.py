"""The log density of each hyperprior at each draw, for ArviZ's sensitivity checks."""

import numpy as np
from numpyro.distributions import Distribution

from numpyro_crm._runtime.staging import double_precision, widen
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.weights.pitman_yor import SCORE
from numpyro_crm.mixture.weights.prior import Values, log_priors

_BLOCK = 1024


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


def log_hyperpriors(laws: dict[str, Distribution], values: Values) -> dict[str, np.ndarray]:
    """For arrays of one shape. JAX sees blocks of one length, so that it compiles once."""
    found = {name: np.empty(np.shape(values[name])) for name in laws}
    size = max((x.size for x in found.values()), default=0)
    with double_precision():
        for first in range(0, size, _BLOCK):
            places = np.minimum(first + np.arange(_BLOCK), size - 1)
            block = {name: np.take(values[name], places).astype(float) for name in laws}
            for name, density in log_priors(widen(laws), block).items():
                found[name].put(places, np.asarray(density))
    return found
