"""Probabilities of intervals, from log tails that stay right far out.

NumPyro's censored wrappers take 1 − cdf, which float32 clips at about exp(−16).
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import erfc, logit

from numpyro_crm._runtime.arrays import by_precision, precision
from numpyro_crm.numerics.incomplete_beta import log_betainc
from numpyro_crm.numerics.incomplete_gamma import log_gamma_tails
from numpyro_crm.numerics.logspace import at_least, at_most, log1mexp, log_beta, softplus
from numpyro_crm.numerics.student_tail import log_student_tails

Tails = tuple[Array, Array]


def _normal_tail(z: Array) -> tuple[Array, Array]:
    """log P(Z > z) and the hazard: by `erfc` until it underflows, then by its series. `log_ndtr` is
    far slower.
    """
    switch = by_precision(10, 35)
    near, far = at_most(z, switch), at_least(z, switch)
    mills_ratio = jnp.polyval(jnp.array([-945.0, 105, -15, 3, -1, 1]), 1 / (far * far)) / far
    in_series, peak = z > switch, 1 / math.sqrt(2 * math.pi)
    tail = jnp.where(in_series, peak * mills_ratio, erfc(near / math.sqrt(2)) / 2)
    hazard = peak * jnp.where(in_series, 1.0, jnp.exp(-near * near / 2)) / tail
    return jnp.log(tail) - jnp.where(in_series, far * far / 2, 0.0), hazard


@jax.custom_jvp
def _log_normal_tail(z: Array) -> Array:
    return _normal_tail(z)[0]


@_log_normal_tail.defjvp
def _log_normal_tail_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, hazard = _normal_tail(*primals)
    return value, -hazard * tangents[0]


def _normal(z: Array) -> Tails:
    return _symmetric(z, _log_normal_tail(jnp.where(z < 0, -z, z)) + math.log(2))


def _beyond(law: Any, lower: Array, upper: Array) -> tuple[Array, Array]:
    """For a symmetric law, and intervals with an infinite end: whether the other is infinite too,
    and else the standard value whose upper tail has the interval's probability.
    """
    is_right = jnp.isinf(upper)
    end = jnp.where(is_right, lower, upper)
    is_open, sign = jnp.isinf(end), jnp.where(is_right, 1, -1)
    return is_open, (jnp.where(is_open, 0.0, end) - law.loc) * (sign / law.scale)


def log_student_beyond(law: dist.StudentT, lower: Array, upper: Array) -> Array:
    """`log_interval_probability` where one end is infinite, in a fraction of the time."""
    is_open, z = _beyond(law, lower, upper)
    return jnp.where(is_open, 0.0, _student(law.df, z)[1])


def log_normal_mixture_beyond(
    log_weights: Array, law: dist.Normal, lower: Array, upper: Array
) -> Array:
    """The same for a mixture of normal laws, whose components lie along the first axis."""
    is_open, z = _beyond(law, lower, upper)
    tails = jnp.where(is_open, 1.0, erfc(z / math.sqrt(2)) / 2)
    total = (jnp.exp(log_weights) * tails).sum(0)

    @jax.checkpoint
    def in_logs() -> Array:
        return jax.nn.logsumexp(log_weights + jnp.where(is_open, 0.0, _log_normal_tail(z)), 0)

    # Logs take three times as long, and are needed only where a row is far from every component.
    return jax.lax.cond(total.min() > 1e-15, lambda: jnp.log(at_least(total, 1e-15)), in_logs)


def _laplace(law: Any, x: Array) -> Tails:
    z = (x - law.loc) / law.scale
    return _symmetric(z, jnp.where(z < 0, z, -z))


def _symmetric(z: Array, log_beyond: Array) -> Tails:
    """From log P(|Z| > |z|)."""
    outer = log_beyond - jnp.log(2.0)
    return jnp.where(z < 0, outer, log1mexp(outer)), jnp.where(z < 0, log1mexp(outer), outer)


def _beta(law: Any, x: Array) -> Tails:
    a, b = law.concentration1, law.concentration0
    whole = log_beta(a, b)
    return log_betainc(a, b, logit(x)) - whole, log_betainc(b, a, -logit(x)) - whole


def _logistic(law: Any, x: Array) -> Tails:
    z = (x - law.loc) / law.scale
    return -softplus(-z), -softplus(z)


def _student(df: Array, z: Array) -> Tails:
    return _symmetric(z, log_student_tails(df, at_least(jnp.where(z < 0, -z, z), 1e-12)))


_LOG_TAILS: dict[type, Callable[[Any, Array], Tails]] = {
    dist.Normal: lambda law, x: _normal((x - law.loc) / law.scale),
    dist.LogNormal: lambda law, x: _normal((jnp.log(x) - law.loc) / law.scale),
    dist.Gamma: lambda law, x: log_gamma_tails(law.concentration, jnp.log(law.rate * x)),
    dist.Exponential: lambda law, x: log_gamma_tails(1.0, jnp.log(law.rate * x)),
    dist.Weibull: lambda law, x: log_gamma_tails(1.0, law.concentration * jnp.log(x / law.scale)),
    dist.Laplace: _laplace,
    dist.Logistic: _logistic,
    dist.Beta: _beta,
    dist.StudentT: lambda law, x: _student(law.df, (x - law.loc) / law.scale),
}


def log_tails(law: dist.Distribution, x: Array) -> Tails:
    """log P(X ≤ x) and log P(X > x), anywhere. For another law they come from its `cdf`."""
    is_below = (x < getattr(law.support, "lower_bound", -jnp.inf)) | (x == -jnp.inf)
    is_above = x >= getattr(law.support, "upper_bound", jnp.inf)
    is_below |= (x == getattr(law.support, "lower_bound", -jnp.inf)) & (not law.is_discrete)
    x = jnp.where(is_below | is_above, law.support.feasible_like(x), x)
    if type(law) in _LOG_TAILS:
        below, above = _LOG_TAILS[type(law)](law, x)
    else:
        cdf = law.cdf(jnp.floor(x) if law.is_discrete else x)
        below, above = jnp.log(cdf), jnp.log1p(-cdf)
    return (
        jnp.select([is_below, is_above], [-jnp.inf, 0.0], below),
        jnp.select([is_below, is_above], [0.0, -jnp.inf], above),
    )


def log_interval_probability(law: dist.Distribution, lower: Array, upper: Array) -> Array:
    """log P(lower < X < upper). Rows where the two are equal get a harmless finite value."""
    if type(law) not in _LOG_TAILS:
        known = ", ".join(kind.__name__ for kind in _LOG_TAILS)
        raise ValueError(
            f"Censored data need a likelihood among {known}; got {type(law).__name__}."
        )
    exact = lower == upper
    least = getattr(law.support, "lower_bound", -jnp.inf)
    most = getattr(law.support, "upper_bound", jnp.inf)
    outside = (upper <= least) | (lower >= most)
    no_lower, no_upper = exact | outside | (lower <= least), exact | outside | (upper >= most)
    inside = law.support.feasible_like(lower)
    below_lower, above_lower = _LOG_TAILS[type(law)](law, jnp.where(no_lower, inside, lower))
    below_upper, above_upper = _LOG_TAILS[type(law)](law, jnp.where(no_upper, inside, upper))

    # The difference is taken in the tail that the interval lies in.
    on_right = no_upper | (~no_lower & (above_lower < below_upper))
    whole = jnp.where(on_right, jnp.where(no_lower, 0.0, above_lower), below_upper)
    one_sided = no_lower | no_upper
    gap = jnp.where(one_sided, -1.0, jnp.where(on_right, above_upper, below_lower) - whole)
    # Where the two tails nearly cancel, the midpoint rule is the more accurate.
    narrow = gap > -(float(precision().eps) ** (1 / 3))
    middle = jnp.where(one_sided, inside, (lower + upper) / 2)
    midpoint_rule = law.log_prob(middle) + jnp.log(jnp.where(one_sided, 1, upper - lower))
    wide = whole + jnp.where(one_sided, 0.0, log1mexp(jnp.where(narrow, -1.0, gap)))
    return jnp.where(outside, -jnp.inf, jnp.where(narrow, midpoint_rule, wide))
