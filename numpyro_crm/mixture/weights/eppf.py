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

MASS, SIGMA, TILT, LOG_U, CONCENTRATION = range(5)
"""The coordinates of a point, as a vector. Only grouped rows have the last."""
POINT_SIZE = 4
MEMO_SIZE = 1024


class Point:
    """Where the EPPF is evaluated. The first four are given, and the others follow."""

    mass: float
    """α, or under the Pitman–Yor prior θ."""
    sigma: float
    tilt: float
    """τ, or under the Pitman–Yor prior the score of α."""
    log_u: float
    alpha: float
    tau: float
    log_rate: float
    log_scale: float
    """The part of `log_tilted_moment` that no size affects."""
    log_time: float
    """The log of κt."""
    log_count: float
    """The log of Ψ(t)/η."""
    stamp: int
    """It counts the points so far."""
    sample_size: int
    """m: the rows, or with groups the tables."""
    wanted: int
    """The size that the callback is to evaluate."""


class Memo:
    """The `log_tilted_moment` of one size, at the point that had this stamp."""

    stamp: int
    cluster_size: int
    log_moment: float


class EPPF(NamedTuple):
    n: int
    """0 for the infinite model."""
    kappa: float
    asymptotic: bool
    is_pitman_yor: bool
    """Whether the hyperparameters are θ, σ and the score of α, and not α, σ and τ."""
    callback: int
    """For a kernel other than the gamma: the address of a function that fills `memo`."""
    point: Point
    memo: np.ndarray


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
    point.mass, point.tilt = mass, tilt
    if alpha != point.alpha or sigma != point.sigma or tau != point.tau:
        point.alpha, point.sigma, point.tau = alpha, sigma, tau
        if eppf.n and not eppf.callback:
            _solve_time(eppf, alpha, sigma, math.log(tau))
    point.log_u = log_u
    point.log_rate = log_add(math.log(tau), log_u)
    if eppf.n:
        point.log_scale = -point.log_count - math.lgamma(eppf.kappa - sigma)
    else:
        point.log_scale = math.log(alpha) - math.lgamma(1 - sigma)
    point.log_scale += sigma * point.log_rate
    point.stamp += 1


@native
def move_to_point(eppf: EPPF, coordinates: np.ndarray) -> None:
    move_to(eppf, coordinates[MASS], coordinates[SIGMA], coordinates[TILT], coordinates[LOG_U])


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
    eppf.point.log_time, eppf.point.log_count = log_time, log_count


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
    memo = eppf.memo[size & (MEMO_SIZE - 1)]
    if memo.stamp != eppf.point.stamp or memo.cluster_size != size:
        _remember(eppf, size)
    return memo.log_moment


@native
def gain(eppf: EPPF, size: int) -> float:
    """The factor by which the density grows when a cluster of this size takes one more."""
    if not eppf.n:
        return size - eppf.point.sigma
    return math.exp(log_tilted_moment(eppf, size + 1) - log_tilted_moment(eppf, size))


@native
def _remember(eppf: EPPF, size: int) -> None:
    point = eppf.point
    shape = size - point.sigma
    if eppf.callback:
        point.wanted = size
        call_back(eppf.callback)
        return
    if eppf.n:
        logit = point.log_time - point.log_rate
        value = math.lgamma(eppf.kappa + shape) + log_betainc(eppf.kappa, shape, logit)
    else:
        value = math.lgamma(shape)
    memo = eppf.memo[size % MEMO_SIZE]
    memo.stamp = point.stamp
    memo.cluster_size = size
    memo.log_moment = point.log_scale + value


@native
@inlined
def log_opening(eppf: EPPF, clusters: int) -> float:
    """What the term in the number of clusters gains from one more."""
    return math.log(eppf.n - clusters) - log_tilted_moment(eppf, 0) if eppf.n else 0.0


@native
def log_joint(eppf: EPPF, sizes: np.ndarray, slots: np.ndarray, clusters: int) -> float:
    """The density above, for the clusters in the first `slots`."""
    point = eppf.point
    total = -point.sample_size * softplus(math.log(point.tau) - point.log_u)
    for place in range(clusters):
        total += log_tilted_moment(eppf, sizes[slots[place]])
    if eppf.n:
        ways = math.lgamma(eppf.n + 1.0) - math.lgamma(eppf.n - clusters + 1.0)
        return total + ways + (eppf.n - clusters) * log_tilted_moment(eppf, 0)
    return total - math.exp(log_laplace_exponent(eppf))


@native
def log_laplace_exponent(eppf: EPPF) -> float:
    """At u."""
    point, sigma = eppf.point, eppf.point.sigma
    span = softplus(point.log_u - math.log(point.tau))
    share = -math.log(sigma) if point.tau == 0 else math.log(span) + log_exprel(-sigma * span)
    return math.log(point.alpha) + sigma * point.log_rate + share
