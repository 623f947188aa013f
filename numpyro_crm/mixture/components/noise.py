"""Normal noise with an inverse-gamma variance, which the normal and regression families share."""

import math

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from numpyro_crm.numerics.arrays import Shape
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.logspace import log_gamma_ratio
from numpyro_crm.numerics.uniforms import normal_from_uniform, open_uniform, split


def log_noise_marginal(concentration: Array, prior_rate: Array, count: Array, rate: Array) -> Array:
    """What an inverse-gamma variance gives a normal marginal likelihood."""
    powers = concentration * jnp.log(prior_rate / rate) - count / 2 * jnp.log(2 * math.pi * rate)
    return log_gamma_ratio(concentration, count / 2) + powers


def student(loc: Array, concentration: Array, rate: Array) -> dist.Distribution:
    return dist.StudentT(2 * concentration, loc, jnp.sqrt(rate / concentration))


def log_student_constant(concentration: Array) -> Array:
    return log_gamma_ratio(concentration, 0.5) - 0.5 * math.log(2 * math.pi)


def log_student_kernel(residual: Array, concentration: Array, rate: Array) -> Array:
    """With its constant, the log density of N(0, v) for v ~ InverseGamma(concentration, rate)."""
    return -0.5 * jnp.log(rate) - (concentration + 0.5) * jnp.log1p(residual**2 / (2 * rate))


def sample_variance_and_noise(
    key: Array, concentration: Array, rate: Array, noise_shape: Shape
) -> tuple[Array, Array]:
    gamma_key, normal_key = split(key)
    log_variance = jnp.log(rate) - sample_log_gamma(gamma_key, concentration, rate.shape)
    # A vague prior draws variances past any float; such atoms explain nothing either way.
    variance = jnp.exp(jnp.minimum(log_variance, 40.0))
    return variance, normal_from_uniform(open_uniform(normal_key, noise_shape))
