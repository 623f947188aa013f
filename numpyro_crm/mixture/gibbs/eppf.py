"""The exchangeable partition probability function (EPPF) of `analysis.partitions`, in native code,
at the chain's α, σ, τ and auxiliary variable U = u (James, Lijoi and Prünster, 2009).

With r = τ + u, a partition and log u have a density proportional to (u/r)^m, times a term in the
number of clusters, times each cluster's tilted moment.
"""

import math
from typing import NamedTuple

import numpy as np

from numpyro_crm._runtime.native import call_back, inlined, native
from numpyro_crm.mixture.weights.pitman_yor import NEGLIGIBLE
from numpyro_crm.numerics.scalars import (
    invert_log_betainc,
    log_add,
    log_betainc,
    log_exprel,
    softplus,
)

MASS, SIGMA, TILT, LOG_U = range(4)
"""The entries of `EPPF.point` that are given: α, σ, τ and log u. Under the Pitman–Yor prior the
first is θ, and the third is the score of α."""
POINT_SIZE = 4
ALPHA, TAU, LOG_RATE, LOG_SCALE, LOG_TIME, LOG_COUNT, STAMP = range(4, 11)
"""Those that follow from them. The time is κt, and the count is Ψ(t)/η."""
SAMPLE_SIZE, WANTED = range(11, 13)
"""The first is m: the rows, or with groups the tables."""

MEMO_SIZE = 1024
AT_STAMP, OF_SIZE, LOG_MOMENT = range(3)


class EPPF(NamedTuple):
    n: int
    """0 for the infinite model."""
    kappa: float
    asymptotic: bool
    is_pitman_yor: bool
    """Whether the hyperparameters are θ, σ and the score of α, and not α, σ and τ."""
    callback: int
    """For a kernel other than the gamma: the address of a function that fills `memo`."""
    point: np.ndarray
    memo: np.ndarray
    """Rows of a stamp, a size and its `log_tilted_moment`."""


@native
def alpha_and_tau(eppf: EPPF, mass: float, sigma: float, tilt: float) -> tuple[float, float, float]:
    """α, τ, and the log density of a Pitman–Yor score, as in `mixture/weights/pitman_yor.py`."""
    if not eppf.is_pitman_yor:
        return mass, tilt, 0.0
    dispersion = max(sigma / max(mass, NEGLIGIBLE * sigma), NEGLIGIBLE)
    scale, shape = math.sqrt(dispersion * (1 + dispersion)), 1 / dispersion
    y = tilt * scale
    above = math.log1p(max(y, 0.0))
    log_ratio = min(y, above)
    if shape < 1000:
        at_mode = shape * math.log(shape) - shape - math.lgamma(shape)
    else:
        at_mode = 0.5 * math.log(shape / (2 * math.pi)) - dispersion / 12
    log_density = at_mode - shape * (math.expm1(log_ratio) - log_ratio) + math.log(scale) - above
    return max(mass * math.exp(log_ratio), NEGLIGIBLE * sigma), 1.0, log_density


@native
def move_to(eppf: EPPF, mass: float, sigma: float, tilt: float, log_u: float) -> None:
    point = eppf.point
    alpha, tau, _ = alpha_and_tau(eppf, mass, sigma, tilt)
    point[MASS], point[TILT] = mass, tilt
    if alpha != point[ALPHA] or sigma != point[SIGMA] or tau != point[TAU]:
        point[ALPHA], point[SIGMA], point[TAU] = alpha, sigma, tau
        if eppf.n and not eppf.callback:
            _solve_time(eppf, alpha, sigma, math.log(tau))
    point[LOG_U], point[LOG_RATE] = log_u, log_add(math.log(tau), log_u)
    if eppf.n:
        point[LOG_SCALE] = -point[LOG_COUNT] - math.lgamma(eppf.kappa - sigma)
    else:
        point[LOG_SCALE] = math.log(alpha) - math.lgamma(1 - sigma)
    point[LOG_SCALE] += sigma * point[LOG_RATE]
    point[STAMP] += 1


@native
def move_to_point(eppf: EPPF, point: np.ndarray) -> None:
    move_to(eppf, point[MASS], point[SIGMA], point[TILT], point[LOG_U])


@native
def _solve_time(eppf: EPPF, alpha: float, sigma: float, log_tau: float) -> None:
    """Ψ(t) is η τ^σ B_x(κ, −σ), where the logit of x is log(κt/τ)."""
    kappa = eppf.kappa
    log_eta = math.log(alpha) + math.lgamma(kappa - sigma) - math.lgamma(kappa)
    log_count = math.log(eppf.n) - log_eta + math.lgamma(1 - sigma)
    if eppf.asymptotic or log_tau == -math.inf:
        log_time = (log_count + math.log(sigma)) / sigma
        if log_tau > -math.inf:
            log_count = sigma * log_tau + log_betainc(kappa, -sigma, log_time - log_tau)
    else:
        target = log_count - sigma * log_tau
        log_time = log_tau + invert_log_betainc(kappa, -sigma, target, log_time_at(sigma, target))
    eppf.point[LOG_TIME], eppf.point[LOG_COUNT] = log_time, log_count


@native
def log_time_at(sigma: float, log_count: float) -> float:
    """The log s at which ((1 + s)^σ − 1)/σ is the count."""
    span = math.exp(log_count) if sigma == 0 else softplus(math.log(sigma) + log_count) / sigma
    return math.log(span) + log_exprel(span)


@native
def log_u_at(alpha: float, sigma: float, tau: float, log_exponent: float) -> float:
    """Where the Laplace exponent has this log."""
    if tau == 0:
        return (log_exponent + math.log(sigma / alpha)) / sigma
    return math.log(tau) + log_time_at(
        sigma, log_exponent - math.log(alpha) - sigma * math.log(tau)
    )


@native
@inlined
def log_tilted_moment(eppf: EPPF, size: int) -> float:
    """log(r^size M_size(u)), with the moment under ρ, or for a finite n under one weight's law."""
    row = size & (MEMO_SIZE - 1)
    if eppf.memo[row, AT_STAMP] != eppf.point[STAMP] or eppf.memo[row, OF_SIZE] != size:
        _remember(eppf, size)
    return eppf.memo[row, LOG_MOMENT]


@native
def _remember(eppf: EPPF, size: int) -> None:
    point, row, shape = eppf.point, size % MEMO_SIZE, size - eppf.point[SIGMA]
    if eppf.callback:
        point[WANTED] = size
        call_back(eppf.callback)
        return
    if eppf.n:
        logit = point[LOG_TIME] - point[LOG_RATE]
        value = math.lgamma(eppf.kappa + shape) + log_betainc(eppf.kappa, shape, logit)
    else:
        value = math.lgamma(shape)
    eppf.memo[row, AT_STAMP], eppf.memo[row, OF_SIZE] = point[STAMP], size
    eppf.memo[row, LOG_MOMENT] = point[LOG_SCALE] + value


@native
@inlined
def log_opening(eppf: EPPF, clusters: int) -> float:
    """What the term in the number of clusters gains from one more."""
    return math.log(eppf.n - clusters) - log_tilted_moment(eppf, 0) if eppf.n else 0.0


@native
def log_joint(eppf: EPPF, sizes: np.ndarray, slots: np.ndarray, clusters: int) -> float:
    """The density above, for the clusters in the first `slots`."""
    point = eppf.point
    total = -point[SAMPLE_SIZE] * softplus(math.log(point[TAU]) - point[LOG_U])
    for place in range(clusters):
        total += log_tilted_moment(eppf, sizes[slots[place]])
    if eppf.n:
        ways = math.lgamma(eppf.n + 1.0) - math.lgamma(eppf.n - clusters + 1.0)
        return total + ways + (eppf.n - clusters) * log_tilted_moment(eppf, 0)
    return total - math.exp(log_laplace_exponent(eppf))


@native
def log_laplace_exponent(eppf: EPPF) -> float:
    """At u."""
    point, sigma = eppf.point, eppf.point[SIGMA]
    span = softplus(point[LOG_U] - math.log(point[TAU]))
    share = -math.log(sigma) if point[TAU] == 0 else math.log(span) + log_exprel(-sigma * span)
    return math.log(point[ALPHA]) + sigma * point[LOG_RATE] + share
