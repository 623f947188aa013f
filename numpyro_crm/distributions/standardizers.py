"""Cheap maps from a variable of fixed law to nearly the log of a weight, or of a total mass."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.tree_util import Partial

from numpyro_crm._runtime.arrays import Real
from numpyro_crm.distributions.size_law import Standardizer
from numpyro_crm.numerics.logspace import (
    at_least,
    at_most,
    log_box_cox,
    log_inverse_box_cox,
    log_softplus,
    softplus,
)
from numpyro_crm.numerics.quadrature import log_add_where


def logistic_from_normal(z: Array) -> Array:
    """Within 5% of logit Φ(z), at a fraction of the cost."""
    return z * jnp.sqrt(2.56 + z**2 / 4)


def normal_from_logistic(x: Array) -> Array:
    """The inverse of `logistic_from_normal`."""
    return x * jnp.sqrt(2 / (2.56 + jnp.hypot(2.56, x)))


def gamma_standardizer(concentration: Real, log_rate: Real) -> Standardizer:
    return Partial(_gamma_quantile, concentration, log_rate)


def _gamma_quantile(concentration: Real, log_rate: Real, z: Array) -> Array:
    """Near the log quantile of a gamma law at probability sigmoid(z).

    Small shapes follow the generalized exponential law, whose cdf is (1 − e⁻ˣ)ᵃ, and large ones
    a straight line.
    """
    share = concentration / (1 + concentration)
    # The odds of sigmoid(z)^(1/share), by way of the log of its negative log.
    log_x = log_softplus(-z) - jnp.log(share)
    skewed = log_softplus(-log_box_cox(1.0, log_x))
    spread = (1 - share**3) * skewed + share**3 * 0.55 * z
    return jnp.log1p(concentration) + spread / jnp.sqrt(1 + concentration) - log_rate


def etgbfry_standardizer(kappa: Real, sigma: Real, log_t: Real, log_tau: Real) -> Standardizer:
    span = softplus(softplus(log_t - jnp.log(kappa) - log_tau))
    # The map need not be exact, so it may step around the singularity at σ = 0.
    sigma, rate = jnp.abs(sigma) + 0.01 / span, kappa - sigma
    growth = jnp.expm1(sigma * span)
    lower_edge = 1 / (1 + rate * growth / (sigma * (1 + growth)))
    return Partial(_etgbfry_quantile, sigma, rate, growth, lower_edge, log_tau)


def _etgbfry_quantile(
    sigma: Real, rate: Real, growth: Real, lower_edge: Real, log_tau: Real, z: Array
) -> Array:
    """Near the log quantile at probability sigmoid(z).

    Over the bulk w is 1/(S+τ) at the matching quantile of S, where ((S+τ)/τ)^σ − 1 is uniform up to
    `growth`. Below it the density of log w falls at `rate`, and above it w is exponential.
    """
    inner = at_most(at_least(z, -25.0), 35.0)
    odds = jnp.exp(inner)
    bulk = -jnp.log1p(growth / (1 + odds)) / sigma
    below = jnp.log1p(lower_edge * jnp.exp(-inner)) + jnp.where(z < inner, inner - z, 0.0)
    above = jnp.log1p(odds * (sigma / growth)) + jnp.where(z > inner, z - inner, 0.0)
    return bulk - below / rate + jnp.log1p(above) - log_tau


def total_mass_standardizer(log_m: Real, sigma: Real, log_scale: Real) -> Standardizer:
    """For a GGP with σ ≥ 0, τ = exp(−log_scale) and ατ^σ = m."""
    return Partial(_total_mass_quantile, log_m, sigma, log_scale)


def _total_mass_quantile(log_m: Real, sigma: Real, log_scale: Real, z: Array) -> Array:
    """Near the log quantile at probability Φ(z): that of the small atoms, plus the largest.

    The first is the mean, less what the saddlepoint approximation gives for the lower tail, plus a
    normal term for the upper. The second is where the tail of the Lévy measure is −log Φ(z). Two
    constants are fitted: for σ up to 0.98 and any m, z is within 0.03 nats of a standard normal.
    """
    logit, rest = logistic_from_normal(z), 1 - sigma
    log_below, log_above = log_softplus(-logit), log_softplus(logit)
    log_count = log_m + jnp.log(rest)
    log_sd = jnp.log(rest) - softplus(log_count / 2)
    log_fall = log_sd + log_below / 2 + 0.2
    log_fall += softplus(log_below - log_m - log_fall)
    small = log_m + softplus(log_sd + log_above / 2)
    small -= jnp.exp(log_inverse_box_cox(sigma / rest, log_fall))
    log_depth = log_inverse_box_cox(sigma, log_below + gammaln(rest) - log_m)
    largest = log_softplus(-log_box_cox(1.0, log_depth)) - 0.9
    return log_add_where(True, small, largest) + log_scale


def gamma_mass_standardizer(log_shape: Real, log_scale: Real) -> Standardizer:
    """The case σ = 0 of `total_mass_standardizer`, at a fraction of its cost."""
    shape = jnp.exp(log_shape)
    root = jnp.sqrt(1 + shape)
    centre = jnp.log(shape + 0.5) - 1 / (root * (1 + root)) + log_scale
    slope, depth = jnp.sqrt(shape + 0.5) / (shape + 1.5), jnp.exp(-log_shape) / root
    return Partial(_gamma_mass_quantile, centre, slope, depth)


def _gamma_mass_quantile(centre: Real, slope: Real, depth: Real, z: Array) -> Array:
    """A log gamma variable is a nearly normal one, less an exponential one over the shape."""
    return centre + slope * z - depth * softplus(-logistic_from_normal(z))
