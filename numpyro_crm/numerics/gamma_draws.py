"""Log-gamma draws with unbiased pathwise gradients.

`jax.random.loggamma` loops over elements, and its gradient is biased at small shapes.
"""

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape, as_float
from numpyro_crm._runtime.staging import staged
from numpyro_crm.numerics.incomplete_gamma import log_gamma_tails
from numpyro_crm.numerics.logspace import log_gamma_density, scaled_exp_excess
from numpyro_crm.numerics.rejection import rejection_sample
from numpyro_crm.numerics.roots import implicit
from numpyro_crm.numerics.uniforms import normal_from_uniform, open_uniform


@staged
def sample_log_gamma(key: Array, concentration: Real, shape: Shape) -> Array:
    """log G for G ~ Gamma(concentration, 1), with `concentration` broadcast to `shape`.

    It is drawn as log G(a + 1) + log(U)/a, which neither underflows nor loses its gradient.
    """
    concentration = as_float(concentration)
    raised = rejection_sample(key, _marsaglia_tsang, concentration + 1, shape)
    raised = implicit(raised, _logit_cdf, concentration + 1)
    draws = raised + jnp.log(open_uniform(key, shape)) / concentration
    return jnp.where(concentration > 0, draws, jnp.nan)


def _marsaglia_tsang(position: Array, height: Array, concentration: Array) -> tuple[Array, Array]:
    """One round of the method of Marsaglia and Tsang (2000), in logs, for a shape above 1."""
    normal = normal_from_uniform(position)
    d = concentration - 1 / 3
    step = normal / jnp.sqrt(9 * d)
    log_v = 3 * jnp.log1p(step)
    rejected = (step <= -1) | (jnp.log(height) > normal**2 / 2 - d * scaled_exp_excess(0.0, log_v))
    return jnp.log(d) + log_v, rejected


def _logit_cdf(log_x: Array, concentration: Array) -> tuple[Array, Array]:
    lower, upper = log_gamma_tails(concentration, log_x)
    return lower - upper, jnp.exp(log_gamma_density(concentration, log_x) - lower - upper)
