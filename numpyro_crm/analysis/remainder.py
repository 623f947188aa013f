"""The remainder of a truncated series: its moments, Laplace transform and asymptote."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.numerics.arrays import Real, as_float, by_precision, common_shape, leading
from numpyro_crm.numerics.checks import check_instance, in_range, is_concrete, require, whole_number
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.logspace import (
    at_least,
    capped_exp,
    log1mexp_of_log,
    variance_from_log_moments,
)
from numpyro_crm.numerics.pytree import Pytree
from numpyro_crm.numerics.quadrature import LogIntegrand
from numpyro_crm.numerics.roots import without_gradient
from numpyro_crm.numerics.staging import double_precision, staged, user_code_key, widen
from numpyro_crm.processes.process import Process
from numpyro_crm.races.choice import race
from numpyro_crm.races.deterministic import DeterministicRace
from numpyro_crm.races.race import Race

Functional = Callable[[Array], Array]


class TruncationError(Pytree):
    r"""The law of $R_n = \sum_{i>n} f(W_i)$. Make one with `truncation_error`.

    Given $T_n = t$, the atoms after the $n$-th are Poisson with intensity
    $(1 - \Lambda_w(t))\,\rho(dw)$, and $\Psi(T_n) \sim \mathrm{Gamma}(n, 1)$. A moment that is
    infinite is reported as `inf`.
    """

    def __init__(
        self,
        race: Race,
        n: Real,
        log_time: Real | None = None,
        functional: Functional | None = None,
    ) -> None:
        self.race, self.log_time, self.functional = race, log_time, functional
        # An array, so that a new n does not compile again.
        self.n = np.asarray(n, float)

    @property
    def has_user_code(self) -> bool:
        return self.functional is not None

    def run_user_code(self) -> Array:
        return self._log_functional(jnp.zeros(2))

    def __repr__(self) -> str:
        return f"TruncationError(mean={self.mean})"

    @property
    def mean(self) -> Real:
        r"""$E[R_n]$."""
        return _precisely(_mean, self)

    @property
    def variance(self) -> Real:
        r"""$\mathrm{Var}[R_n]$."""
        return _precisely(_variance, self)

    def laplace(self, s: Real) -> Real:
        r"""$E[e^{-s R_n}]$, for $s \ge 0$."""
        return _precisely(_laplace, self, in_range("s", s, 0.0, include_low=True))

    @property
    def asymptotic(self) -> Real:
        r"""$C_1(\sigma)\, \zeta^{1/\sigma} (\sigma n)^{1 - 1/\sigma}$, the asymptote.

        Here $\rho(w) \sim \zeta w^{-1-\sigma}$ as $w \to 0$, with $\sigma > 0$.
        """
        if self.functional is not None:
            raise ValueError("The asymptote is known for the total mass only, not a functional.")
        sigma, log_zeta = self.race.process.power_law()
        require(lambda sigma: sigma > 0, "The asymptote needs sigma > 0", sigma=sigma)
        log_time = self.log_time
        if log_time is None:
            log_time = self.race.asymptotic_log_time(jnp.log(self.n))
        return self.race.arrival.mellin(sigma - 1) * jnp.exp(log_zeta + (sigma - 1) * log_time)

    def _log_functional(self, log_w: Array) -> Array:
        """log f(w). Where w would underflow or f overflow, f is continued as a power of w."""
        if self.functional is None:
            return log_w
        floor = -by_precision(15, 60)
        ends = as_float(np.array([floor, floor + 1]))
        low, above_low = jnp.log(self.functional(jnp.exp(ends)))
        # These may lie outside the support, where f is NaN.
        high, below_high = without_gradient(jnp.log(self.functional(jnp.exp(-ends))))
        held = at_least(log_w, floor)
        overflows = jnp.isinf(self.functional(capped_exp(held))) & jnp.isfinite(high) & (held > 0)
        held = jnp.where(overflows, -floor, held)
        power = jnp.where(low == -jnp.inf, 0.0, above_low - low)
        power = jnp.where(overflows, high - below_high, power)
        return jnp.log(self.functional(capped_exp(held))) + power * (log_w - held)

    def _log_average(self, log_g: LogIntegrand, log_outer: LogIntegrand, *others: Real) -> Array:
        """log E[outer(∫ g(f(w)) (1 − Λ_w(Tₙ)) ρ(dw))]. Both functions map logs to logs."""
        shape = jnp.broadcast_shapes(self.race.batch_shape, common_shape(self.n, *others))

        def given(log_t: Array) -> Array:
            log_t = jnp.broadcast_to(log_t, jnp.broadcast_shapes(shape, log_t.shape))
            inner = _log_waiting(self.race, lambda x: log_g(self._log_functional(x)), log_t)
            return log_outer(inner)

        if self.log_time is not None:
            return given(as_float(self.log_time))
        high, times = self.race.process.log_range.high, Interval()
        if isinstance(self.race, DeterministicRace) and high is not None:
            times = Interval(low=-as_float(high))
        typical = without_gradient(self.race).invert_log_count(jnp.log(self.n))
        return times.log_integral(
            lambda log_t: self.race.log_density_of_time(self.n, log_t) + given(log_t),
            [typical],
            shape,
        )


def truncation_error(
    process: Process,
    n: int | np.ndarray,
    arrival: Arrival | None = None,
    *,
    log_time: Real | None = None,
    functional: Functional | None = None,
) -> TruncationError:
    r"""What `Sequential` and `Exchangeable` leave out: $R_n = \sum_{i>n} f(W_i)$.

    Args:
        process: The Lévy measure.
        n: The number of atoms kept, or an array of such numbers.
        arrival: The arrival kernel; see `race` for the default.
        log_time: $\log T_n$, to condition on the last arrival time.
        functional: $f \ge 0$, a JAX function of the weight. By default $f(w) = w$.
    """
    for each in np.ravel(n).tolist():
        whole_number("n", each)
    log_time = None if log_time is None else in_range("log_time", log_time)
    contest = race(process, arrival)
    if functional is not None:
        check_values("functional", functional, process, np.greater_equal, "at least 0")
    return TruncationError(contest, n, log_time, functional)


def check_values(
    name: str, function: Functional, process: Process, sign: np.ufunc, wanted: str
) -> None:
    """Try a function of the weight at a few points, where `sign(value, 0)` must hold."""
    check_instance(name, function, Callable, "a function of the weight")
    high = process.log_range.high
    w = np.array([1e-6, 1e-3, 0.1, 0.9]) * (1.0 if high is None else jnp.exp(jnp.min(high)))
    require(lambda w, value: sign(value, 0), f"{name}(w) must be {wanted}", w=w, value=function(w))


def _log_waiting(race: Race, log_g: LogIntegrand, log_t: Array) -> Array:
    """log ∫ g(w) (1 − Λ_w(t)) ρ(dw)."""
    process = race.process
    if not isinstance(race, DeterministicRace):
        return process.log_integral(
            lambda x: log_g(x) + race.arrival.log_survival(log_t, x), -log_t
        )
    below = Interval(high=process.log_range.clip(-log_t))
    return below.log_integral(
        lambda x: log_g(x) + process.log_density(x) + x, [-log_t, process.landmark], log_t.shape
    )


def _precisely(function: Callable[..., Array], *arguments: Any) -> Real:
    """Nested quadrature and a variance's cancellation want float64, where nothing is traced."""
    if not is_concrete(arguments) or user_code_key(arguments) is None:
        return function(*arguments)
    with double_precision():
        return np.asarray(function(*widen(arguments)))[()]


@staged
def _mean(error: TruncationError) -> Array:
    return jnp.exp(error._log_average(lambda log_f: log_f, lambda log_mass: log_mass))


@staged
def _variance(error: TruncationError) -> Array:
    log_time = 0.0 if error.log_time is None else error.log_time
    ndim = max(len(error.race.batch_shape), jnp.ndim(error.n), jnp.ndim(log_time))
    inner, outer = (leading(np.array(powers), ndim) for powers in ([1, 2, 1], [1, 1, 2]))
    mean, within, mean_square = error._log_average(lambda x: inner * x, lambda x: outer * x, inner)
    return jnp.exp(within) + variance_from_log_moments(mean, mean_square)


@staged
def _laplace(error: TruncationError, s: Real) -> Array:
    log_s = jnp.log(jnp.where(s > 0, s, 1.0))
    value = error._log_average(lambda x: log1mexp_of_log(log_s + x), lambda x: -capped_exp(x), s)
    return jnp.where(s > 0, jnp.exp(value), 1.0)
