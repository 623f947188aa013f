"""The interface of a conjugate family, and the sufficient statistics that all of them share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from numpyro_crm.mixture.components.censoring import log_interval_probability
from numpyro_crm.mixture.components.family import Atoms, Family
from numpyro_crm.mixture.data.observations import Observations


class Moments(NamedTuple):
    """For each cluster: its size, its features' mean, and their total divergence from that mean.

    Unlike raw sums of squares, these keep their float32 digits for a tight cluster far from 0.
    """

    count: Array  # type: ignore[assignment]
    mean: Array
    scatter: Array

    def take(self, clusters: Any) -> "Moments":
        return Moments(*(field[clusters] for field in self))


def like(per_cluster: Array, array: Array) -> Array:
    """Append axes to `per_cluster` until it broadcasts against `array`."""
    return per_cluster.reshape(per_cluster.shape + (1,) * (array.ndim - per_cluster.ndim))


class ConjugateFamily(Family):
    """A family whose atoms can be integrated out. A subclass writes the first six methods."""

    def features(self, data: Observations) -> Array:
        """A row of numbers for each observation."""
        return data.x.reshape(data.size, -1)

    def divergence(self, features: Array, mean: Array) -> Array:
        """A Bregman divergence; by default the outer product of the difference with itself."""
        difference = features - mean
        return difference[..., :, None] * difference[..., None, :]

    def log_marginal(self, moments: Moments) -> Array:
        """The log density of each cluster's observations. Counts may be fractional."""
        raise NotImplementedError

    def log_predictive_constant(self, count: Array) -> Array:
        """The part of `log_predictive` that depends on the count alone, and can be tabulated."""
        return jnp.zeros_like(count)

    def log_predictive_kernel(self, moments: Moments, features: Array) -> Array:
        """The rest of `log_predictive`."""
        raise NotImplementedError

    def sample_posterior(self, key: Array, moments: Moments) -> Atoms:
        raise NotImplementedError

    def log_predictive(self, moments: Moments, features: Array) -> Array:
        """The log density of one more observation, for each (cluster, row of features)."""
        constant = self.log_predictive_constant(moments.count)
        return constant[:, None] + self.log_predictive_kernel(moments, features)

    def moments_by_label(self, features: Array, labels: Array, clusters: int) -> Moments:
        count = jax.ops.segment_sum(jnp.ones(len(labels)), labels, clusters)
        mean = jnp.zeros((clusters, features.shape[1]))
        # The second pass removes the rounding of a long running sum.
        for _ in range(1 if len(labels) < 1000 else 2):
            total = jax.ops.segment_sum(features - mean[labels], labels, clusters)
            mean += total / jnp.maximum(count, 1)[:, None]
        scatter = jax.ops.segment_sum(self.divergence(features, mean[labels]), labels, clusters)
        return Moments(count, mean, scatter)

    def moments_by_share(self, features: Array, shares: Array) -> Moments:
        """The moments under a weight for each (cluster, observation)."""
        count = shares.sum(1)
        mean = shares @ features / jnp.maximum(count, 1e-20)[:, None]
        divergence = self.divergence(features, mean[:, None])
        return Moments(count, mean, (like(shares, divergence) * divergence).sum(1))

    def single(self, features: Array, count: Array) -> Moments:
        """The moments of `count` copies of one observation; a count of −1 removes it."""
        return Moments(count, features, jnp.zeros_like(self.divergence(features, features)))

    def combine(self, first: Moments, second: Moments) -> Moments:
        count = first.count + second.count
        share = jnp.where(count > 0, second.count / jnp.where(count > 0, count, 1), 0)
        mean = first.mean + share[..., None] * (second.mean - first.mean)
        scatter = first.scatter + second.scatter
        for part in (first, second):
            divergence = self.divergence(part.mean, mean)
            scatter = scatter + like(part.count, divergence) * divergence
        return Moments(count, mean, jnp.where(like(count > 0, scatter), scatter, 0))

    def log_prior_predictive(self, data: Observations) -> Array:
        features = self.features(data)
        density = self.log_predictive(self.no_moments(features, 1), features)[0]
        if data.bounds is None:
            return density
        interval = log_interval_probability(self.prior_predictive(data.covariates), *data.bounds)
        return jnp.where(data.bounds.lower == data.bounds.upper, density, interval)

    def prior_predictive(self, covariates: Any) -> Distribution:
        """The law of one observation, for the families that can be censored."""
        raise NotImplementedError

    def no_moments(self, features: Array, clusters: int) -> Moments:
        return self.single(jnp.ones((clusters, features.shape[1])), jnp.zeros(clusters))


def as_conjugate(family: Family) -> ConjugateFamily:
    if not isinstance(family, ConjugateFamily):
        raise TypeError(f"{type(family).__name__} is not conjugate.")
    return family
