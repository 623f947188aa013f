"""The remainder of a truncated series: its moments, Laplace transform and asymptote."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape, as_float, by_precision, common_shape, leading
from numpyro_crm._runtime.checks import check_instance, in_range, is_concrete, require, whole_number
from numpyro_crm._runtime.drivers import IN_JAX, IN_NUMPY, Driver
from numpyro_crm._runtime.pytree import Pytree, has_user_code
from numpyro_crm._runtime.staging import double_precision, one_call, staged, widen
from numpyro_crm._runtime.upstream import closes_over_tracer
from numpyro_crm.arrivals.arrival import Arrival, ScaleArrival
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.logspace import (
    at_least,
    capped_exp,
    log1mexp_of_log,
    variance_from_log_moments,
)
from numpyro_crm.numerics.panels import POINTS_PER_SPLIT, log_integral
from numpyro_crm.numerics.roots import without_gradient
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

    def __repr__(self) -> str:
        return f"TruncationError(mean={self.mean})"

    @property
    def mean(self) -> Real:
        r"""$E[R_n]$."""
        return _evaluate(_Average(self))

    @property
    def variance(self) -> Real:
        r"""$\mathrm{Var}[R_n]$."""
        return _evaluate(_Variance(self))

    def laplace(self, s: Real) -> Real:
        r"""$E[e^{-s R_n}]$, for $s \ge 0$."""
        return _evaluate(_Laplace(self, in_range("s", s, 0.0, include_low=True)))

    @property
    def asymptotic(self) -> Real:
        r"""$C_1(\sigma)\, \zeta^{1/\sigma} (\sigma n)^{1 - 1/\sigma}$, the asymptote.

        Here $\rho(w) \sim \zeta w^{-1-\sigma}$ as $w \to 0$, with $\sigma > 0$.
        """
        if self.functional is not None:
            raise ValueError("The asymptote is known for the total mass only, not a functional.")
        sigma = self.race.process.power_law()[0]
        require(lambda sigma: sigma > 0, "The asymptote needs sigma > 0", sigma=sigma)
        # Once the kernel is traced, it can no longer be checked.
        if not isinstance(self.race.arrival, ScaleArrival):
            self.race.arrival._check_scale_family()
        return _asymptote(self.race, self.n, self.log_time)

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


class _Average(Pytree):
    """E[outer(∫ inner(f(w)) (1 − Λ_w(Tₙ)) ρ(dw))], for the mean. Subclasses give other pairs."""

    def __init__(self, error: TruncationError) -> None:
        self.error = error

    @property
    def shape(self) -> Shape:
        error = self.error
        log_time = 0.0 if error.log_time is None else error.log_time
        return jnp.broadcast_shapes(error.race.batch_shape, common_shape(error.n, log_time))

    def log_inner(self, log_f: Array) -> Array:
        return log_f

    def log_outer(self, log_integral: Array) -> Array:
        return log_integral

    def finish(self, log_average: Array) -> Array:
        return jnp.exp(log_average)


class _Variance(_Average):
    """Along a first axis: the mean, the mean of the variance given Tₙ, and the mean's square."""

    @property
    def shape(self) -> Shape:
        return (3, *super().shape)

    def log_inner(self, log_f: Array) -> Array:
        return leading(np.array([1, 2, 1]), len(self.shape) - 1) * log_f

    def log_outer(self, log_integral: Array) -> Array:
        return leading(np.array([1, 1, 2]), len(self.shape) - 1) * log_integral

    def finish(self, log_average: Array) -> Array:
        mean, within, mean_square = log_average
        return jnp.exp(within) + variance_from_log_moments(mean, mean_square)


class _Laplace(_Average):
    def __init__(self, error: TruncationError, s: Real) -> None:
        self.error, self.s = error, s

    @property
    def shape(self) -> Shape:
        return jnp.broadcast_shapes(super().shape, jnp.shape(self.s))

    def log_inner(self, log_f: Array) -> Array:
        return log1mexp_of_log(jnp.log(jnp.where(self.s > 0, self.s, 1.0)) + log_f)

    def log_outer(self, log_integral: Array) -> Array:
        return -capped_exp(log_integral)

    def finish(self, log_average: Array) -> Array:
        return jnp.where(self.s > 0, jnp.exp(log_average), 1.0)


@one_call()
def _evaluate(average: _Average) -> Real:
    """Nested quadrature and a variance's cancellation want float64, where nothing is traced."""
    if is_concrete(average):
        with double_precision(), np.errstate(all="ignore"):
            wide = widen(average)
            if not _reads_a_tracer(wide):
                return np.asarray(_integrate(wide, IN_NUMPY))[()]
    return _traced(average)


def _reads_a_tracer(average: _Average) -> bool:
    """Whether a function of the user's closes over one."""
    race = average.error.race
    if not any(map(has_user_code, (average.error, race.process, race.arrival))):
        return False
    zeros = jnp.zeros(average.shape)
    return closes_over_tracer(lambda: _log_waiting(average, zeros, zeros))


@staged
def _traced(average: _Average) -> Array:
    return _integrate(average, IN_JAX)


def _integrate(average: _Average, driver: Driver) -> Array:
    error, shape = average.error, average.shape
    times = POINTS_PER_SPLIT if error.log_time is None else 1
    find_marks = driver.bind(_weight_marks, error.race, shape, times)
    log_waiting = driver.bind(_log_waiting, average, shape, times * POINTS_PER_SPLIT)
    log_outer = driver.bind(_log_outer, average, shape, times)

    def given(log_t: Any) -> Array:
        full = np.broadcast_shapes(shape, np.shape(log_t))
        log_t = driver.xp.broadcast_to(driver.xp.asarray(log_t, float), full)
        marks = find_marks(log_t)
        return log_outer(log_integral(lambda y: log_waiting(y, log_t), marks, full, driver))

    if error.log_time is not None:
        return _finish(average, given(error.log_time))
    last_time = driver.bind(_last_time, (error.race, error.n), shape, times)

    def log_f(y: Array) -> Array:
        log_t, log_density = last_time(y)
        return log_density + given(log_t)

    return _finish(average, log_integral(log_f, _time_marks(error.race, error.n), shape, driver))


def _times(race: Race) -> Interval:
    high = race.process.log_range.high
    if isinstance(race, DeterministicRace) and high is not None:
        return Interval(low=-as_float(high))
    return Interval()


@staged
def _time_marks(race: Race, n: Real) -> list[Array]:
    return _times(race).marks([without_gradient(race).invert_log_count(jnp.log(n))])


@staged
def _last_time(race_and_n: tuple[Race, Real], y: Array) -> tuple[Array, Array]:
    """The log Tₙ that a point of the real line stands for, and the log density of that point."""
    race, n = race_and_n
    log_t = _times(race).from_real(y)
    return log_t, race.log_density_of_time(n, log_t) + _times(race).log_jacobian(y)


@staged
def _weight_marks(race: Race, log_t: Array) -> list[Array]:
    marks = race.waiting_range(log_t).marks([race.process.landmark, -log_t])
    return [jnp.broadcast_to(mark, log_t.shape) for mark in marks]


@staged
def _log_waiting(average: _Average, y: Array, log_t: Array) -> Array:
    """The log of inner(f(w)) (1 − Λ_w(t)) ρ(dw), with the weights mapped onto the real line."""
    race = average.error.race
    weights = race.waiting_range(log_t)
    x = weights.from_real(y)
    log_g = average.log_inner(average.error._log_functional(x))
    return log_g + race.log_waiting(log_t, x) + weights.log_jacobian(y)


@staged
def _log_outer(average: _Average, log_integral: Array) -> Array:
    return average.log_outer(log_integral)


@staged
def _finish(average: _Average, log_average: Array) -> Array:
    return average.finish(log_average)


@staged
def _asymptote(race: Race, n: Real, log_time: Real | None) -> Array:
    sigma, log_zeta = race.process.power_law()
    log_time = race.asymptotic_log_time(jnp.log(n)) if log_time is None else log_time
    return race.arrival.mellin(sigma - 1) * jnp.exp(log_zeta + (sigma - 1) * log_time)
