"""The Poisson law at any rate. NumPyro's loses its digits in float32 past about a million."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape, as_float, precision
from numpyro_crm.numerics.logspace import log_gamma_density_at_mode, scaled_exp_excess
from numpyro_crm.numerics.poisson_draws import sample_poisson


class Counts(dist.Poisson):
    """Draws are floats where the counts may overflow an integer."""

    pytree_aux_fields = ("may_overflow",)

    def __init__(self, rate: Real, *, may_overflow: bool = False) -> None:
        self.may_overflow = may_overflow
        super().__init__(rate, validate_args=False)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return sample_poisson(
            key, self.rate, self.shape(sample_shape), float if self.may_overflow else int
        )

    def log_prob(self, value: Real) -> Array:
        """That at a rate of `value`, less half the deviance. Neither grows with the count."""
        positive = as_float(value) > 1e-12
        x = jnp.where(positive, as_float(value), 1.0)
        log_ratio = jnp.log(jnp.maximum(self.rate / x, float(precision().tiny)))
        saturated = log_gamma_density_at_mode(x) - jnp.log(x)
        return jnp.where(positive, saturated - x * scaled_exp_excess(0.0, log_ratio), -self.rate)
