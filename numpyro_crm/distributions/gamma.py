"""Gamma and inverse-gamma laws that take their scale in logs, where NumPyro's would overflow."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from numpyro_crm._runtime.arrays import Real, Shape, common_shape
from numpyro_crm.distributions.size_law import SizeLaw, Standardizer
from numpyro_crm.distributions.standardizers import gamma_standardizer
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.incomplete_gamma import log_gammainc, log_gammaincc
from numpyro_crm.numerics.logspace import (
    log_gamma_density,
    log_gamma_ratio,
    softplus,
)


class GammaSize(SizeLaw):
    """Gamma(concentration, exp(log_rate))."""

    pytree_data_fields = ("concentration", "log_rate")

    def __init__(self, concentration: Real, log_rate: Real = 0.0) -> None:
        self.concentration, self.log_rate = concentration, log_rate
        super().__init__(common_shape(concentration, log_rate))

    @property
    def landmarks(self) -> list[Real]:
        return [jnp.log1p(self.concentration) - self.log_rate]

    def log_kernel(self, log_w: Array) -> Array:
        return log_gamma_density(self.concentration, log_w + self.log_rate)

    def log_normalizer(self) -> Array:
        return jnp.where(self.concentration > 0, 0.0, jnp.nan)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        return sample_log_gamma(key, self.concentration, self.shape(sample_shape)) - self.log_rate

    def cdf_log(self, log_w: Array) -> Array:
        return jnp.exp(log_gammainc(self.concentration, log_w + self.log_rate))

    def log_moment(self, power: Real, log_rate: Real = -np.inf) -> Array:
        a, gain = self.concentration, softplus(log_rate - self.log_rate)
        return log_gamma_ratio(a, power) - power * self.log_rate - (a + power) * gain

    def standardizer(self) -> Standardizer:
        return gamma_standardizer(self.concentration, self.log_rate)

    def nearer_twin(self) -> SizeLaw:
        return GammaSize(self.concentration, jnp.zeros_like(self.log_rate))


class InverseGammaSize(SizeLaw):
    """InverseGamma(concentration, exp(log_scale))."""

    pytree_data_fields = ("reciprocal",)

    def __init__(self, concentration: Real, log_scale: Real = 0.0) -> None:
        self.reciprocal = GammaSize(concentration, log_scale)
        super().__init__(self.reciprocal.batch_shape)

    @property
    def landmarks(self) -> list[Real]:
        return [-mark for mark in self.reciprocal.landmarks]

    def log_kernel(self, log_w: Array) -> Array:
        return self.reciprocal.log_kernel(-log_w)

    def log_normalizer(self) -> Array:
        return self.reciprocal.log_normalizer()

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        return -self.reciprocal.sample_log(key, sample_shape)

    def cdf_log(self, log_w: Array) -> Array:
        gamma = self.reciprocal
        return jnp.exp(log_gammaincc(gamma.concentration, gamma.log_rate - log_w))

    def standardizer(self) -> Standardizer:
        return Partial(_mirrored, self.reciprocal.standardizer())

    def nearer_twin(self) -> SizeLaw:
        gamma = self.reciprocal
        return InverseGammaSize(gamma.concentration, jnp.zeros_like(gamma.log_rate))


def _mirrored(standardizer: Standardizer, z: Array) -> Array:
    return -standardizer(-z)
