"""The generalized gamma process under inverse-gamma arrivals."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.staging import staged
from numpyro_crm.arrivals.inverse_gamma import InverseGammaArrival
from numpyro_crm.distributions.etigbfry import ETIGBFRY
from numpyro_crm.distributions.gig import GeneralizedInverseGaussian
from numpyro_crm.distributions.size_law import SizeLaw
from numpyro_crm.numerics.bessel import log_bessel_k
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess
from numpyro_crm.races.race import Race


class InverseGammaRace(Race):
    """ψ is a Bessel function and φ_t is GIG; Ψ, the normaliser of etigBFRY, is numerical."""

    process: GeneralizedGammaProcess
    arrival: InverseGammaArrival

    def _gig(self, p: Real, log_t: Real) -> GeneralizedInverseGaussian:
        """The law proportional to w^(p−1) exp(−τw − κ/(tw))."""
        log_b = self._broadcast(jnp.log(2 * self.arrival.kappa) - log_t)
        # A traced τ may be 0. A tilt this weak then changes no weight that a float can hold.
        log_a = jnp.where(self.process.tau > 0, math.log(2) + self.process.log_tau, -2000 - log_b)
        return GeneralizedInverseGaussian(p, log_a=log_a, log_b=log_b)

    def _log_gig_mass(self, p: Real, log_t: Real) -> Array:
        """log of ζ ∫ w^(p−1) exp(−τw − κ/(tw)) dw."""
        law = self._gig(p, log_t)
        bessel = log_bessel_k(p, (law.log_a + law.log_b) / 2)
        return bessel + self.process.power_law()[1] + math.log(2) + p * (law.log_b - law.log_a) / 2

    @staged
    def log_rate(self, log_t: Real) -> Array:
        kappa = self.arrival.kappa
        factor = kappa * (jnp.log(kappa) - log_t) - gammaln(kappa) - log_t
        return factor + self._log_gig_mass(-self.process.sigma - kappa, log_t)

    def size_at(self, log_t: Real) -> SizeLaw:
        return self._gig(-self.process.sigma - self.arrival.kappa, log_t)

    def size_before(self, log_t: Real) -> SizeLaw:
        kappa, process = self.arrival.kappa, self.process
        log_s = self._broadcast(log_t - jnp.log(kappa))
        return ETIGBFRY(kappa, process.sigma, tau=process.tau, log_t=log_s)

    def _rough_log_time(self, log_count: Array) -> Array:
        # Ψ falls doubly exponentially as t → 0, so the search must not start there.
        log_t = self.process.log_inverse_laplace_exponent(log_count)
        return self._broadcast(jnp.logaddexp(log_t, self.process.log_tau - 2))


class BesselRace(InverseGammaRace):
    """At κ = 1, Ψ is a Bessel function too, and both sizes are GIG."""

    @staged
    def log_count(self, log_t: Real) -> Array:
        return self._log_gig_mass(-self.process.sigma, log_t)

    def size_before(self, log_t: Real) -> SizeLaw:
        return self._gig(-self.process.sigma, log_t)
