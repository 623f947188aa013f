"""The generalized gamma process under exponential arrivals: the size-biased series."""

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.staging import staged
from numpyro_crm.distributions.bfry import ETBFRY
from numpyro_crm.distributions.size_law import SizeLaw
from numpyro_crm.races.gamma import GammaRace


class ExponentialRace(GammaRace):
    """Ψ is the Laplace exponent, α ((t+τ)^σ − τ^σ)/σ."""

    @staged
    def log_count(self, log_t: Real) -> Array:
        return self.process.log_laplace_exponent(log_t)

    @staged
    def log_rate(self, log_t: Real) -> Array:
        process = self.process
        return jnp.log(process.alpha) + (process.sigma - 1) * jnp.logaddexp(log_t, process.log_tau)

    @staged
    def invert_log_count(self, log_count: Real) -> Array:
        return self.process.log_inverse_laplace_exponent(log_count)

    def size_before(self, log_t: Real) -> SizeLaw:
        return ETBFRY(self.process.sigma, tau=self.process.tau, log_t=self._broadcast(log_t))
