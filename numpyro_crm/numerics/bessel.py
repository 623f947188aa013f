"""The log modified Bessel function of the second kind, differentiable in its order.

JAX has none of real order, and TensorFlow Probability's gives a zero gradient in the order.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from numpyro_crm._runtime.arrays import Real, broadcast_floats, map_in_chunks, negligible_drop
from numpyro_crm._runtime.staging import staged
from numpyro_crm.numerics.logspace import capped_exp, log_exprel, softplus
from numpyro_crm.numerics.quadrature import integrate_flank, local_scale, log_add_where


def asinh_of_exp(log_x: Real) -> Array:
    return jnp.logaddexp(log_x, 0.5 * softplus(2 * log_x))


def log_bessel_k(order: Real, log_z: Real) -> Array:
    """log K_ν(z) = log ∫₀^∞ cosh(νs) exp(−z cosh s) ds, for any real order ν."""
    return log_scaled_bessel_k(order, log_z) - capped_exp(log_z)


@staged
def log_scaled_bessel_k(order: Real, log_z: Real) -> Array:
    """log K_ν(z) + z, which keeps its digits at large z."""
    return map_in_chunks(_by_quadrature, order, log_z)


def _by_quadrature(order: Real, log_z: Real) -> Array:
    order, log_z = broadcast_floats(order, log_z)
    size = jnp.where(order < 0, -order, order)

    def log_integrand(s: Array) -> Array:
        z_cosh_minus_z = 0.5 * capped_exp(log_z + s) * jnp.expm1(-s) ** 2
        return size * s + softplus(-2 * size * s) - math.log(2) - z_cosh_minus_z

    log_height = stop_gradient(jnp.log1p(size))
    knee = asinh_of_exp(log_height - log_z)
    peak = log_integrand(knee)
    scale = local_scale(1.0, 1 + size + capped_exp(log_z))
    # Before `edge` the second factor is 1, and the integral is sinh(ν edge)/ν.
    edge = stop_gradient(jnp.maximum(knee - log_height - negligible_drop() - 1, 0))
    right = integrate_flank(lambda s: log_integrand(knee + s) - peak, scale)
    left = integrate_flank(
        lambda s: log_integrand(jnp.maximum(knee - s, 0)) - peak, scale, knee - edge
    )
    log_total = peak + jnp.log(scale * (left + right))

    length = jnp.where(edge > 0, edge, 1.0)
    flat = jnp.log(length) + log_exprel(-2 * size * length) + size * length
    return log_add_where(edge > 0, log_total, flat)
