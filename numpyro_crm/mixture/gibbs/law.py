"""The partition law of `analysis.partitions`, in native code, at the chain's α, σ, τ and u.

With r = τ + u, a partition and log u have a density proportional to (u/r)^m rest(K) ∏ atom(m_k).
"""

import math
from typing import NamedTuple

import numpy as np

from numpyro_crm.mixture.pitman_yor import NEGLIGIBLE
from numpyro_crm.numerics.native import call_back, inlined, native
from numpyro_crm.numerics.scalars import (
    invert_log_betainc,
    log_add,
    log_betainc,
    log_exprel,
    softplus,
)

FIRST, SIGMA, THIRD, LOG_U = range(4)
"""The entries of `Law.point` that are given: the prior's three hyperparameters, and log u."""
ALPHA, TAU, LOG_RATE, LOG_SCALE, LOG_TIME, LOG_COUNT, STAMP, WANTED = range(4, 12)
"""Those that follow from them. The time is κt, and the count is Ψ(t)/η."""

MEMO_SIZE = 1024


class Law(NamedTuple):
    n: int
    """0 for the infinite model."""
    m: int
    kappa: float
    asymptotic: bool
    is_pitman_yor: bool
    """Whether the hyperparameters are θ, σ and the score of α, and not α, σ and τ."""
    callback: int
    """For a kernel other than the gamma: the address of a function that fills `memo`."""
    point: np.ndarray
    memo: np.ndarray
    """Rows of a stamp, a size and its `log_atom`."""


@native
def alpha_and_tau(law: Law, first: float, sigma: float, third: float) -> tuple[float, float, float]:
    """α, τ, and the log density of a Pitman–Yor score, as in `mixture/pitman_yor.py`."""
    if not law.is_pitman_yor:
        return first, third, 0.0
    dispersion = max(sigma / max(first, NEGLIGIBLE * sigma), NEGLIGIBLE)
    scale, shape = math.sqrt(dispersion * (1 + dispersion)), 1 / dispersion
    y = third * scale
    above = math.log1p(max(y, 0.0))
    log_ratio = min(y, above)
    if shape < 1000:
        at_mode = shape * math.log(shape) - shape - math.lgamma(shape)
    else:
        at_mode = 0.5 * math.log(shape / (2 * math.pi)) - dispersion / 12
    log_density = at_mode - shape * (math.expm1(log_ratio) - log_ratio) + math.log(scale) - above
    return max(first * math.exp(log_ratio), NEGLIGIBLE * sigma), 1.0, log_density


@native
def move_to(law: Law, first: float, sigma: float, third: float, log_u: float) -> None:
    point = law.point
    alpha, tau, _ = alpha_and_tau(law, first, sigma, third)
    point[FIRST], point[THIRD] = first, third
    if alpha != point[ALPHA] or sigma != point[SIGMA] or tau != point[TAU]:
        point[ALPHA], point[SIGMA], point[TAU] = alpha, sigma, tau
        if law.n and not law.callback:
            _solve_time(law, alpha, sigma, math.log(tau))
    point[LOG_U], point[LOG_RATE] = log_u, log_add(math.log(tau), log_u)
    if law.n:
        point[LOG_SCALE] = -point[LOG_COUNT] - math.lgamma(law.kappa - sigma)
    else:
        point[LOG_SCALE] = math.log(alpha) - math.lgamma(1 - sigma)
    point[LOG_SCALE] += sigma * point[LOG_RATE]
    point[STAMP] += 1


@native
def _solve_time(law: Law, alpha: float, sigma: float, log_tau: float) -> None:
    """Ψ(t) is η τ^σ B_x(κ, −σ), where the logit of x is log(κt/τ)."""
    kappa = law.kappa
    log_eta = math.log(alpha) + math.lgamma(kappa - sigma) - math.lgamma(kappa)
    log_count = math.log(law.n) - log_eta + math.lgamma(1 - sigma)
    if law.asymptotic or log_tau == -math.inf:
        log_time = (log_count + math.log(sigma)) / sigma
        if log_tau > -math.inf:
            log_count = sigma * log_tau + log_betainc(kappa, -sigma, log_time - log_tau)
    else:
        target = log_count - sigma * log_tau
        log_time = log_tau + invert_log_betainc(kappa, -sigma, target, log_time_at(sigma, target))
    law.point[LOG_TIME], law.point[LOG_COUNT] = log_time, log_count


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
def log_atom(law: Law, size: int) -> float:
    """log(r^size M_size(u)), with the moment under ρ, or for a finite n under one weight's law."""
    row = size & (MEMO_SIZE - 1)
    if law.memo[row, 0] != law.point[STAMP] or law.memo[row, 1] != size:
        _remember(law, size)
    return law.memo[row, 2]


@native
def _remember(law: Law, size: int) -> None:
    point, row, shape = law.point, size % MEMO_SIZE, size - law.point[SIGMA]
    if law.callback:
        point[WANTED] = size
        call_back(law.callback)
        return
    if law.n:
        logit = point[LOG_TIME] - point[LOG_RATE]
        value = math.lgamma(law.kappa + shape) + log_betainc(law.kappa, shape, logit)
    else:
        value = math.lgamma(shape)
    law.memo[row, 0], law.memo[row, 1] = point[STAMP], size
    law.memo[row, 2] = point[LOG_SCALE] + value


@native
@inlined
def log_opening(law: Law, clusters: int) -> float:
    """What rest(K) gains from one more cluster."""
    return math.log(law.n - clusters) - log_atom(law, 0) if law.n else 0.0


@native
def log_joint(law: Law, sizes: np.ndarray, slots: np.ndarray, clusters: int) -> float:
    """The density above, for the clusters in the first `slots`."""
    point = law.point
    log_tau, sigma = math.log(point[TAU]), point[SIGMA]
    total = -law.m * softplus(log_tau - point[LOG_U])
    for place in range(clusters):
        total += log_atom(law, sizes[slots[place]])
    if law.n:
        ways = math.lgamma(law.n + 1.0) - math.lgamma(law.n - clusters + 1.0)
        return total + ways + (law.n - clusters) * log_atom(law, 0)
    span = softplus(point[LOG_U] - log_tau)
    share = 1 / sigma if log_tau == -math.inf else span * math.exp(log_exprel(-sigma * span))
    return total - point[ALPHA] * math.exp(sigma * point[LOG_RATE]) * share
