"""The race between the atoms of a process, by quadrature. Closed forms override its methods."""

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real, as_float
from numpyro_crm._runtime.checks import in_range
from numpyro_crm._runtime.pytree import Batched
from numpyro_crm._runtime.staging import is_literal, staged
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.distributions.log_space import LogNative
from numpyro_crm.distributions.size_law import SizeLaw
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.inversion import invert_increasing
from numpyro_crm.numerics.logspace import capped_exp, log_gamma_density
from numpyro_crm.processes.process import Process


class Race(Batched):
    r"""The atoms of a process, each with an arrival time. Make one with `race`.

    Attributes:
        process: The Lévy measure $\rho$.
        arrival: The kernel $\Lambda_w$, with density $\lambda_w$.
    """

    def __init__(self, process: Process, arrival: Arrival) -> None:
        self.process, self.arrival = process, arrival

    @staged
    def log_count(self, log_t: Real) -> Array:
        r"""$\log \Psi(t)$, where $\Psi(t) = \int \Lambda_w(t)\rho(dw)$ counts arrivals by $t$."""
        return NumericalSize(self, log_t, before=True).log_normalizer()

    @staged
    def log_rate(self, log_t: Real) -> Array:
        r"""$\log \psi(t)$, where $\psi = \Psi'$ is the rate of arrivals."""
        return NumericalSize(self, log_t, before=False).log_normalizer() - log_t

    def log_time(self, count: Real) -> Array:
        r"""$\log \Psi^{-1}(\xi)$, the time by which $\xi$ = `count` arrivals are expected."""
        return self.invert_log_count(jnp.log(in_range("count", count, 0.0)))

    def size_at(self, log_t: Real) -> LogNative:
        r"""$\phi_t \propto \lambda_w(t)\rho(dw)$, the size of an atom that arrives at $t$."""
        return NumericalSize(self, log_t, before=False)

    def size_before(self, log_t: Real) -> SizeLaw:
        r"""$\varphi_t \propto \Lambda_w(t)\rho(dw)$, the size of one that has arrived by $t$."""
        return NumericalSize(self, log_t, before=True)

    @staged
    def log_remainder(self, log_t: Real) -> Array:
        r"""$\log \int w\,(1 - \Lambda_w(t))\,\rho(dw)$, the mean mass that arrives after $t$."""
        log_t = self._broadcast(log_t)
        return self.waiting_range(log_t).log_integral(
            lambda log_w: log_w + self.log_waiting(log_t, log_w),
            [self.process.landmark, -log_t],
            log_t.shape,
        )

    def waiting_range(self, log_t: Array) -> Interval:
        """The log weights of the atoms that have not arrived by t."""
        return self.process.log_range

    def log_waiting(self, log_t: Array, log_w: Array) -> Array:
        """Their intensity in log w, inside that range."""
        return self.arrival.log_survival(log_t, log_w) + self.process.log_density_of_log(log_w)

    @staged
    def invert_log_count(self, log_count: Real) -> Array:
        """`log_time`, from the log of the count."""
        return invert_increasing(_count_curve, self, as_float(log_count), self._rough_log_time)

    def log_density_of_time(self, rank: Real, log_t: Array) -> Array:
        """The log density of log T, for the arrival of this rank: Ψ(T) is Gamma(rank, 1)."""
        log_count = self.log_count(log_t)
        first = is_literal(rank, 1)
        gamma = -capped_exp(log_count) if first else log_gamma_density(rank, log_count) - log_count
        value = gamma + self.log_rate(log_t) + log_t
        # A numerical race gives up at absurd times, where the density is 0.
        return jnp.where(value == jnp.inf, jnp.nan, value)

    def asymptotic_log_time(self, log_count: Real) -> Array:
        """The time at which the power law that Ψ tends to reaches the count. It needs σ > 0."""
        sigma, log_zeta = self.process.power_law()
        return (log_count + jnp.log(sigma) - log_zeta - self.arrival.log_moment(-sigma)) / sigma

    def _rough_log_time(self, log_count: Array) -> Array:
        return self._broadcast(jnp.zeros_like(log_count))

    def _broadcast(self, value: Real) -> Array:
        """Give a size law the race's batch shape, though α is not among its parameters."""
        shape = jnp.broadcast_shapes(jnp.shape(value), self.batch_shape)
        return jnp.broadcast_to(as_float(value), shape)


class NumericalSize(SizeLaw):
    """The size of an atom that arrives at a time, or `before` it, from the definition."""

    pytree_data_fields: tuple[str, ...] = ("race", "log_t")
    pytree_aux_fields = ("before",)

    def __init__(self, race: Race, log_t: Real, *, before: bool) -> None:
        self.race, self.log_t, self.before = race, as_float(log_t), before
        super().__init__(jnp.broadcast_shapes(race.batch_shape, jnp.shape(log_t)))

    @property
    def log_range(self) -> Interval:
        return self.race.process.log_range

    @property
    def landmarks(self) -> list[Real]:
        return [self.race.process.landmark, -self.log_t]

    def log_kernel(self, log_w: Array) -> Array:
        arrival = self.race.arrival
        timing = arrival.log_cdf if self.before else arrival.log_density
        return timing(self.log_t, log_w) + self.race.process.log_density_of_log(log_w)


def _count_curve(log_t: Array, race: Race) -> tuple[Array, Array]:
    log_count = race.log_count(log_t)
    return log_count, jnp.exp(race.log_rate(log_t) + log_t - log_count)
