"""A size law under a change of scale, which may lie far outside the floating-point range."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from numpyro_crm._runtime.arrays import Real, Shape
from numpyro_crm.distributions.size_law import SizeLaw, Standardizer


class Scaled(SizeLaw):
    """The law of exp(log_scale) W, for W on the whole positive line."""

    pytree_data_fields = ("unit", "log_scale")

    def __init__(self, unit: SizeLaw, log_scale: Real) -> None:
        self.unit, self.log_scale = unit, log_scale
        super().__init__(jnp.broadcast_shapes(unit.batch_shape, jnp.shape(log_scale)))

    @property
    def landmarks(self) -> list[Real]:
        return [mark + self.log_scale for mark in self.unit.landmarks]

    def log_kernel(self, log_w: Array) -> Array:
        return self.unit.log_kernel(log_w - self.log_scale)

    def log_normalizer(self) -> Array:
        return self.unit.log_normalizer()

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.unit.sample_log_as(key, self.shape(sample_shape)) + self.log_scale

    def log_moment(self, power: Real, log_rate: Real = -np.inf) -> Array:
        return self.unit.log_moment(power, log_rate + self.log_scale) + power * self.log_scale

    def standardizer(self) -> Standardizer:
        return Partial(_shifted, self.unit.standardizer(), self.log_scale)


def _shifted(standardizer: Standardizer, shift: Real, z: Array) -> Array:
    return standardizer(z) + shift
