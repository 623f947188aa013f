"""Intervals of Student's law, for native code. With `df` infinite it is the standard normal."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.random import Generator
from scipy.special import erfcx

from numpyro_crm._runtime.native import inlined, native
from numpyro_crm.numerics.scalars import (
    beta_fraction,
    gamma_ratio,
    log_add,
    newton_step,
    relative_exp,
    vector_log,
)

_LOG_ROOT_2_PI = math.log(2 * math.pi) / 2
# From here on Hill's expansion has nine digits, and the continued fraction would be long.
_MANY_DF = 40
# Where two log tails are nearer than this, the midpoint rule is the more accurate.
_NARROW = 1e-5
_TOLERANCE = 1e-11
# Up to this share of intervals with two finite ends, those are quicker one by one.
_FEW_CLOSED = 0.125
_PLAIN_TRIES, _MOST_STEPS = 3, 200
# In asinh of the value. The square of a value beyond it would swamp any sum that it joins.
_FARTHEST = 30.0
_KNEE, _MILLS_TERMS = 4.0, 20


def _mills_over_t(x: Any) -> Any:
    t = (x + 1) / 2
    return erfcx(_KNEE * (1 / t - 1) / math.sqrt(2)) / (2 * t)


_MILLS = chebyshev.cheb2poly(chebyshev.chebinterpolate(_mills_over_t, _MILLS_TERMS - 1))[
    ::-1
].copy()
"""That function as a polynomial on (−1, 1), which has 13 digits of it."""


@native
def _peak(df: float) -> float:
    """Student's density at 0."""
    return gamma_ratio(df / 2) / math.sqrt(math.pi * df)


@native
def _log_density(t: float, df: float) -> float:
    return -(df + 1) / 2 * math.log1p(t * t / df) + math.log(_peak(df))


@native
@inlined
def _mills(z: float) -> float:
    """P(Z > z) exp(z²/2), for z ≥ 0."""
    t = _KNEE / (_KNEE + z)
    total = 0.0
    for i in range(_MILLS_TERMS):
        total = total * (2 * t - 1) + _MILLS[i]
    return t * total


@native
@inlined
def log_normal_interval(lower: float, upper: float) -> float:
    """log P(lower < Z < upper). It has no branch, so it runs on vectors."""
    near, far = max(lower, -upper), max(upper, -lower)
    is_in_tail = near >= 0
    log_unit = -near * near / 2 if is_in_tail else 0.0
    beyond = _mills(abs(near)) * relative_exp(0.0 if is_in_tail else -near * near / 2)
    inside = beyond if is_in_tail else 1 - beyond
    inside -= _mills(far) * relative_exp(
        (near - far) * (near + far) / 2 if is_in_tail else -far * far / 2
    )
    is_narrow = (far - near) * max(far, 1.0) < 10 * _NARROW
    log_unit = -((near + far) ** 2) / 8 - _LOG_ROOT_2_PI if is_narrow else log_unit
    return log_unit + vector_log(max(far - near if is_narrow else inside, 1e-300))


@native
@inlined
def _log_normal_beyond(z: float) -> float:
    """log P(Z > z), for half the work of an interval. It too runs on vectors."""
    beyond = _mills(abs(z))
    inside = beyond if z >= 0 else 1 - beyond * relative_exp(-z * z / 2)
    return vector_log(max(inside, 1e-300)) - (z * z / 2 if z >= 0 else 0.0)


@native
def _log_normal_tail(z: float) -> float:
    beyond = _mills(abs(z))
    return math.log(beyond) - z * z / 2 if z > 0 else math.log1p(-beyond * math.exp(-z * z / 2))


@native
def log_tail(t: float, df: float) -> float:
    """log P(T > t)."""
    if math.isinf(t):
        return 0.0 if t < 0 else -math.inf
    if df == math.inf:
        return _log_normal_tail(t)
    ratio, half = t * t / df, df / 2
    if df >= _MANY_DF and ratio < 1:
        # The normal deviate with the same tail (Hill, 1970, algorithm 395).
        y, b = (df - 0.5) * math.log1p(ratio), 48 * (df - 0.5) ** 2
        bend = (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y * y + 100 + b)
        return _log_normal_tail(math.copysign(math.sqrt(y), t) * (1 + (y + 3 - bend) / b))
    log_decay, front = -(half + 0.5) * math.log1p(ratio), _peak(df) * abs(t) / 2
    if ratio * (half + 1) < 1.5:
        inner = (
            front * math.exp(log_decay) * beta_fraction(0.5, half, ratio / (1 + ratio), _TOLERANCE)
        )
        return math.log(0.5 - math.copysign(inner, t))
    outer = log_decay + math.log(front * beta_fraction(half, 0.5, 1 / (1 + ratio), _TOLERANCE))
    return outer if t > 0 else math.log1p(-math.exp(outer))


@native
def log_interval(lower: float, upper: float, df: float) -> float:
    """log P(lower < T < upper), as a difference in the tail that the interval lies in."""
    if df == math.inf:
        return log_normal_interval(lower, upper)
    if upper < -lower:
        lower, upper = -upper, -lower
    whole = log_tail(lower, df)
    if upper == math.inf:
        return whole
    gap = log_tail(upper, df) - whole
    if gap > -_NARROW:
        return _log_density((lower + upper) / 2, df) + math.log(upper - lower)
    return whole + math.log(-math.expm1(gap))


@native
@inlined
def _normal_guess(log_tail: float) -> float:
    """The normal deviate with this tail, to 3 decimals (Abramowitz and Stegun, 26.2.23)."""
    is_upper = log_tail < -math.log(2)
    log_rest = vector_log(max(1 - relative_exp(log_tail), 1e-16))
    t = math.sqrt(-2 * (log_tail if is_upper else log_rest))
    top = 2.515517 + t * (0.802853 + t * 0.010328)
    z = t - top / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    return z if is_upper else -z


@native
@inlined
def _normal_quantile(share: float, lower: float, upper: float) -> float:
    """As `truncated_quantile`. It has no branch, so it runs on vectors."""
    near, far = max(lower, -upper), max(upper, -lower)
    whole = log_normal_interval(near, math.inf)
    inside = relative_exp(min(log_normal_interval(near, far) - whole, 0.0))
    target = whole + vector_log(max(1 - share * inside, 1e-16))
    z = _normal_guess(target)
    # One step of Halley's method, since the guess is near.
    found = log_normal_interval(z, math.inf)
    hazard = (
        relative_exp(-z * z / 2 - _LOG_ROOT_2_PI - found)
        if z < 0
        else 1 / (_mills(abs(z)) * math.sqrt(2 * math.pi))
    )
    step = (found - target) / max(hazard, 1e-300)
    z += min(max(step / (1 + step * (hazard - z) / 2), -0.01), 0.01)
    return min(max(z, near), far) * (-1.0 if upper < -lower else 1.0)


@native
def add_log_intervals(lowers: np.ndarray, uppers: np.ndarray, df: float, out: np.ndarray) -> None:
    if df < math.inf:
        for i in range(len(out)):
            out[i] += log_interval(lowers[i], uppers[i], df)
        return
    closed = 0
    for i in range(len(out)):
        closed += uppers[i] - lowers[i] < math.inf
    if closed > _FEW_CLOSED * len(out):
        for i in range(len(out)):
            out[i] += log_normal_interval(lowers[i], uppers[i])
        return
    for i in range(len(out)):
        found = _log_normal_beyond(max(lowers[i], -uppers[i]))
        out[i] += 0.0 if uppers[i] - lowers[i] < math.inf else found
    for i in range(len(out) if closed else 0):
        if uppers[i] - lowers[i] < math.inf:
            out[i] += log_interval(lowers[i], uppers[i], df)


@native
def truncated_quantiles(
    shares: np.ndarray, lowers: np.ndarray, uppers: np.ndarray, df: float, out: np.ndarray
) -> None:
    if df == math.inf:
        for i in range(len(out)):
            out[i] = _normal_quantile(shares[i], lowers[i], uppers[i])
        return
    for i in range(len(out)):
        out[i] = truncated_quantile(shares[i], lowers[i], uppers[i], df)


@native
def draw_truncated(rng: Generator, lower: float, upper: float, df: float) -> float:
    """By a few tries of the whole law, and then by inversion."""
    for _ in range(_PLAIN_TRIES):
        t = rng.standard_normal()
        if df < math.inf:
            t *= math.sqrt(df / max(2 * rng.standard_gamma(df / 2), 1e-26))
        if lower < t < upper:
            return t
    return truncated_quantile(rng.random(), lower, upper, df)


@native
def truncated_quantile(share: float, lower: float, upper: float, df: float) -> float:
    """The value with this share of the interval's probability between it and the end nearer 0.

    It is found by Newton's method on the log of the tail.
    """
    if df == math.inf:
        return _normal_quantile(share, lower, upper)
    sign = -1.0 if upper < -lower else 1.0
    lower, upper = (-upper, -lower) if sign < 0 else (lower, upper)
    target = log_add(
        math.log1p(-share) + log_tail(lower, df), math.log(share) + log_tail(upper, df)
    )
    # On the scale of asinh, a heavy tail's log is nearly a line.
    low, high = max(math.asinh(lower), -_FARTHEST), min(math.asinh(upper), _FARTHEST)
    place = min(max(math.asinh(_normal_guess(target)), low), high)
    for _ in range(_MOST_STEPS):
        t = math.sinh(place)
        found = log_tail(t, df)
        slope = math.exp(_log_density(t, df) - found) * math.cosh(place)
        place, low, high = newton_step(place, target - found, slope, 1.0, low, high)
        if abs(found - target) < 1e-4:
            break
    return sign * min(max(math.sinh(place), lower), upper)
