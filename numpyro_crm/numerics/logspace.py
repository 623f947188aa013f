"""Elementary functions that keep their digits, and two derivatives, at extreme arguments.

Each branch of a `where` is given a harmless argument where it is not taken, since a NaN there
would reach the gradient. Branches meet through `where` and not `minimum`, which halves the
derivative at a tie.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from numpyro_crm._runtime.arrays import Real, as_float, by_precision, negligible_drop, precision


def at_most(x: Real, limit: Real) -> Array:
    return jnp.where(x > limit, limit, x)


def at_least(x: Real, limit: Real) -> Array:
    return jnp.where(x < limit, limit, x)


def softplus(x: Real) -> Array:
    """log(1 + eˣ)."""
    return at_least(x, 0.0) + jnp.log1p(jnp.exp(jnp.where(x < 0, x, -x)))


def log_softplus(x: Real) -> Array:
    """log log(1 + eˣ)."""
    far = x < -negligible_drop()
    return jnp.where(far, x, jnp.log(softplus(jnp.where(far, 0.0, x))))


def log1mexp(x: Real) -> Array:
    """log(1 − eˣ), for x ≤ 0."""
    near = x > -math.log(2)
    return jnp.where(
        near,
        jnp.log(-jnp.expm1(jnp.where(near, x, -1.0))),
        jnp.log1p(-jnp.exp(jnp.where(near, -1.0, x))),
    )


def log_expm1(x: Real) -> Array:
    """log(eˣ − 1), the inverse of `softplus`."""
    return log1mexp(-x) + x


def log1mexp_of_log(log_x: Real) -> Array:
    """log(1 − e⁻ˣ) from log x."""
    far = log_x < -negligible_drop()
    return jnp.where(far, log_x, log1mexp(-capped_exp(jnp.where(far, 0.0, log_x))))


def capped_exp(x: Real) -> Array:
    """eˣ, held just short of overflow so that a zero density still has a finite gradient."""
    return jnp.exp(at_most(x, 0.9 * math.log(precision().max)))


def log_or_minus_infinity(x: Real) -> Array:
    """log x, with gradient 0 at x = 0."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1.0, x)))


def variance_from_log_moments(first: Array, second: Array) -> Array:
    """E[X²] − E[X]², from their logs; infinite where the second moment is."""
    variance = -jnp.exp(second) * jnp.expm1(2 * first - second)
    return jnp.where(jnp.isinf(second), jnp.exp(second), variance)


def log_add(x: Real, y: Real) -> Array:
    """`logaddexp`, with a finite gradient when both terms are −inf."""
    neither = (x == -math.inf) & (y == -math.inf)
    return jnp.where(neither, -jnp.inf, jnp.logaddexp(jnp.where(neither, 0.0, x), y))


def _horner(x: Array, coefficients: list[float]) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def exp_remainder(x: Array, order: int) -> Array:
    """Σ xᵏ/(k + order)!, for |x| ≤ 1/2."""
    terms = int(by_precision(8, 15))
    return _horner(x, [1 / math.factorial(k + order) for k in range(terms)])


@jax.jit
def sinc(x: Array) -> Array:
    """sin(x)/x, for |x| ≤ 1.75. The derivatives of JAX's cancel near 0."""
    terms = range(int(by_precision(7, 11)))
    return _horner(x**2, [(-1) ** k / math.factorial(2 * k + 1) for k in terms])


def log_exprel(x: Real) -> Array:
    """log((eˣ − 1)/x), smooth through 0."""
    small = jnp.abs(x) < 0.5
    size = jnp.where(small, 1.0, jnp.abs(x))
    direct = at_least(x, 0.0) + jnp.log(-jnp.expm1(-size) / size)
    return jnp.where(small, jnp.log(exp_remainder(jnp.where(small, x, 0.0), 1)), direct)


def log1prel(x: Real) -> Array:
    """log(1 + x)/x, smooth through 0."""
    small = jnp.abs(x) < 0.1
    safe = jnp.where(small, 1.0, x)
    series = [(-1) ** k / (k + 1) for k in range(int(by_precision(8, 16)))]
    return jnp.where(small, _horner(jnp.where(small, x, 0.0), series), jnp.log1p(safe) / safe)


def log_box_cox(power: Real, log_x: Real) -> Array:
    """log((eᵖˣ − 1)/p), which is log x at p = 0."""
    return log_exprel(power * capped_exp(log_x)) + log_x


def log_inverse_box_cox(power: Real, log_y: Real) -> Array:
    """log(log(1 + py)/p): the inverse of `log_box_cox`."""
    product = power * capped_exp(log_y)
    large = product > 1
    log_power = jnp.log(jnp.where(large, power, 1.0))
    moderate = log_y + jnp.log(log1prel(jnp.where(large, 0.0, product)))
    return jnp.where(large, log_softplus(log_power + log_y) - log_power, moderate)


def scaled_exp_excess(log_scale: Real, x: Real) -> Array:
    """scale · (eˣ − 1 − x): how far an exponential lies above its tangent."""
    small = jnp.abs(x) < 0.5
    near = jnp.where(small, x, 0.0)
    scale = capped_exp(log_scale)
    direct = capped_exp(log_scale + x) - scale * (1 + x)
    return jnp.where(small, scale * near**2 * exp_remainder(near, 2), direct)


def _stirling_error(a: Array) -> Array:
    """log Γ(a) − (a − ½) log a + a − ½ log 2π, for a ≥ 10."""
    series = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
    return _horner(a**-2, series) / a


def log_gamma_ratio(a: Real, shift: Real) -> Array:
    """log Γ(a + shift) − log Γ(a), without the cancellation of two large terms."""
    a = as_float(a)
    large = (a > 10) & (a + shift > 10)
    x, d = jnp.where(large, a, 10.0), jnp.where(large, shift, 0.0)
    stirling = (x + d - 0.5) * jnp.log1p(d / x) + d * (jnp.log(x) - 1)
    stirling += _stirling_error(x + d) - _stirling_error(x)
    return jnp.where(large, stirling, gammaln(a + shift) - gammaln(a))


def log_beta(a: Real, b: Real) -> Array:
    """log B(a, b)."""
    small, large = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    return gammaln(small) - log_gamma_ratio(large, small)


def log_gamma_density(a: Real, log_x: Real) -> Array:
    """a log x − x − log Γ(a): the log density of log X for X ~ Gamma(a, 1)."""
    a = as_float(a)
    # Near the mode of a large shape the three terms cancel.
    large = (a > 10) & (jnp.abs(log_x - jnp.log(a)) < 1)
    big = jnp.where(a > 10, a, 10.0)
    log_big = jnp.log(big)
    at_mode = 0.5 * (log_big - math.log(2 * math.pi)) - _stirling_error(big)
    about_mode = at_mode - big * scaled_exp_excess(0.0, jnp.where(large, log_x - log_big, 0.0))
    return jnp.where(large, about_mode, a * log_x - capped_exp(log_x) - gammaln(a))


def log_gamma_density_at_mode(a: Array) -> Array:
    """a log a − a − log Γ(a)."""
    big = jnp.where(a > 10, a, 10.0)
    stirling = 0.5 * jnp.log(big / (2 * math.pi)) - _stirling_error(big)
    return jnp.where(a > 10, stirling, a * (jnp.log(a) - 1) - gammaln(a))
