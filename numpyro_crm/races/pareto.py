"""The stable beta process under Pareto arrivals with the same c."""

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.staging import staged
from numpyro_crm.arrivals.gamma import ExponentialArrival
from numpyro_crm.distributions.size_law import SizeLaw
from numpyro_crm.distributions.stable_beta import StableBetaSizeAt, StableBetaSizeBefore
from numpyro_crm.numerics.incomplete_beta import log_betainc
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess
from numpyro_crm.processes.stable_beta import StableBetaProcess
from numpyro_crm.races.exponential import ExponentialRace
from numpyro_crm.races.race import Race


class ParetoRace(Race):
    """Ψ(t) = αc ((1+t)^σ − 1)/σ: the times are those of a size-biased GGP with mass αc."""

    process: StableBetaProcess

    @property
    def _twin(self) -> Race:
        process = GeneralizedGammaProcess(self.process.alpha * self.process.c, self.process.sigma)
        return ExponentialRace(process, ExponentialArrival())

    @staged
    def log_count(self, log_t: Real) -> Array:
        return self._twin.log_count(log_t)

    @staged
    def log_rate(self, log_t: Real) -> Array:
        return self._twin.log_rate(log_t)

    @staged
    def invert_log_count(self, log_count: Real) -> Array:
        return self._twin.invert_log_count(log_count)

    @staged
    def log_remainder(self, log_t: Real) -> Array:
        """α c t^(−c) B_x(c, 1−σ−c), at x = t/(1+t)."""
        alpha, sigma, c = self.process.alpha, self.process.sigma, self.process.c
        return jnp.log(alpha * c) - c * log_t + log_betainc(c, 1 - sigma - c, log_t)

    def size_at(self, log_t: Real) -> SizeLaw:
        return StableBetaSizeAt(self.process.sigma, self.process.c, log_t=self._broadcast(log_t))

    def size_before(self, log_t: Real) -> SizeLaw:
        log_t = self._broadcast(log_t)
        return StableBetaSizeBefore(self.process.sigma, self.process.c, log_t=log_t)
