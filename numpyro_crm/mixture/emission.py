"""The law of the observations given the atoms, in the data's units."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, Poisson, constraints

from numpyro_crm.mixture.components.counts import Counts
from numpyro_crm.mixture.components.family import Atoms, Family
from numpyro_crm.mixture.data.observations import Observations, Units
from numpyro_crm.numerics.arrays import Shape
from numpyro_crm.numerics.uniforms import split


def simulate(key: Array, family: Family, atoms: Atoms, labels: Array, covariates: Any) -> Array:
    """An observation for each label, in standard units."""
    chosen = jax.tree.map(lambda x: jnp.asarray(x)[labels], atoms)
    law = family.likelihood(chosen, covariates)
    return (Counts(law.rate) if type(law) is Poisson else law).sample(key)


class Emission(Distribution):
    """Each row's law: given its label if there are `labels`, and with it summed out otherwise.

    `rows` holds the covariates and any censoring bounds, in standard units.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("family", "log_weights", "atoms", "labels", "rows", "units")

    def __init__(
        self,
        family: Family,
        log_weights: Array,
        atoms: Atoms,
        labels: Array | None,
        rows: Observations,
        units: Units,
    ) -> None:
        self.family, self.log_weights, self.atoms = family, log_weights, atoms
        self.labels, self.rows, self.units = labels, rows, units
        batch_shape = jnp.broadcast_shapes((rows.size,), () if labels is None else labels.shape)
        super().__init__(batch_shape, family.likelihood(*self._first()).event_shape)

    def _first(self) -> tuple[Atoms, Any]:
        return jax.tree.map(lambda x: x[0], (self.atoms, self.rows.covariates))

    @constraints.dependent_property()
    def support(self) -> constraints.Constraint:
        discrete = self.family.likelihood(*self._first()).is_discrete
        values = constraints.integer_greater_than(-jnp.inf) if discrete else constraints.real
        return constraints.independent(values, self.event_dim)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        label_key, value_key = split(key)
        shape = (*sample_shape, *self.batch_shape)
        labels = self.labels
        if labels is None:
            weights = jnp.exp(self.log_weights)
            labels = jax.random.choice(label_key, len(weights), shape, p=weights)
        labels = jnp.broadcast_to(labels, shape)
        x = simulate(value_key, self.family, self.atoms, labels, self.rows.covariates)
        return self.units.from_standard(x) if self.family.rescales else x

    def log_prob(self, value: Array) -> Array:
        value = jnp.asarray(value, float)
        if value.ndim > self.event_dim + 1:
            return jax.vmap(self.log_prob)(value)
        x = jnp.broadcast_to(value, (self.rows.size, *self.event_shape))
        rows = self.rows._replace(x=self.units.to_standard(x))
        return self.log_standard(rows) + self.units.log_jacobian(rows, self.family.has_gaps)

    def log_standard(self, rows: Observations) -> Array:
        if self.labels is None:
            return self.family.log_mixture(self.log_weights, self.atoms, rows)
        return self.family.log_fit(self.atoms, rows)[self.labels, jnp.arange(rows.size)]
