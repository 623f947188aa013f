"""The prior of the number of clusters."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # Its subpackages load when first used, which keeps our import quick.
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.checks import whole_number
from numpyro_crm._runtime.pytree import check_single
from numpyro_crm._runtime.staging import double_precision, staged, widen
from numpyro_crm.analysis.partitions import FinitePartitions, InfinitePartitions, PartitionLaw
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.arrivals.gamma import ExponentialArrival
from numpyro_crm.constructions.iid import IID
from numpyro_crm.numerics.logspace import log1mexp_of_log
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess
from numpyro_crm.processes.process import Process
from numpyro_crm.races.choice import GAMMA_FAMILY, race
from numpyro_crm.races.race import Race

MAX_OBSERVATIONS = 5_000
_STEP = 0.04
_MANY_ATOMS = 100_000


def num_clusters_prior(
    process: Process,
    m: int,
    n: int | None = None,
    arrival: Arrival | None = None,
    *,
    time: str = "exact",
) -> np.ndarray:
    r"""$P(K = k)$ for $k = 0, \dots, m$: the number of clusters among $m$ observations.

    The result is exact up to quadrature, to about $10^{-8}$ in each probability.

    Args:
        process: The Lévy measure, with concrete scalar parameters.
        m: The number of observations, at most 5,000.
        n: The number of atoms of `IID(process, n, arrival)`, or `None` for the process itself.
        arrival: The arrival kernel, for a finite `n`.
        time: As in `IID`.
    """
    m = checked_observations(m)
    with double_precision():
        process, arrival = widen((process, arrival))
        clock = race(process, ExponentialArrival())
        check_single(clock, "num_clusters_prior")
        if n is not None:
            iid = IID(process, n, arrival, time=time)
            check_single(iid.race, "num_clusters_prior")
            return _by_convolution(FinitePartitions(iid), clock, m, iid.n)
        if isinstance(process, GeneralizedGammaProcess) and type(process) in GAMMA_FAMILY:
            return generalized_gamma_prior(float(process.sigma), m)(process)
        return _by_convolution(InfinitePartitions(process), clock, m, None)


def checked_observations(m: int) -> int:
    if whole_number("m", m) > MAX_OBSERVATIONS:
        raise ValueError(
            f"The exact prior of K is limited to m={MAX_OBSERVATIONS:,}, got m={m:,}. For more, "
            "simulate it with Normalized(IID(...))."
        )
    return int(m)


def generalized_gamma_prior(
    sigma: float, m: int
) -> Callable[[GeneralizedGammaProcess], np.ndarray]:
    """The prior of K as a function of a process with this σ. Call both under `double_precision`.

    Cluster weights factor into a part in u and a part in the size, and the sum of the second over
    partitions obeys a recursion of positive terms.
    """
    k = np.arange(1, m + 1)
    log_sums = np.where(k == 1, 0.0, -np.inf)
    for seen in range(1, m):
        joined = log_sums[:seen] + np.log(seen - sigma * k[:seen])
        started = np.append(-np.inf, log_sums[:seen])
        log_sums[: seen + 1] = np.logaddexp(np.append(joined, -np.inf), started)

    def prior(process: GeneralizedGammaProcess) -> np.ndarray:
        clock, log_tau = race(process, ExponentialArrival()), float(process.log_tau)
        count, log_u, log_weight = _time_lattice(clock, m)
        log_weight = log_weight - count - m * np.logaddexp(0, log_tau - log_u) - math.lgamma(m)
        log_new = np.log(process.alpha) + sigma * np.logaddexp(log_tau, log_u)
        log_integrals = scipy.special.logsumexp(log_weight + k[:, None] * log_new, 1)
        return _checked(np.exp(log_sums + log_integrals))

    return prior


def _time_lattice(clock: Race, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A trapezoid rule over log u: the Laplace exponents, the nodes and the log weights.

    It is uniform in r, where the exponent is softplus(r)². The exponent is the expected number of
    clusters by time u, so every integrand has a width of order 1 in r.
    """
    r = np.arange(-16, math.sqrt(m) + 8, _STEP)
    root = np.logaddexp(0, r)
    log_u = np.asarray(clock.log_time(root**2))
    log_slope = np.asarray(clock.log_rate(log_u)) + log_u
    return root**2, log_u, np.log(2 * _STEP * root * scipy.special.expit(r)) - log_slope


def _by_convolution(law: PartitionLaw, clock: Race, m: int, n: int | None) -> np.ndarray:
    """Given u, K is binomial or Poisson, and the cluster sizes are iid and must add up to m."""
    k = np.arange(1, min(m, n or m) + 1)

    def integrand(log_u: float) -> np.ndarray:
        log_pmf, log_silent = map(np.asarray, _log_weights(law, np.asarray(log_u), m))
        if n is not None and n > _MANY_ATOMS and log_silent > -1e-3 * n:
            # The rounding error of one atom's probability of silence would count n times.
            log_silent = n * np.log1p(-np.exp(_log_occupied(law, np.asarray(log_u))))
        if np.isnan(log_silent) or np.isnan(log_pmf).any():
            # A numerical law gives up at absurd times. The final sum shows if they mattered.
            return np.zeros(len(k))
        if n is None:
            occupied, number = -log_silent, scipy.stats.poisson.pmf(k, -log_silent)
        else:
            occupied = -np.expm1(min(log_silent / n, -1e-300))
            number = scipy.stats.binom.pmf(k, n, occupied)
        pmf = np.exp(log_pmf - max(np.log(occupied), scipy.special.logsumexp(log_pmf)))
        return m * number * _probability_of_total(len(k), pmf) if number.any() else number

    # Times at which the process expects 4ʲ clusters, then later ones, since n atoms lag behind it.
    cuts = np.asarray(clock.log_time(4.0 ** np.arange(-17, math.log(m + 50, 4) + 2)))
    cuts = np.append(cuts, cuts[-1] + 2.0 ** np.arange(9))
    total, _ = scipy.integrate.quad_vec(
        integrand, cuts[0], cuts[-1], points=cuts, epsabs=1e-9, norm="max", limit=500
    )
    return _checked(np.pad(total, (0, m - len(k))))


@staged
def _log_weights(law: PartitionLaw, log_u: Real, m: int) -> tuple[Array, Array]:
    return law.log_cluster(np.arange(1.0, m + 1), log_u), law.log_rest(0.0, log_u)


@staged
def _log_occupied(law: Any, log_u: Real) -> Array:
    """The log probability that one atom of `FinitePartitions` has emitted a draw by time u."""
    size = law.size
    return size.log_range.log_integral(
        lambda log_w: size.log_prob_log(log_w) + log1mexp_of_log(log_u + log_w),
        [*size.landmarks, -log_u],
        (),
    )


def _probability_of_total(most: int, pmf: np.ndarray) -> np.ndarray:
    """For k = 1..most, the probability that k draws from `pmf` on 1..m add up to m.

    It is a Fourier coefficient of the k-th power. Damping keeps larger totals from wrapping round,
    and writing k = a·stride + b makes all the powers one matrix product.
    """
    m, stride = len(pmf), math.isqrt(most) + 1
    length = 2 * scipy.fft.next_fast_len(2 * m + 2)
    damping = 1e-3 ** (np.arange(m + 1) / m)
    spectrum = scipy.fft.rfft(np.append(0, pmf) * damping, length)
    picker = np.exp(2j * np.pi * m * np.arange(len(spectrum)) / length) * 2 / (length * damping[-1])
    picker[[0, -1]] /= 2
    small = np.vander(spectrum, stride + 1, increasing=True)
    large = np.vander(small[:, -1], stride, increasing=True)
    return np.maximum(((large.T * picker) @ small[:, :-1]).real.ravel()[1 : most + 1], 0)


def _checked(probabilities: np.ndarray) -> np.ndarray:
    if not abs(probabilities.sum() - 1) < 1e-6:
        raise RuntimeError(
            f"The prior of K sums to {probabilities.sum():.8f}, so its quadrature has failed."
        )
    return np.append(0.0, probabilities)
