"""The random numbers behind one draw of a guide."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm.numerics.uniforms import normal_from_uniform, open_uniform


class Noise(NamedTuple):
    """With no key, every number is the median of its law."""

    key: Array | None
    stream: Array | int = 0

    def part(self, index: Array | int, count: int) -> "Noise":
        """One of `count` independent parts."""
        return Noise(self.key, self.stream * count + index)

    def uniform(self, shape: Shape) -> Array:
        if self.key is None:
            return jnp.full(shape, 0.5)
        return open_uniform(self.key, shape, self.stream)

    def normal(self, shape: Shape) -> Array:
        return normal_from_uniform(self.uniform(shape))
