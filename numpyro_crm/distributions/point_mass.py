"""The size of an atom whose arrival time determines it."""

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape, as_float, precision
from numpyro_crm.distributions.log_space import LogNative
from numpyro_crm.numerics.extremes import held_with_log


class PointMass(LogNative):
    """All mass at exp(log_value). Like NumPyro's `Delta`, it has log probability 0 there."""

    pytree_data_fields = ("log_value",)

    def __init__(self, log_value: Real) -> None:
        self.log_value = as_float(log_value)
        super().__init__(self.log_value.shape)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        return jnp.broadcast_to(self.log_value, self.shape(sample_shape))

    def log_prob_log(self, log_w: Array) -> Array:
        rounding = 4 * precision().eps * (1 + jnp.abs(self.log_value))
        return jnp.where(jnp.abs(log_w - self.log_value) <= rounding, 0.0, -jnp.inf)

    def log_prob(self, value: Real, intermediates: None = None) -> Array:
        return self.log_prob_log(held_with_log(value)[1])

    def cdf(self, value: Real) -> Array:
        return as_float(value >= self.mean)

    @property
    def mean(self) -> Array:
        return jnp.exp(self.log_value)

    @property
    def variance(self) -> Array:
        return jnp.zeros(self.batch_shape)
