"""The stable process under any kernel that depends on wt alone, where Ψ is a power of t."""

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.staging import staged
from numpyro_crm.arrivals.inverse_gamma import InverseGammaArrival
from numpyro_crm.distributions.etigbfry import IGBFRY
from numpyro_crm.distributions.gamma import InverseGammaSize
from numpyro_crm.distributions.scaled import Scaled
from numpyro_crm.distributions.size_law import SizeLaw
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess
from numpyro_crm.races.gamma import GammaRace
from numpyro_crm.races.race import Race


class StableRace(Race):
    """ψ(t) = ζ E[(wT)^(−σ)] t^(σ−1), so the asymptotic time is exact."""

    process: GeneralizedGammaProcess

    @staged
    def log_count(self, log_t: Real) -> Array:
        sigma, log_zeta = self.process.power_law()
        return log_zeta + self.arrival.log_moment(-sigma) + sigma * log_t - jnp.log(sigma)

    @staged
    def log_rate(self, log_t: Real) -> Array:
        return self.log_count(log_t) + jnp.log(self.process.sigma) - log_t

    @staged
    def log_remainder(self, log_t: Real) -> Array:
        sigma, log_zeta = self.process.power_law()
        log_mellin = self.arrival.log_moment(1 - sigma) - jnp.log1p(-sigma)
        return log_zeta + log_mellin + (sigma - 1) * log_t

    @staged
    def invert_log_count(self, log_count: Real) -> Array:
        return self.asymptotic_log_time(log_count)


class StableGammaRace(StableRace, GammaRace):
    """Its sizes are gamma and generalized BFRY."""


class StableInverseGammaRace(StableRace):
    """Its sizes are inverse gamma and inverse generalized BFRY, on the scale κ/t."""

    arrival: InverseGammaArrival

    def _log_scale(self, log_t: Real) -> Array:
        return self._broadcast(jnp.log(self.arrival.kappa) - log_t)

    def size_at(self, log_t: Real) -> SizeLaw:
        return InverseGammaSize(self.arrival.kappa + self.process.sigma, self._log_scale(log_t))

    def size_before(self, log_t: Real) -> SizeLaw:
        return Scaled(IGBFRY(self.arrival.kappa, self.process.sigma), self._log_scale(log_t))
