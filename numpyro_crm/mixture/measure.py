"""A draw of the mixing measure, and the law of the observations given it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, Poisson, constraints

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm.distributions.counts import Counts
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.family import Atoms, Family
from numpyro_crm.numerics.uniforms import split


class Measure(NamedTuple):
    """In standard units."""

    family: Family
    log_weights: Array
    atoms: Atoms
    log_remainder: Array | None = None
    """The weight of all the atoms that are not instantiated, which mix to the prior predictive."""
    log_group_weights: Array | None = None
    """(group, component), with the remainder's last."""

    @property
    def all_log_weights(self) -> Array:
        """With the remainder's last."""
        rest = self.log_remainder
        return self.log_weights if rest is None else jnp.append(self.log_weights, rest)

    def log_weights_of(self, rows: Rows) -> Array:
        """(row, component), or for rows with no groups (component,)."""
        if rows.groups is None or self.log_group_weights is None:
            return self.all_log_weights
        return self.log_group_weights[rows.groups]

    def log_likelihoods(self, rows: Rows) -> Array:
        """For each (atom, row), and last for any remainder."""
        table = self.family.log_likelihood(self.atoms, rows)
        if self.log_remainder is None:
            return table
        return jnp.vstack([table, self.family.log_prior_predictive(rows)])

    def log_density(self, rows: Rows) -> Array:
        if rows.groups is not None:
            return jax.nn.logsumexp(self.log_weights_of(rows).T + self.log_likelihoods(rows), 0)
        held = self.family.log_mixture(self.log_weights, self.atoms, rows)
        if self.log_remainder is None:
            return held
        return jnp.logaddexp(held, self.log_remainder + self.family.log_prior_predictive(rows))

    def draw_labels(self, key: Array, shape: Shape, rows: Rows | None = None) -> Array:
        if rows is not None and rows.groups is not None:
            return jax.random.categorical(key, self.log_weights_of(rows), shape=shape)
        weights = jnp.exp(self.all_log_weights)
        return jax.random.choice(key, len(weights), shape, p=weights)

    def simulate(self, key: Array, labels: Array, rows: Rows | None = None) -> Array:
        """An observation for each label. One on the remainder gets an atom of its own."""
        atoms, n = self.atoms, len(self.log_weights)
        if self.log_remainder is not None:
            key, fresh_key = split(key)
            fresh = self.family.fresh_atoms(fresh_key, labels.size)
            atoms = {name: jnp.concatenate([x, fresh[name]]) for name, x in atoms.items()}
            labels = jnp.where(labels < n, labels, n + np.arange(labels.size).reshape(labels.shape))
        chosen = jax.tree.map(lambda x: jnp.asarray(x)[labels], atoms)
        law = self.family.likelihood(chosen, rows)
        return (Counts(law.rate) if type(law) is Poisson else law).sample(key)


class Emission(Distribution):
    """Each row's law in the data's units: given its label, or without `labels` summed over it.

    `rows` holds the covariates, the exposure and any censoring bounds, in standard units. It was
    made from the values `observed`. A row that stands for its rounding cell has the mean density
    over that cell, whose width is in `log_widths`.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("measure", "labels", "rows", "units", "observed", "log_widths")

    def __init__(
        self,
        measure: Measure,
        labels: Array | None,
        rows: Rows,
        units: Units,
        observed: Any,
        log_widths: Any,
    ) -> None:
        self.measure, self.labels, self.rows, self.units = measure, labels, rows, units
        self.observed, self.log_widths = observed, log_widths
        batch_shape = jnp.broadcast_shapes((rows.size,), () if labels is None else labels.shape)
        super().__init__(batch_shape, self._first().event_shape)

    def _first(self) -> Distribution:
        first = jax.tree.map(lambda x: x[0], (self.measure.atoms, self.rows))
        return self.measure.family.likelihood(*first)

    @constraints.dependent_property()
    def support(self) -> constraints.Constraint:
        discrete = self._first().is_discrete
        values = constraints.integer_greater_than(-jnp.inf) if discrete else constraints.real
        return constraints.independent(values, self.event_dim)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        (label_key, value_key), shape = split(key), (*sample_shape, *self.batch_shape)
        labels = self.labels
        labels = self.measure.draw_labels(label_key, shape, self.rows) if labels is None else labels
        x = self.measure.simulate(value_key, jnp.broadcast_to(labels, shape), self.rows)
        return self.units.from_standard(x)

    def log_prob(self, value: Array) -> Array:
        rows = self.rows
        rows = rows if value is self.observed else rows._replace(log_prior_predictive=None)
        value = jnp.asarray(value, float)
        if value.ndim > self.event_dim + 1:
            return jax.vmap(self.log_prob)(value)
        x = jnp.broadcast_to(value, (rows.size, *self.event_shape))
        rows = rows._replace(x=self.units.to_standard(x))
        if self.labels is None:
            standard = self.measure.log_density(rows)
        else:
            standard = self.measure.log_likelihoods(rows)[self.labels, jnp.arange(rows.size)]
        return standard + self.units.log_jacobian(rows) - self.log_widths
