"""Exact draws of a generalized gamma process's total mass T, at a cost that is bounded in α.

For σ ≥ 0, Kanter's representation of the stable law has an angle θ, and B = 1 + pH(θ) in it, with
p = σ/(1−σ) and the H of `PathPoint`. Write m = ατ^σ, ζ = B^(1−σ) and T = E[T] ζ eˣ. Under the
tilt, θ and x have a density proportional to

    ζ exp(−m(ζ − 1)/σ − px − ζ half_deviance(x)).

Since log ζ ≥ σ(1−σ)θ²/2 (Devroye, 2009), for m ≥ σ that is below a normal density in θ times a
log-concave one in x. For m < σ a stable draw is kept with probability exp(−τT), whose mean is
above 1/e.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape, broadcast_floats, precision
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.logspace import (
    capped_exp,
    log_box_cox,
    log_inverse_box_cox,
    log_or_minus_infinity,
)
from numpyro_crm.numerics.poisson_draws import sample_poisson
from numpyro_crm.numerics.rejection import log_concave_envelope, rejection_sample
from numpyro_crm.numerics.roots import solve_increasing, without_gradient
from numpyro_crm.numerics.tweedie import half_deviance, path_point
from numpyro_crm.numerics.uniforms import split


def sample_log_total(key: Array, log_alpha: Real, sigma: Real, tau: Real, shape: Shape) -> Array:
    """log T, which is −inf where there is no atom. It carries no gradient."""
    log_alpha, sigma, tau = without_gradient(broadcast_floats(log_alpha, sigma, tau))
    log_tau, finite = log_or_minus_infinity(tau), sigma < 0
    stable_key, count_key, gamma_key = split(key, 3)

    weight_shape = jnp.where(finite, -sigma, 1.0)
    m = jnp.where(finite, jnp.exp(log_alpha + sigma * log_tau), 0.0)
    # A count past this is its mean to the last digit, and may overflow.
    many = m / weight_shape > precision().eps ** -2
    count = sample_poisson(count_key, jnp.where(many, 0.0, m / weight_shape), shape)
    concentration = jnp.where(many, m, jnp.maximum(count, 1) * weight_shape)
    log_sum = sample_log_gamma(gamma_key, concentration, shape) - log_tau
    stable = _tilted_stable(stable_key, log_alpha, jnp.where(finite, 0.0, sigma), log_tau, shape)
    return jnp.where(finite, jnp.where((count == 0) & ~many, -jnp.inf, log_sum), stable)


def _tilted_stable(
    key: Array, log_alpha: Array, sigma: Array, log_tau: Array, shape: Shape
) -> Array:
    log_m = log_alpha + sigma * log_tau
    weak_tilt = log_m < jnp.log(sigma)
    log_m = jnp.where(weak_tilt, 0.0, log_m)
    mode, width = _mode_of_x(log_m, sigma)
    envelope = log_concave_envelope(lambda offset: _log_ratio(offset, mode, log_m, sigma), width)
    parameters = log_alpha, sigma, log_tau, log_m, weak_tilt, mode, envelope
    return rejection_sample(key, _propose, parameters, shape, uniforms=3)


def _mode_of_x(log_m: Array, sigma: Array) -> tuple[Array, Array]:
    """Also a lower bound on the width. The search is in units of that width."""
    p, m = sigma / (1 - sigma), jnp.exp(log_m)
    width = (1 - sigma) / (1 + jnp.sqrt(m * (1 - sigma)))

    def slope(z: Array, parameters: Any) -> tuple[Array, Array]:
        p, m, width = parameters
        x = z * width
        value = p + m * (jnp.expm1(x) - jnp.expm1(-p * x))
        return value * width, m * (jnp.exp(x) + p * jnp.exp(-p * x)) * width**2

    return width * solve_increasing(slope, (p, m, width), 0.0, jnp.zeros_like(m)), width / 4


def _log_ratio(offset: Array, mode: Array, log_m: Array, sigma: Array) -> Array:
    rise = half_deviance(log_m, sigma, mode + offset) - half_deviance(log_m, sigma, mode)
    return -rise - offset * sigma / (1 - sigma)


def _propose(turn: Array, position: Array, height: Array, parameters: Any) -> tuple[Array, Array]:
    log_alpha, sigma, log_tau, log_m, weak_tilt, mode, envelope = parameters
    rest, m = 1 - sigma, jnp.exp(log_m)
    # θ/π is normal up to 1, or uniform where that normal is nearly flat.
    reach = math.pi * jnp.sqrt((m - sigma) * rest / 2)
    peaked = ~weak_tilt & (reach > 0.3)
    scaled = jax.lax.erf_inv(turn * jax.lax.erf(reach))
    share = jnp.where(peaked, scaled / reach, turn)
    log_height = path_point(jax.scipy.special.logit(share), sigma).log_height
    # log log ζ − log σ, which stays finite at σ = 0.
    log_rate = log_inverse_box_cox(sigma, log_height - jnp.log(rest)) + jnp.log(rest)
    log_zeta = sigma * jnp.exp(log_rate)

    offset, log_level = envelope.draw(position)
    x = mode + offset
    log_angle = log_zeta - capped_exp(log_m + log_box_cox(sigma, log_rate))
    log_angle += jnp.where(peaked, scaled**2, 0.0)
    log_coupling = -jnp.expm1(log_zeta) * half_deviance(log_m, sigma, x)
    log_accept = log_angle + log_coupling + _log_ratio(offset, mode, log_m, sigma) - log_level
    tilted = log_alpha - rest * log_tau + log_zeta + x

    stable = (log_alpha + log_zeta - rest * jnp.log(-jnp.log(position) * sigma / rest)) / sigma
    log_accept = jnp.where(weak_tilt, -jnp.exp(log_tau + stable), log_accept)
    return jnp.where(weak_tilt, stable, tilted), ~(jnp.log(height) <= log_accept)
