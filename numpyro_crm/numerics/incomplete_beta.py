"""The log incomplete beta function, for any real second argument.

JAX's `betainc` is NaN for b ≤ 0, has no derivative in a or b, and takes an x that rounds to 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from numpyro_crm._runtime.arrays import (
    Real,
    as_float,
    broadcast_floats,
    by_precision,
    map_in_chunks,
    negligible_drop,
)
from numpyro_crm._runtime.staging import is_literal, staged
from numpyro_crm.numerics.logspace import at_most, log_exprel, log_softplus, softplus
from numpyro_crm.numerics.quadrature import integrate_flank, local_scale, log_add_where


def log_beta_kernel(a: Real, b: Real, logit_x: Real) -> Array:
    """a log x + b log(1 − x): the log of the integrand, with respect to logit x."""
    right = logit_x > 0
    bend = jnp.log1p(jnp.exp(jnp.where(right, -logit_x, logit_x)))
    return jnp.where(right, -b, a) * logit_x - (a + b) * bend


@staged
def log_betainc(a: Real, b: Real, logit_x: Real) -> Array:
    """log B_x(a, b) = log ∫₀ˣ uᵃ⁻¹ (1 − u)ᵇ⁻¹ du, unregularised, for a > 0 and any real b."""
    if is_literal(a, 1):
        return log_softplus(logit_x) + log_exprel(-b * softplus(logit_x))
    if is_literal(a, 2):
        return _second_order(as_float(b), as_float(logit_x))
    return map_in_chunks(_by_quadrature, a, b, logit_x)


def _by_quadrature(a: Real, b: Real, logit_x: Real) -> Array:
    """Quadrature on both sides of the integrand's knee; its exponential tails in closed form."""
    a, b, end = broadcast_floats(a, b, logit_x)
    knee = stop_gradient(jnp.log((a + 1) / (jnp.maximum(b, 0) + 1)))
    past_knee = (end > knee) & (b >= -1)
    centre = jnp.where(past_knee, knee, end)
    peak = log_beta_kernel(a, b, centre)

    def log_ratio(offset: Array) -> Array:
        return log_beta_kernel(a, b, centre + offset) - peak

    x, rest = jax.nn.sigmoid(centre), jax.nn.sigmoid(-centre)
    scale = local_scale(a * rest - b * x, (a + b) * x * rest)
    edge = stop_gradient(negligible_drop() + jnp.log1p(jnp.abs(a + b)))
    left_edge = at_most(centre, -edge)
    left = integrate_flank(lambda s: log_ratio(-s), scale, centre - left_edge)
    right = integrate_flank(log_ratio, scale, jnp.where(past_knee, at_most(end, edge) - centre, 0))
    left_tail = jnp.exp(log_ratio(left_edge - centre)) / a
    log_total = peak + jnp.log(scale * (left + right) + left_tail)

    past_edge = past_knee & (end > edge)
    length = jnp.where(past_edge, end - edge, 1.0)
    right_tail = -b * edge + jnp.log(length) + log_exprel(-b * length)
    return log_add_where(past_edge, log_total, right_tail)


def _second_order(b: Array, logit_x: Array) -> Array:
    """B_x(2, b) is s² times the divided difference of exp at 0, −bs and −(b+1)s; s = −log(1−x)."""
    s = softplus(logit_x)
    # The rates 0, b and b+1, as the least of them and the gaps from it to the other two.
    least = jnp.where(b < 0, b, 0.0)
    near = jnp.where(b < 0, jnp.where(b < -1, 1.0, -b), b)
    far = jnp.where(b < 0, jnp.where(b < -1, -b, 1.0), b + 1)
    close = far * s < 0.5

    p, q = jnp.where(close, -near * s, 0.0), jnp.where(close, -far * s, 0.0)
    power = symmetric = jnp.ones_like(p)
    series = symmetric / 2
    for factorial in 2 * np.cumprod(np.arange(3.0, by_precision(10, 17))):
        power = power * p
        symmetric = symmetric * q + power
        series += symmetric / float(factorial)

    wide = jnp.where(close, 1.0, s)
    first = log_exprel(-near * wide)
    second = log_exprel((near - far) * wide) - near * wide
    direct = first + jnp.log(-jnp.expm1(second - first) * wide / far)
    return jnp.where(close, 2 * log_softplus(logit_x) + jnp.log(series), direct) - least * s
