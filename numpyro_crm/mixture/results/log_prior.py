"""The log density of each hyperprior at each draw, for ArviZ's sensitivity checks."""

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from numpyro_crm._runtime.staging import double_precision, staged, widen
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.mixture.families.family import Family
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.weights.pitman_yor import SCORE
from numpyro_crm.mixture.weights.prior import Values


def log_prior(record: Record) -> dict[str, np.ndarray]:
    """(chain, draw) for each site, in the data's units.

    Only the top of a hierarchy is power-scaled (Kallioinen et al., 2024). So the weights and the
    atoms are left out, and so is the score, whose law is part of the Pitman–Yor process.
    """
    laws = {name: law for name, law in record.prior.learned.items() if name != SCORE}
    draws = {name: record.result.draws[name] for name in (*laws, *record.family.base_shapes)}
    if not draws:
        return {}
    flat = {name: np.array(x.reshape(-1, *x.shape[2:]), float) for name, x in draws.items()}
    family = record.family if record.family.base_shapes else None
    with double_precision():
        found = _log_prior(widen(laws), widen(family), widen(record.site_maps), flat)
    return {name: record.by_chain(np.array(found[name])) for name in draws}


@staged
def _log_prior(
    laws: dict[str, Distribution], family: Family | None, maps: dict[str, Affine], draws: Values
) -> dict[str, Array]:
    def of_draw(draw: Values) -> dict[str, Array]:
        found = {name: law.log_prob(draw[name]) for name, law in laws.items()}

        def site(name: str, law: Distribution) -> Array:
            found[name] = law.log_prob(draw[name]) - (maps[name].gain if name in maps else 0.0)
            return draw[name]

        if family is not None:
            family.sample_base(site)
        return found

    return jax.vmap(of_draw)(draws)
