"""A draw of the mixing measure, and the law of the observations given it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, Poisson, constraints

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm.distributions.counts import Counts
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.family import Atoms, Family
from numpyro_crm.numerics.uniforms import split


class Measure(NamedTuple):
    """In standard units."""

    family: Family
    log_weights: Array
    atoms: Atoms
    log_remainder: Array | None = None
    """The weight of all the atoms that are not instantiated, which mix to the prior predictive."""

    def log_likelihoods(self, rows: Rows) -> Array:
        """For each (atom, row), and last for any remainder."""
        table = self.family.log_likelihood(self.atoms, rows)
        if self.log_remainder is None:
            return table
        return jnp.vstack([table, as_conjugate(self.family).log_prior_predictive(rows)])

    def log_density(self, rows: Rows) -> Array:
        if self.log_remainder is None:
            return self.family.log_mixture(self.log_weights, self.atoms, rows)
        log_weights = jnp.append(self.log_weights, self.log_remainder)
        return jax.nn.logsumexp(log_weights[:, None] + self.log_likelihoods(rows), 0)


def simulate(key: Array, family: Family, atoms: Atoms, labels: Array, covariates: Any) -> Array:
    """An observation for each label, in standard units."""
    chosen = jax.tree.map(lambda x: jnp.asarray(x)[labels], atoms)
    law = family.likelihood(chosen, covariates)
    return (Counts(law.rate) if type(law) is Poisson else law).sample(key)


class Emission(Distribution):
    """Each row's law in the data's units: given its label, or without `labels` summed over it.

    `rows` holds the covariates and any censoring bounds, in standard units.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("measure", "labels", "rows", "units")

    def __init__(self, measure: Measure, labels: Array | None, rows: Rows, units: Units) -> None:
        self.measure, self.labels, self.rows, self.units = measure, labels, rows, units
        batch_shape = jnp.broadcast_shapes((rows.size,), () if labels is None else labels.shape)
        super().__init__(batch_shape, self._first().event_shape)

    def _first(self) -> Distribution:
        first = jax.tree.map(lambda x: x[0], (self.measure.atoms, self.rows.covariates))
        return self.measure.family.likelihood(*first)

    @constraints.dependent_property()
    def support(self) -> constraints.Constraint:
        discrete = self._first().is_discrete
        values = constraints.integer_greater_than(-jnp.inf) if discrete else constraints.real
        return constraints.independent(values, self.event_dim)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        if self.measure.log_remainder is not None:
            raise ValueError(
                "To simulate from the infinite model, use the simulate of NGGPMixture.fit."
            )
        (family, log_weights, atoms, _), (label_key, value_key) = self.measure, split(key)
        shape, labels = (*sample_shape, *self.batch_shape), self.labels
        if labels is None:
            labels = jax.random.choice(label_key, len(log_weights), shape, p=jnp.exp(log_weights))
        labels = jnp.broadcast_to(labels, shape)
        return self.units.from_standard(
            simulate(value_key, family, atoms, labels, self.rows.covariates)
        )

    def log_prob(self, value: Array) -> Array:
        value = jnp.asarray(value, float)
        if value.ndim > self.event_dim + 1:
            return jax.vmap(self.log_prob)(value)
        x = jnp.broadcast_to(value, (self.rows.size, *self.event_shape))
        rows = self.rows._replace(x=self.units.to_standard(x))
        if self.labels is None:
            standard = self.measure.log_density(rows)
        else:
            standard = self.measure.log_likelihoods(rows)[self.labels, jnp.arange(rows.size)]
        return standard + self.units.log_jacobian(rows)
