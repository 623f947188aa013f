"""The infinite mixture as a NumPyro model of its own draws, for ArviZ's `from_numpyro`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from numpyro_crm.mixture.components.batches import log_predictives, no_statistics
from numpyro_crm.mixture.components.conjugate import ConjugateFamily
from numpyro_crm.mixture.data.observations import Observations
from numpyro_crm.mixture.data.sites import sites_in_units
from numpyro_crm.mixture.emission import Emission
from numpyro_crm.mixture.model import NGGPMixture
from numpyro_crm.mixture.problem import sample_atoms
from numpyro_crm.numerics.arrays import Shape
from numpyro_crm.numerics.host import on_host, shaped


class ListedMixture(NGGPMixture):
    """The same mixture. Called, it gives the likelihood of the draws that are substituted in."""

    def __init__(self, model: NGGPMixture, slots: int) -> None:
        vars(self).update(vars(model), slots=slots)

    slots: int

    def __call__(self, x: Any = None, covariates: Any = None, **others: Any) -> None:
        if x is None or others:
            self.prior.finite_n()
        problem, units, observed = self._problem(x, covariates, None)
        self.prior.sample_hyperparameters()
        weights = numpyro.deterministic("weights", jnp.full(self.slots, 1 / self.slots))
        residual = numpyro.deterministic("residual_weight", jnp.zeros(()))
        site = sites_in_units(problem.family.site_maps(units))
        family = problem.family.sample_base(site)
        atoms = sample_atoms(family, self.slots, site)
        log_weights = jnp.log(jnp.append(weights, residual))
        with numpyro.plate("observation", problem.data.size):
            law = _ListedEmission(family, log_weights, atoms, None, problem.data, units)
            numpyro.sample("x", law, obs=observed)


class _ListedEmission(Emission):
    """The last weight is that of the unlisted atoms, whose mixture is the prior predictive law."""

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        raise ValueError(
            "To simulate from the infinite model, use the simulate of NGGPMixture.fit."
        )

    def log_standard(self, rows: Observations) -> Array:
        listed = self.family.log_mixture(self.log_weights[:-1], self.atoms, rows)
        rest = on_host(_log_prior_predictive, shaped(rows.size), self.family, rows)
        return jnp.logaddexp(listed, self.log_weights[-1] + rest)


def _log_prior_predictive(family: ConjugateFamily, rows: Observations) -> np.ndarray:
    family, rows = jax.tree.map(np.asarray, (family, rows))
    formulas = family.formulas()
    found = log_predictives(formulas, no_statistics(formulas, 1), family.native_rows(rows))
    return found[0] + family.log_carrier(rows)
