"""The density of a generalized gamma process's total mass T, a law of Tweedie's family.

With m = ατ^σ, the density of log T at d = log(T / E[T]) is its value under the tilt that would
make this T the mean, times exp(−m `half_deviance`(d)). That value depends only on σ and on
λ = m exp(−σd/(1−σ)). Dunn and Smyth (2008) compute it by an oscillating integral, in R and without
derivatives. Here every term is positive, so both tails keep their digits.
"""

import math
from functools import partial
from typing import Any, NamedTuple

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
    leading,
    map_in_chunks,
    negligible_drop,
    precision,
)
from numpyro_crm._runtime.loops import scan
from numpyro_crm.numerics.logspace import (
    at_least,
    at_most,
    capped_exp,
    exp_remainder,
    log_gamma_density_at_mode,
    scaled_exp_excess,
    sinc,
    softplus,
)
from numpyro_crm.numerics.roots import with_slope

# The path of steepest descent serves above this σ, and the sum over the number of atoms below it.
_LEAST_PATH_INDEX = -0.1


def half_deviance(log_m: Real, sigma: Real, d: Array) -> Array:
    """m (e^d − 1 + (e^(−pd) − 1)/p), where p = σ/(1−σ). It is smooth through σ = 0."""
    # Two capped exponentials of opposite sign must not meet.
    p, d = sigma / (1 - sigma), at_most(d, at_least(0.85 * math.log(precision().max) - log_m, 1.0))
    m, small = capped_exp(log_m), jnp.abs(p * d) < 0.5
    gain = jnp.where(small, p * d, 0.0)
    near = m * d * gain * exp_remainder(-gain, 2)
    far = (capped_exp(log_m - p * d) - m * (1 - p * d)) / jnp.where(small, 1.0, p)
    return scaled_exp_excess(log_m, d) + jnp.where(small, near, far)


def log_density_at_mean(log_lambda: Real, sigma: Real, *, signed: bool = True) -> Array:
    """The log density of log T at log E[T], when ατ^σ = λ. Unless `signed`, σ is at least 0."""
    return map_in_chunks(partial(_log_density_at_mean, signed=signed), log_lambda, sigma)


def _log_density_at_mean(log_lambda: Real, sigma: Real, signed: bool) -> Array:
    # From here on T is normal to the last digit, and its density grows as √λ.
    held = at_most(as_float(log_lambda), negligible_drop() + 2 * jnp.abs(jnp.log1p(-sigma)))
    return _sum_of_terms(signed, *broadcast_floats(held, sigma)) + (log_lambda - held) / 2


class _Terms(NamedTuple):
    """The logs of positive terms along the first axis, and the derivatives of those logs."""

    log: Array
    by_log_lambda: Array
    by_sigma: Array


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum_of_terms(signed: bool, log_lambda: Array, sigma: Array) -> Array:
    return _sum_and_slopes(signed, log_lambda, sigma)[0]


@_sum_of_terms.defjvp
def _sum_of_terms_jvp(signed: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, by_log_lambda, by_sigma = _sum_and_slopes(signed, *primals)
    return value, by_log_lambda * tangents[0] + by_sigma * tangents[1]


@jax.default_matmul_precision("highest")  # as inside `staged`, so that it is traced only once
@partial(jax.jit, static_argnums=0)
def _sum_and_slopes(signed: bool, log_lambda: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """One forward pass gives both slopes, and compiles in a third of the time of a reverse one."""
    on_path = sigma > _LEAST_PATH_INDEX
    terms = path = _along_the_path(log_lambda, jnp.where(on_path, sigma, 0.0))
    if signed:
        series = _by_number_of_atoms(log_lambda, jnp.where(on_path, 1.0, -sigma))
        terms = _Terms(*map(jnp.concatenate, zip(path, series, strict=True)))
    is_path = leading(np.arange(len(terms.log)), sigma.ndim) < len(path.log)
    log_terms = jnp.where(is_path == on_path, terms.log, -np.inf)
    top = stop_gradient(log_terms.max(0))
    factors = jnp.stack([jnp.ones_like(log_terms), terms.by_log_lambda, terms.by_sigma])
    total, *slopes = (jnp.exp(log_terms - top) * factors).sum(1)
    return top + jnp.log(total), slopes[0] / total, slopes[1] / total


class PathPoint(NamedTuple):
    """A point u = exp(r + iθ) at which H = 1 − u + (u^σ − 1)/σ is real, for θ in (0, π).

    These points are the path of steepest descent of Zolotarev's integral. H rises from 0 to ∞.
    """

    log_height: Array
    """log H."""
    log_slope: Array
    """log(Im u / H)."""


def path_point(logit_angle: Array, sigma: Real) -> PathPoint:
    """At θ = π sigmoid(logit_angle), for σ > −1/2. Neither θ nor π − θ loses digits."""
    obtuse, rest = logit_angle > 0, 1 - sigma
    log_acute = math.log(math.pi) - softplus(jnp.where(obtuse, logit_angle, -logit_angle))
    acute = jnp.exp(log_acute)
    angle, supplement = (jnp.where(side, math.pi - acute, acute) for side in (obtuse, ~obtuse))
    sine, log_sine = _sin(acute), log_acute + jnp.log(sinc(acute))

    # e^((1−σ)r) = sin(σθ)/(σ sin θ) = 1 + (1−σ) excess / sin θ.
    high = sigma > 0.5
    ratio = angle * sinc(jnp.where(high, rest / 2, sigma) * angle)
    excess = jnp.where(high, sine - _sin((supplement - sigma * angle) / 2) * ratio, ratio - sine)
    # The bound is below the true value, and keeps rounding from making it negative.
    excess = at_least(excess / jnp.where(high, sigma, rest), angle**3 / 32)
    growth = softplus(jnp.log(rest * excess) - log_sine)
    r = growth / rest

    # H e^(−r) is a part from the angle, less a smaller part from the radius.
    cosine = _sin((rest * math.pi + sigma * supplement) / 2)
    from_angle = 2 * _sin(angle / 2) * _sin(rest * angle / 2) / cosine
    slower, gap = jnp.where(sigma < 0, r, growth), jnp.where(sigma < 0, sigma, -sigma) * r
    from_radius = -jnp.expm1(-growth) - growth * jnp.exp(-slower) * _exprel(gap)
    log_scaled = jnp.log(from_angle - from_radius)
    return PathPoint(r + log_scaled, log_sine - log_scaled)


def _sin(x: Array) -> Array:
    """Unlike `jnp.sin` on a CPU, this runs on vectors."""
    return x * sinc(x)


def _exprel(x: Array) -> Array:
    small = x > -0.5
    safe = jnp.where(small, -1.0, x)
    return jnp.where(small, exp_remainder(jnp.where(small, x, 0.0), 1), jnp.expm1(safe) / safe)


def _along_the_path(log_lambda: Array, sigma: Array) -> _Terms:
    """(λ/π) E[Im u], where λH(u) is a unit exponential: Zolotarev's integral, taken by parts."""
    # A trapezoid rule in log λH, whose steps widen where its terms become small.
    bend = by_precision(1.5, 4.0)
    s = np.linspace(
        -bend - by_precision(2.7, 3.6), by_precision(3.1, 3.7), int(by_precision(32, 80))
    )
    log_v, stretch = s - np.exp(-s - bend), 1 + np.exp(-s - bend)
    log_weights = 2 * log_v - np.exp(log_v) + np.log(stretch * (s[1] - s[0]) / np.pi)
    log_height = leading(log_v, sigma.ndim) - log_lambda
    # XLA would unroll the loop over a short batch.
    flat = (x.ravel() for x in jnp.broadcast_arrays(log_height, sigma))
    terms = _Terms(*(x.reshape(log_height.shape) for x in _slope_at_height(*flat)))
    return terms._replace(log=leading(log_weights, sigma.ndim) + terms.log)


def _slope_at_height(log_height: Array, sigma: Array) -> _Terms:
    """log(Im u / H) where H has this log, by Newton's method."""
    # Below this H = (1−σ)θ²/2 to the last digit, and higher derivatives would overflow.
    log_rest = jnp.log1p(-sigma)
    low = log_height < log_rest + math.log(precision().eps)
    near_zero = _Terms(
        (math.log(2) - log_rest - log_height) / 2, jnp.full_like(sigma, 0.5), 0.5 / (1 - sigma)
    )
    log_height = jnp.where(low, 0.0, log_height)
    guess = _rough_logit_angle(*stop_gradient((log_height, sigma)))

    def newton_step(state: tuple[Array, _Terms], _: None) -> tuple[tuple[Array, _Terms], None]:
        # Tied to the state, or XLA would give each function of σ alone a kernel outside the loop.
        tied = jnp.where(jnp.isnan(state[0]), state[0], sigma)
        point, change = jax.linearize(path_point, state[0], tied)
        one, zero = jnp.ones_like(tied), jnp.zeros_like(tied)
        by_angle, by_sigma = change(one, zero), change(zero, one)
        by_height = by_angle.log_slope / by_angle.log_height
        at_fixed_height = by_sigma.log_slope - by_height * by_sigma.log_height
        step = (log_height - point.log_height) / by_angle.log_height
        return (state[0] + step, _Terms(point.log_slope, -by_height, at_fixed_height)), None

    # The guess is within 1.3 of every log height, so the last step starts at the root.
    start = guess, _Terms(guess, guess, guess)
    solved = scan(newton_step, start, length=int(by_precision(4, 5)))[0][1]
    return _Terms(*(jnp.where(low, *pair) for pair in zip(near_zero, solved, strict=True)))


def _rough_logit_angle(log_height: Array, sigma: Array) -> Array:
    """H is near (1−σ)θ²/2 at first, and later near e^r, where e^((1−σ)r) is about 1/(π − θ)."""
    rest = 1 - sigma
    scaled = log_height - jnp.log(rest)
    r = jnp.maximum(scaled, 0) - jnp.log1p(jnp.clip(scaled, 0, sigma / rest)) + 0.3
    return jnp.minimum(scaled, 0) / 2 + rest * r + jnp.log(-jnp.expm1(-rest * r) / rest)


def _by_number_of_atoms(log_lambda: Array, shape: Array) -> _Terms:
    """For σ = −shape, T is the sum of a Poisson(λ/shape) number of Gamma(shape) weights.

    Where many numbers matter their terms are a smooth peak, and evenly spaced ones have its sum.
    """
    terms, log_mean = int(by_precision(48, 96)), log_lambda - jnp.log(shape)
    peak = stop_gradient(jnp.exp(log_mean))
    step = stop_gradient(jnp.maximum(jnp.sqrt(peak / (1 + shape)) / by_precision(3.3, 5.0), 1))
    first = jnp.maximum(jnp.floor(peak) - step * (terms // 2), 1)
    k = first + step * leading(np.arange(terms), shape.ndim)
    # Both the Poisson and the gamma factor are a peak, less k times a function of log(mean / k).
    gap = log_mean - jnp.log(k)
    deviance, by_log_lambda = k * scaled_exp_excess(0.0, gap), -(1 + shape) * k * jnp.expm1(gap)
    peaks, slopes = with_slope(log_gamma_density_at_mode, jnp.stack([k, k * shape]))
    log_terms = peaks[0] + peaks[1] - (1 + shape) * deviance + jnp.log(step / k)
    return _Terms(log_terms, by_log_lambda, deviance + by_log_lambda / shape - k * slopes[1])
