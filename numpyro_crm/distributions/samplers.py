"""Rejection samplers for the two log-concave densities behind the etgBFRY and GIG laws."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape, broadcast_floats
from numpyro_crm.numerics.bessel import asinh_of_exp
from numpyro_crm.numerics.incomplete_beta import log_beta_kernel, log_betainc
from numpyro_crm.numerics.logspace import capped_exp, scaled_exp_excess
from numpyro_crm.numerics.quadrature import local_scale
from numpyro_crm.numerics.rejection import sample_log_concave
from numpyro_crm.numerics.roots import implicit, without_gradient


def sample_beta_logit(key: Array, a: Real, b: Real, end: Real, shape: Shape) -> Array:
    """Draw logit X, up to `end`, where X has the density xᵃ⁻¹ (1 − x)ᵇ⁻¹ and b may be negative."""
    first, second, last = broadcast_floats(a, b, end)
    mode = jnp.minimum(jnp.log(first / jnp.maximum(second, 0)), last)

    def log_ratio(offset: Array, parameters: Any) -> Array:
        a, b, mode = parameters
        return log_beta_kernel(a, b, mode + offset) - log_beta_kernel(a, b, mode)

    scale = local_scale(first, first)
    offset = sample_log_concave(key, log_ratio, (first, second, mode), scale, shape, last - mode)
    return implicit(mode + offset, _log_cdf_of_logit, (a, b, end))


def _log_cdf_of_logit(y: Array, parameters: Any) -> tuple[Array, Array]:
    a, b, end = parameters
    log_mass = log_betainc(a, b, y)
    return log_mass - log_betainc(a, b, end), jnp.exp(log_beta_kernel(a, b, y) - log_mass)


def sample_log_gig(key: Array, p: Real, log_z: Real, shape: Shape) -> Array:
    """Draw S, whose density is proportional to exp(ps − z cosh s). It carries no gradient."""
    p, log_z = without_gradient(broadcast_floats(p, log_z))
    mode = jnp.sign(p) * asinh_of_exp(jnp.log(jnp.abs(p)) - log_z)
    log_rising, log_falling = log_z - math.log(2) + mode, log_z - math.log(2) - mode

    def log_ratio(offset: Array, logs: Any) -> Array:
        return -scaled_exp_excess(logs[0], offset) - scaled_exp_excess(logs[1], -offset)

    scale = local_scale(0.0, capped_exp(log_rising) + capped_exp(log_falling))
    return mode + sample_log_concave(key, log_ratio, (log_rising, log_falling), scale, shape)
