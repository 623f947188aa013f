"""Laws on (0, 1) whose negative logarithm is gamma distributed."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, Shape
from numpyro_crm.distributions.gamma import GammaSize
from numpyro_crm.distributions.size_law import SizeLaw, Standardizer
from numpyro_crm.numerics.incomplete_gamma import log_gammaincc
from numpyro_crm.numerics.intervals import Interval


class ExpGammaSize(SizeLaw):
    """The law of exp(−V), for V ~ Gamma(concentration, rate): Beta(rate, 1) at concentration 1."""

    pytree_data_fields = ("exponent",)
    support = constraints.unit_interval

    def __init__(self, concentration: Real, log_rate: Real) -> None:
        self.exponent = GammaSize(concentration, log_rate)
        super().__init__(self.exponent.batch_shape)

    @property
    def log_range(self) -> Interval:
        return Interval(high=0.0)

    def log_kernel(self, log_w: Array) -> Array:
        log_v = jnp.log(-log_w)
        return self.exponent.log_kernel(log_v) - log_v

    def log_normalizer(self) -> Array:
        return self.exponent.log_normalizer()

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        return -jnp.exp(self.exponent.sample_log(key, sample_shape))

    def cdf_log(self, log_w: Array) -> Array:
        log_v = jnp.log(-self.log_range.clip(log_w))
        return jnp.exp(log_gammaincc(self.exponent.concentration, log_v + self.exponent.log_rate))

    def standardizer(self) -> Standardizer:
        return Partial(_from_exponent, self.exponent.standardizer())


def _from_exponent(exponent: Standardizer, z: Array) -> Array:
    return -jnp.exp(exponent(-z))
