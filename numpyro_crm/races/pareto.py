"""The stable beta process under Pareto arrivals with the same c."""

import jax.numpy as jnp
from jax import Array

from numpyro_crm.distributions.size_law import SizeLaw
from numpyro_crm.distributions.stable_beta import StableBetaSizeAt, StableBetaSizeBefore
from numpyro_crm.numerics.arrays import Real
from numpyro_crm.numerics.staging import staged
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess
from numpyro_crm.processes.stable_beta import StableBetaProcess
from numpyro_crm.races.race import Race


class ParetoRace(Race):
    """Ψ(t) = αc ((1+t)^σ − 1)/σ: the Laplace exponent of a GGP with mass αc."""

    process: StableBetaProcess

    @property
    def _twin(self) -> GeneralizedGammaProcess:
        return GeneralizedGammaProcess(self.process.alpha * self.process.c, self.process.sigma)

    @staged
    def log_count(self, log_t: Real) -> Array:
        return self._twin.log_laplace_exponent(log_t)

    @staged
    def log_rate(self, log_t: Real) -> Array:
        return jnp.log(self._twin.alpha) + (self.process.sigma - 1) * jnp.logaddexp(log_t, 0.0)

    @staged
    def invert_log_count(self, log_count: Real) -> Array:
        return self._twin.log_inverse_laplace_exponent(log_count)

    def size_at(self, log_t: Real) -> SizeLaw:
        return StableBetaSizeAt(self.process.sigma, self.process.c, log_t=self._broadcast(log_t))

    def size_before(self, log_t: Real) -> SizeLaw:
        log_t = self._broadcast(log_t)
        return StableBetaSizeBefore(self.process.sigma, self.process.c, log_t=log_t)
