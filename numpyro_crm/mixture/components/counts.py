"""Poisson draws at any rate.

`jax.random.poisson` works in float32: its spread is wrong past about a million, and it stops at
the largest integer.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from numpyro_crm.numerics.arrays import Real, Shape

# From here on the skew-corrected normal law is within 1e-5 of the Poisson in total variation.
_NEARLY_NORMAL = 1e4


class Counts(dist.Poisson):
    """The Poisson law. Draws are floats if they are `vast`, and so may not fit an integer."""

    pytree_aux_fields = ("vast",)

    def __init__(self, rate: Real, *, vast: bool = False) -> None:
        self.vast = vast
        super().__init__(rate, validate_args=False)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = self.shape(sample_shape)
        small_key, large_key = jax.random.split(key)
        small = jax.random.poisson(small_key, jnp.minimum(self.rate, _NEARLY_NORMAL), shape)
        z = jax.random.normal(large_key, shape)
        large = jnp.round(self.rate + jnp.sqrt(self.rate) * z + (z**2 - 1) / 6)
        draws = jnp.where(self.rate > _NEARLY_NORMAL, large, small)
        return draws if self.vast else draws.astype(int)
