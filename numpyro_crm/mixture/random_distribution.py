"""A draw of the mixture, as the law of a site in the user's own model."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.primitives import plate

from numpyro_crm._runtime.arrays import Real, Shape
from numpyro_crm._runtime.checks import is_concrete, warn, whole_number
from numpyro_crm._runtime.upstream import active_handlers, validate_sample
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.measure import Measure
from numpyro_crm.numerics.uniforms import split


class RandomDistribution(Distribution):
    r"""The law of one value given the weights and atoms, from `NGGPMixture.random_distribution`.

    $$p(x) = \sum_k w_k f(x \mid \theta_k) + w_0 \int f(x \mid \theta)\, H(d\theta)$$

    The last term is the remainder, which only the infinite mixture has. The law has a `mean`, a
    `variance` and a `cdf` where its components do. Under normal components the remainder is
    Student's law, whose variance is infinite if the base measure's concentration is at most 1.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("measure", "units")
    pytree_aux_fields = ("most_values",)

    def __init__(self, measure: Measure, units: Units, most_values: float = math.inf) -> None:
        self.measure, self.units, self.most_values = measure, units, most_values
        super().__init__((), self._first.event_shape)

    @property
    def _first(self) -> Distribution:
        return self.measure.family.likelihood({k: x[0] for k, x in self.measure.atoms.items()})

    @constraints.dependent_property()
    def support(self) -> constraints.Constraint:
        return self._first.support

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        label_key, value_key = split(key)
        labels = self.measure.draw_labels(label_key, sample_shape)
        return self.units.from_standard(self.measure.simulate(value_key, labels))

    def _rows(self, values: Real) -> tuple[Rows, Shape]:
        x = jnp.asarray(values, float)
        shape = x.shape[: x.ndim - self.event_dim]
        if x.shape[len(shape) :] != self.event_shape:
            raise ValueError(f"One value has shape {self.event_shape}, but these have {x.shape}.")
        return Rows(self.units.to_standard(x.reshape(math.prod(shape), *self.event_shape))), shape

    @validate_sample
    def log_prob(self, value: Real) -> Array:
        rows, shape = self._rows(value)
        if rows.size > self.most_values and not is_concrete(value):
            warn(
                f"{len(self.measure.log_weights)} atoms may be too few for {rows.size:,} latent "
                "values. Give NGGPMixture(n=None, atoms=...) twice the clusters that you expect."
            )
        return (self.measure.log_density(rows) + self.units.log_jacobian(rows)).reshape(shape)

    @property
    def mean(self) -> Array:
        return self.units.from_standard(self._average(lambda law: law.mean))

    @property
    def variance(self) -> Array:
        mean = self._average(lambda law: law.mean)
        return (
            self._average(lambda law: law.variance + (law.mean - mean) ** 2) * self.units.scale**2
        )

    def cdf(self, value: Real) -> Array:
        if self.event_shape:
            raise NotImplementedError("Only the law of one number has a cdf.")
        rows, shape = self._rows(value)
        return self._average(lambda law: law.cdf(rows.x[:, None]).T).reshape(shape)

    def _average(self, function: Callable[[Distribution], Array]) -> Array:
        """Over the components. The function is given a batch of them, and puts that axis first."""
        family, log_weights, atoms, log_remainder, _ = self.measure
        parts = [(jnp.exp(log_weights), family.likelihood(atoms))]
        if log_remainder is not None:
            weights, law = family.prior_predictive()
            parts.append((jnp.exp(log_remainder) * weights, law))
        total = jnp.zeros(())
        for weights, law in parts:
            # A component of no weight may have no mean.
            total += (weights * jnp.where(weights > 0, function(law).T, 0.0)).sum(-1).T
        return total

    def component_log_probs(self, values: Real) -> Array:
        r"""$\log w_k f(x \mid \theta_k)$ along a last axis, with any remainder's term at its end.

        Their softmax is the probability that the value came from each component.
        """
        rows, shape = self._rows(values)
        terms = self.measure.all_log_weights[:, None] + self.measure.log_likelihoods(rows)
        return (terms + self.units.log_jacobian(rows)).T.reshape(*shape, len(terms))

    def expected_num_clusters(self, values: Real) -> Array:
        """The mean number of clusters among all these values, given this draw of the mixture.

        Its mean over the posterior is the posterior mean of K.
        """
        held, logs = len(self.measure.log_weights), self.component_log_probs(values)
        responsibilities = jax.nn.softmax(logs.reshape(-1, logs.shape[-1]))
        # Each value on the remainder is a cluster of one.
        return (1 - (1 - responsibilities[:, :held]).prod(0)).sum() + responsibilities[
            :, held:
        ].sum()


def as_event_shape(shape: Any) -> Shape:
    if not isinstance(shape, tuple | list) or len(shape) > 1 or tuple(shape) == (1,):
        raise ValueError(f"event_shape must be () for a number or (d,) with d > 1, got {shape!r}.")
    return tuple(whole_number("event_shape", size) for size in shape)


def refuse_plates() -> None:
    for handler in active_handlers():
        if isinstance(handler, plate):
            raise ValueError(
                f"Call random_distribution before the plate {handler.name!r}, and use the law "
                "inside it. For a separate mixture in each group, call it once for each, under "
                "numpyro.handlers.scope."
            )
