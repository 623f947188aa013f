"""NumPyro's laws of a Cholesky factor and of a mean, with densities that are quicker to compile."""

import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from numpyro_crm._runtime.arrays import Real, as_float
from numpyro_crm._runtime.products import einsum
from numpyro_crm.numerics.triangular import half_log_det, invert_factor, log_diagonal


class InverseWishartFactor(dist.InverseWishartCholesky):
    """It inverts the factor as the likelihood does, so the compiler does that once for both."""

    def __init__(self, concentration: Real, scale_tril: Real) -> None:
        # NumPyro's check of the arguments compiles twenty small programs, even under `jit`.
        super().__init__(concentration, scale_tril=scale_tril, validate_args=False)

    def log_prob(self, value: Real) -> Array:
        factor, df = as_float(value), self.concentration[..., None]
        d = factor.shape[-1]
        index = np.arange(d)
        whitened = einsum("...ij,...jk->...ik", invert_factor(factor), self.scale_tril)
        constant = df * log_diagonal(self.scale_tril) - gammaln((df - index) / 2)
        constant += (1 - df / 2) * math.log(2) - (d - 1) / 4 * math.log(math.pi)
        terms = constant - (df + 1 + index) * log_diagonal(factor) - (whitened**2).sum(-1) / 2
        outside = jnp.where(
            index > index[:, None], factor != 0, np.eye(d, dtype=bool) & (factor <= 0)
        )
        return jnp.where(outside.any((-2, -1)), -jnp.inf, terms.sum(-1))


class NormalGivenFactor(dist.MultivariateNormal):
    """N(loc, factor factorᵀ / precision), which shares that inverse too."""

    pytree_data_fields = ("factor", "precision")

    def __init__(self, loc: Real, factor: Array, precision: Real) -> None:
        self.factor, self.precision = factor, precision
        super().__init__(loc, scale_tril=factor / jnp.sqrt(precision), validate_args=False)

    def log_prob(self, value: Real) -> Array:
        whitened = (invert_factor(self.factor) * (value - self.loc)[..., None, :]).sum(-1)
        each = jnp.log(self.precision / (2 * math.pi)) - self.precision * whitened**2
        return each.sum(-1) / 2 - half_log_det(self.factor)
