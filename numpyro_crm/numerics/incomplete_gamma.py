"""Log incomplete gamma functions, taken from log x.

JAX's `gammainc` and `gammaincc` underflow, and have no second derivative in the shape.
"""

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import (
    Real,
    as_float,
    broadcast_floats,
    map_in_chunks,
    negligible_drop,
)
from numpyro_crm._runtime.staging import is_literal, staged
from numpyro_crm.numerics.logspace import (
    at_least,
    capped_exp,
    exp_remainder,
    log1mexp,
    log1mexp_of_log,
    log_exprel,
    log_gamma_density,
)
from numpyro_crm.numerics.quadrature import integrate_flank, local_scale, log_add_where


@staged
def log_gamma_tails(a: Real, log_x: Real) -> tuple[Array, Array]:
    """log P(a, x) and log Q(a, x): both tails of Gamma(a, 1), for a > 0."""
    log_x = as_float(log_x)
    if is_literal(a, 1):
        return log1mexp_of_log(log_x), -capped_exp(log_x)
    below = log_x < jnp.log(a)
    if is_literal(a, 2):
        below = log_x < -1
        near = _second_order(log_x, below)
    else:
        near = map_in_chunks(_outer_tail, a, log_x)
    other = log1mexp(near)
    return jnp.where(below, near, other), jnp.where(below, other, near)


def log_gammainc(a: Real, log_x: Real) -> Array:
    """log P(a, x), the regularised lower incomplete gamma function."""
    return log_gamma_tails(a, log_x)[0]


def log_gammaincc(a: Real, log_x: Real) -> Array:
    """log Q(a, x), the regularised upper incomplete gamma function."""
    return log_gamma_tails(a, log_x)[1]


def _second_order(log_x: Array, below: Array) -> Array:
    """log P(2, x) where `below`, and log Q(2, x) elsewhere."""
    x = capped_exp(log_x)
    small = jnp.where(below, x, 0.1)
    return jnp.where(below, 2 * log_x + jnp.log(exp_remainder(small, 2)), jnp.log1p(x)) - x


def _outer_tail(a: Real, log_x: Real) -> Array:
    """The tail that leads away from the mode, by quadrature in log x."""
    a, log_x = broadcast_floats(a, log_x)
    x = capped_exp(log_x)
    below = log_x < jnp.log(a)
    direction = jnp.where(below, -1.0, 1.0)
    scale = local_scale(a - x, x)
    edge = negligible_drop()
    flank = integrate_flank(
        lambda s: a * direction * s - x * jnp.expm1(direction * s),
        scale,
        jnp.where(below, edge, jnp.inf),
    )
    beyond_edge = jnp.exp(jnp.where(below, x - a * edge, -jnp.inf)) / a
    return log_gamma_density(a, log_x) + jnp.log(scale) + jnp.log(flank + beyond_edge / scale)


@staged
def log_upper_gamma(a: Real, log_x: Real) -> Array:
    """log Γ(a, x) = log ∫ₓ^∞ uᵃ⁻¹ e⁻ᵘ du, unregularised, for −1 ≤ a ≤ 1."""
    return map_in_chunks(_upper_gamma, a, log_x)


def _upper_gamma(a: Real, log_x: Real) -> Array:
    a, log_x = broadcast_floats(a, log_x)
    centre = at_least(log_x, 0.0)
    x = capped_exp(centre)

    def log_ratio(offset: Array) -> Array:
        return a * offset - x * jnp.expm1(offset)

    scale = local_scale(a - x, x)
    edge = negligible_drop()
    right = integrate_flank(log_ratio, scale)
    left = integrate_flank(lambda s: log_ratio(-s), scale, centre - at_least(log_x, -edge))
    log_total = a * centre - x + jnp.log(scale) + jnp.log(left + right)

    past_edge = log_x < -edge
    length = jnp.where(past_edge, -edge - log_x, 1.0)
    tail = -a * edge + jnp.log(length) + log_exprel(-a * length)
    return log_add_where(past_edge, log_total, tail)
