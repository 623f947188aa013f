"""The generalized gamma process under gamma arrivals."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.staging import is_literal, staged
from numpyro_crm.arrivals.gamma import GammaArrival
from numpyro_crm.distributions.etgbfry import ETGBFRY, log_race_integral
from numpyro_crm.distributions.gamma import GammaSize
from numpyro_crm.distributions.size_law import SizeLaw
from numpyro_crm.numerics.incomplete_beta import log_betainc
from numpyro_crm.numerics.logspace import log_beta, log_gamma_ratio, softplus
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess
from numpyro_crm.races.race import Race


class GammaRace(Race):
    """Ψ(t) = η ∫ s^(κ−1) (s+τ)^(σ−κ) ds up to κt, where η = α Γ(κ−σ) / (Γ(κ) Γ(1−σ))."""

    process: GeneralizedGammaProcess
    arrival: GammaArrival

    @property
    def _log_eta(self) -> Array:
        kappa, (sigma, log_zeta) = self.arrival.kappa, self.process.power_law()
        return jnp.where(kappa > sigma, log_zeta + log_gamma_ratio(kappa, -sigma), jnp.nan)

    def _log_kappa_t(self, log_t: Real) -> Array:
        return jnp.log(self.arrival.kappa) + log_t

    @staged
    def log_count(self, log_t: Real) -> Array:
        kappa, sigma, log_tau = self.arrival.kappa, self.process.sigma, self.process.log_tau
        return self._log_eta + log_race_integral(kappa, sigma, self._log_kappa_t(log_t), log_tau)

    @staged
    def log_rate(self, log_t: Real) -> Array:
        kappa, sigma, log_s = self.arrival.kappa, self.process.sigma, self._log_kappa_t(log_t)
        tilt = (sigma - kappa) * softplus(self.process.log_tau - log_s)
        return self._log_eta + sigma * log_s + tilt - log_t

    @staged
    def log_remainder(self, log_t: Real) -> Array:
        """α τ^(σ−1) I_x(1−σ, κ), at x = τ/(τ+κt)."""
        process, kappa, log_s = self.process, self.arrival.kappa, self._log_kappa_t(log_t)
        rest, tilted = 1 - process.sigma, process.tau > 0
        if is_literal(kappa, 1) or is_literal(kappa, 2):
            gain = (kappa - 1) * rest * jax.nn.sigmoid(log_s - process.log_tau)
            log_mass = jnp.log1p(gain) - rest * jnp.logaddexp(log_s, process.log_tau)
        else:
            partial = log_betainc(rest, kappa, -process.landmark - log_s) + rest * process.landmark
            stable = -rest * log_s - jnp.log(rest)
            log_mass = jnp.where(tilted, partial, stable) - log_beta(rest, kappa)
        return jnp.log(process.alpha) + log_mass

    def size_at(self, log_t: Real) -> SizeLaw:
        log_rate = jnp.logaddexp(self._log_kappa_t(log_t), self.process.log_tau)
        return GammaSize(self.arrival.kappa - self.process.sigma, self._broadcast(log_rate))

    def size_before(self, log_t: Real) -> SizeLaw:
        log_s = self._broadcast(self._log_kappa_t(log_t))
        return ETGBFRY(self.arrival.kappa, self.process.sigma, tau=self.process.tau, log_t=log_s)

    def _rough_log_time(self, log_count: Array) -> Array:
        """The time under exponential arrivals, with the two asymptotes matched."""
        sigma = self.process.sigma
        log_ratio = gammaln(1 - sigma) - self.arrival.log_moment(-sigma)
        return self.process.log_inverse_laplace_exponent(log_count + log_ratio)
