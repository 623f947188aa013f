"""Special functions of one float64, for native code. Numba cannot cache a call to SciPy's."""

import math

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native

_MAX_TERMS = 2000
_TOLERANCE = 1e-15
_MAX_NEWTON_STEPS = 100
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


@native
def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@native
def log_add(x: float, y: float) -> float:
    """log(eˣ + eʸ). One of them may be −inf."""
    return max(x, y) + math.log1p(math.exp(-abs(x - y)))


@native
def log_exprel(x: float) -> float:
    """log((eˣ − 1)/x)."""
    return 0.0 if x == 0 else max(x, 0.0) + math.log(-math.expm1(-abs(x)) / abs(x))


@native
@inlined
def relative_exp(x: float) -> float:
    """eˣ for x ≤ 0, and 0 below e⁻⁶⁴, so that no later product is subnormal."""
    return 0.0 if x < -64 else vector_exp(x)


@native
@inlined
def vector_exp(x: float) -> float:
    """eˣ for x ≤ 700, to 1e-13, and 0 below e⁻⁷⁰⁰. Unlike `math.exp` it runs on vectors."""
    exponent = np.floor((x if x > -700 else -700.0) * (1 / math.log(2)) + 0.5)
    y = x - exponent * math.log(2)
    # Taylor's series, in parts that do not wait for each other.
    y2 = y * y
    y4 = y2 * y2
    low = (1 + y) + y2 * (1 / 2 + y * (1 / 6))
    middle = (1 / 24 + y * (1 / 120)) + y2 * (1 / 720 + y * (1 / 5040))
    high = (1 / 40320 + y * (1 / 362880)) + y2 * (1 / 3628800 + y * (1 / 39916800))
    scale = np.int64(np.int64(np.int32(exponent) + 1023) << 52).view(np.float64)
    return 0.0 if x < -700 else float(scale * (low + y4 * (middle + y4 * high)))


@native
@inlined
def vector_log(x: float) -> float:
    """log x for a positive normal number. Unlike `math.log` it runs on vectors."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for term in range(19, 0, -2):
        series = series * (ratio * ratio) + 2 / term
    return float(np.int32(exponent) * math.log(2) + ratio * series) if x < math.inf else x


@native
@inlined
def gamma_ratio(a: float) -> float:
    """Γ(a + ½)/Γ(a), in a fifth of the time of two calls of `lgamma`."""
    above = below = 1.0
    if a < 12:
        for i in range(12):
            above *= a + i
            below *= a + i + 0.5
        a += 12
    # The asymptotic series has only even powers about a − ¼.
    w = 1 / (a - 0.25) ** 2
    series = 631 / 524288 + w * (-174317 / 134217728 + w * (20491783 / 8589934592))
    return above / below * math.sqrt(a - 0.25) * (1 + w * (1 / 64 + w * (-19 / 8192 + w * series)))


@native
def draw_log_gamma(rng: Generator, shape: float) -> float:
    """log G for G ~ Gamma(shape, 1). It does not underflow at a small shape."""
    if shape >= 1:
        return math.log(rng.standard_gamma(shape))
    return math.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape


@native
@inlined
def draw_index(rng: Generator, size: int) -> int:
    return int(rng.random() * size)


@native
def draw_poisson(rng: Generator, rate: float) -> float:
    """By inversion, or Hörmann's (1993) transformed rejection. Numba's doubles P(0) from 10 on."""
    if not rate >= 10:
        count, term = 0.0, math.exp(-rate)
        left = rng.random() - term
        while left > 0 and term > 0:
            count += 1
            term *= rate / count
            left -= term
        return count
    b = 0.931 + 2.53 * math.sqrt(rate)
    a = 0.02483 * b - 0.059
    for _ in range(1000):
        u, v = rng.random() - 0.5, rng.random()
        edge = 0.5 - abs(u)
        count = ((2 * a / edge + b) * u + rate + 0.43) // 1
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return count
        if count >= 0 and not (edge < 0.013 and v > edge):
            bound = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
            if math.log(bound) <= _log_poisson(count, rate):
                return count
    return math.nan


@native
def _log_poisson(count: float, rate: float) -> float:
    if count < 1000:
        return count * math.log(rate) - rate - math.lgamma(count + 1)
    # By Stirling's series, in which the large terms have cancelled.
    gap = (rate - count) / count
    return count * (math.log1p(gap) - gap) - math.log(2 * math.pi * count) / 2 - 1 / (12 * count)


@native
def beta_fraction(a: float, b: float, x: float, tolerance: float) -> float:
    """B_x(a, b) / (xᵃ (1 − x)ᵇ), a continued fraction, by Wallis's recurrence (DLMF 8.17.22)."""
    top, last_top = 1.0, 0.0
    bottom, last_bottom = a, 1.0
    for k in range(_MAX_TERMS):
        odd = -(a + k) * (a + b + k) * x
        even = (k + 1) * (b - k - 1) * x
        last_top = (a + 2 * k + 1) * top + odd * last_top
        last_bottom = (a + 2 * k + 1) * bottom + odd * last_bottom
        top = (a + 2 * k + 2) * last_top + even * top
        bottom = (a + 2 * k + 2) * last_bottom + even * bottom
        if abs(top * last_bottom - last_top * bottom) < tolerance * abs(top * last_bottom):
            return top / bottom
        if abs(bottom) > 1e100:
            top, last_top = 1e-100 * top, 1e-100 * last_top
            bottom, last_bottom = 1e-100 * bottom, 1e-100 * last_bottom
    return math.nan


@native
def newton_step(
    x: float, excess: float, slope: float, reach: float, low: float, high: float
) -> tuple[float, float, float]:
    """Towards the root of an increasing function, by at most `reach` and inside a bracket.

    Returns the next point, and the two ends of the bracket after this one.
    """
    low, high = (x, high) if excess < 0 else (low, x)
    x -= min(max(excess / slope, -reach), reach)
    return x if low <= x <= high else (low + high) / 2, low, high


@native
@inlined
def log_rising(x: float, n: int, log_gamma: float) -> float:
    """log(x (x + 1) … (x + n − 1)), given log Γ(x)."""
    if n > 12 or x > 1e20:
        return math.lgamma(x + n) - log_gamma if x < 1e9 else n * math.log(x + (n - 1) / 2)
    product = 1.0
    for i in range(n):
        product *= x + i
    return math.log(product) if n else 0.0


@native
def log_gammainc(a: float, log_x: float) -> float:
    """The log of the regularised lower incomplete gamma function, by its series."""
    x = math.exp(log_x)
    if x > a + 40 + 10 * math.sqrt(a):
        return 0.0
    total = term = 1.0
    for k in range(1, _MAX_TERMS):
        term *= x / (a + k)
        total += term
        if term < 1e-17 * total:
            return a * log_x - x - math.lgamma(a + 1) + math.log(total)
    return math.nan


@native
def log_beta(a: float, b: float) -> float:
    if a == 2:
        return -math.log(b * (b + 1))
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@native
def log_betainc(a: float, b: float, logit_x: float) -> float:
    """log B_x(a, b), unregularised, for a > 0 and b > −1."""
    log_rest = -softplus(logit_x)
    log_x, rest = logit_x + log_rest, math.exp(log_rest)
    log_front = a * log_x + b * log_rest
    if b >= 1 and rest < (b + 1) / (a + b + 2):
        whole = log_beta(a, b)
        beyond = math.exp(log_front - whole)
        return (
            whole
            if beyond < 1e-20 * b
            else whole + math.log1p(-beyond * beta_fraction(b, a, rest, _TOLERANCE))
        )
    knee = min(0.5, 1 / a)
    if b >= 1 or rest >= knee:
        return log_front + math.log(beta_fraction(a, b, math.exp(log_x), _TOLERANCE))
    # From 1 − x up to the knee, a binomial series in 1 − x. For a of 1 or 2 it covers all.
    start = 0.0
    if a == 1 or a == 2:
        knee = 1.0
    else:
        start = (1 - knee) ** a * knee**b * beta_fraction(a, b, 1 - knee, _TOLERANCE)
    span = math.log(knee) - log_rest
    log_first = b * math.log(knee) + math.log(span) + log_exprel(-b * span)
    coefficient = knee**b
    for k in range(1, _MAX_TERMS):
        coefficient *= (k - a) * knee / k
        if abs(coefficient) < 1e-18 * knee**b:
            break
        start -= coefficient * math.expm1(-(b + k) * span) / (b + k)
    return log_first + math.log1p(start * math.exp(-log_first))


@native
def invert_log_betainc(a: float, b: float, target: float, logit_x: float) -> float:
    """The logit at which `log_betainc` is `target`, from a first guess.

    The function is concave in the logit, so Newton's method passes the root at most once.
    """
    for _ in range(_MAX_NEWTON_STEPS):
        value = log_betainc(a, b, logit_x)
        log_slope = a * logit_x - (a + b) * softplus(logit_x) - value
        step = (target - value) * math.exp(min(-log_slope, 600.0))
        # The function lies below its left asymptote, so the root is not left of the asymptote's.
        logit_x = max(logit_x + step, (target + math.log(a)) / a)
        if abs(step) < 1e-7 * (1 + abs(logit_x)) or abs(target - value) < 1e-14:
            return logit_x
    return math.nan
