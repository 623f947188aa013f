"""The exponentially tilted generalized BFRY law.

It is the law of W in the two-stage draw: S on (0, t) with density proportional to
s^(κ−1) (s+τ)^(σ−κ), then W ~ Gamma(κ−σ, S+τ).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from numpyro_crm._runtime.arrays import Real, Shape
from numpyro_crm._runtime.checks import in_range, require
from numpyro_crm.distributions.samplers import sample_beta_logit
from numpyro_crm.distributions.scaled import Scaled
from numpyro_crm.distributions.size_law import SizeLaw, Standardizer
from numpyro_crm.distributions.standardizers import etgbfry_standardizer
from numpyro_crm.distributions.tilted_power_law import TiltedPowerLaw
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.incomplete_beta import log_betainc
from numpyro_crm.numerics.incomplete_gamma import log_gammainc
from numpyro_crm.numerics.logspace import (
    capped_exp,
    log_add,
    log_beta,
    log_gamma_density,
    log_gamma_ratio,
    log_or_minus_infinity,
    softplus,
)
from numpyro_crm.numerics.uniforms import open_uniform, split


def log_race_integral(kappa: Real, sigma: Real, log_t: Real, log_tau: Real) -> Array:
    """log ∫₀ᵗ s^(κ−1) (s+τ)^(σ−κ) ds, which is τ^σ B_x(κ, −σ) at x = t/(t+τ). τ may be 0."""
    tilted = log_tau > -jnp.inf
    log_tau = jnp.where(tilted, log_tau, 0.0)
    general = sigma * log_tau + log_betainc(kappa, -sigma, log_t - log_tau)
    stable = sigma * log_t - jnp.log(jnp.where(tilted | (sigma <= 0), 1.0, sigma))
    return jnp.where(tilted, general, jnp.where(sigma > 0, stable, jnp.inf))


class ETGBFRY(TiltedPowerLaw):
    r"""The exponentially tilted generalized BFRY distribution.

    $$p(w) = \frac{w^{-\sigma-1} e^{-\tau w}\, \gamma(\kappa, t w)}
                  {\tau^\sigma\, \Gamma(\kappa-\sigma)\, B_{t/(t+\tau)}(\kappa, -\sigma)}$$

    Draws are exact, at a cost that does not depend on $t$.

    Args:
        kappa: $\kappa > \max(\sigma, 0)$, the shape of the arrival times.
        sigma: $\sigma$, the index. It may be negative, as it often is in the conjugate posteriors.
        t: $t > 0$, the time by which the atom has arrived.
        tau: $\tau \ge 0$, the tilt. $\tau = 0$ needs $\sigma > 0$.
        log_t: $\log t$, in place of `t`.
    """

    def _check_parameters(self) -> None:
        require(np.greater, "kappa must exceed sigma", kappa=self.kappa, sigma=self.sigma)
        super()._check_parameters()

    @property
    def _log_unit(self) -> Array:
        """log τ, or log t without a tilt: the rate at which weights are of order 1."""
        return jnp.where(self.tau > 0, log_or_minus_infinity(self.tau), self.log_t)

    @property
    def landmarks(self) -> list[Real]:
        peak = jnp.log1p(jnp.maximum(-self.sigma, 0)) - self._log_unit
        return [jnp.log(self.kappa) - self.log_t, peak]

    def log_kernel(self, log_w: Array) -> Array:
        kappa, sigma, log_x = self.kappa, self.sigma, log_w + self._log_unit
        # Both forms are x^(−σ) e^(−τw) Γ(κ)/Γ(κ−σ). The first keeps its digits at σ = −10,000.
        peaked = sigma < -10
        shape = jnp.where(peaked, -sigma, 1.0)
        about_peak = log_gamma_density(shape, log_x) + log_beta(kappa, shape)
        plain = -sigma * log_x - self.tau * capped_exp(log_w) - log_gamma_ratio(kappa, -sigma)
        return jnp.where(peaked, about_peak, plain) + log_gammainc(kappa, self.log_t + log_w)

    def log_normalizer(self) -> Array:
        log_tau = jnp.where(self.tau > 0, 0.0, -jnp.inf)
        value = log_race_integral(self.kappa, self.sigma, self.log_t - self._log_unit, log_tau)
        return jnp.where(self.kappa > self.sigma, value, jnp.nan)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = self.shape(sample_shape)
        gamma_key, time_key, stable_key = split(key, 3)
        tilted = self.tau > 0
        # The logit of S/(S+τ) is log(S/τ).
        end = self.log_t - self._log_unit
        logit = sample_beta_logit(time_key, self.kappa, -self.sigma, end, shape)
        stable = jnp.log(open_uniform(stable_key, shape)) / jnp.where(tilted, 1.0, self.sigma)
        log_rate = self._log_unit + jnp.where(tilted, softplus(logit), stable)
        return sample_log_gamma(gamma_key, self.kappa - self.sigma, shape) - log_rate

    def log_moment(self, power: Real, log_rate: Real = -np.inf) -> Array:
        kappa, sigma = self.kappa, self.sigma
        log_tau = log_add(log_or_minus_infinity(self.tau), log_rate) - self._log_unit
        log_integral = log_race_integral(kappa, sigma - power, self.log_t - self._log_unit, log_tau)
        log_factor = log_gamma_ratio(kappa - sigma, power) - power * self._log_unit
        return log_factor + log_integral - self.log_normalizer()

    def log_poisson(self, count: Real, log_rate: Real) -> Array:
        # The terms that grow with the count are cancelled by hand.
        kappa, sigma, log_tau = self.kappa, self.sigma, log_or_minus_infinity(self.tau)
        log_sum = jnp.logaddexp(log_tau, log_rate)
        gammas = log_gamma_ratio(count + 1.0, kappa - sigma - 1) - gammaln(kappa - sigma)
        powers = sigma * (log_sum - self._log_unit) - count * softplus(log_tau - log_rate)
        log_integral = log_betainc(kappa, count - sigma, self.log_t - log_sum)
        return gammas + powers + log_integral - self.log_normalizer()

    def tilted(self, power: Real, log_rate: Real = -np.inf) -> SizeLaw:
        log_tau = log_add(log_or_minus_infinity(self.tau), log_rate)
        return Scaled(ETGBFRY(self.kappa, self.sigma - power, log_t=self.log_t - log_tau), -log_tau)

    def standardizer(self) -> Standardizer:
        # Without a tilt, one too weak to reach any quantile stands in.
        stable_span = 20 / jnp.where(self.tau > 0, 1.0, self.sigma)
        log_tau = self._log_unit - jnp.where(self.tau > 0, 0.0, stable_span)
        return etgbfry_standardizer(self.kappa, self.sigma, self.log_t, log_tau)

    def _updated(self, power: Real, rate: Real) -> "ETGBFRY":
        return ETGBFRY(self.kappa, self.sigma - power, tau=self.tau + rate, log_t=self.log_t)

    def given_poisson(self, x: Real, rate: Real = 1.0) -> "ETGBFRY":
        """The posterior of W after a count `x` from Poisson(`rate` · W)."""
        x = in_range("x", x, 0.0, include_low=True)
        require(lambda x: x % 1 == 0, "x must be a whole number", x=x)
        return self._updated(x, in_range("rate", rate, 0.0))

    def given_gamma(self, x: Real, concentration: Real) -> "ETGBFRY":
        """The posterior of W after `x` from a gamma law with rate W."""
        return self._updated(in_range("concentration", concentration, 0.0), in_range("x", x, 0.0))

    def given_normal(self, x: Real, loc: Real) -> "ETGBFRY":
        """The posterior of W after `x` from a normal law with precision W."""
        return self._updated(0.5, (in_range("x", x) - in_range("loc", loc)) ** 2 / 2)

    def given_pareto(self, x: Real, scale: Real) -> "ETGBFRY":
        """The posterior of W after `x` from a Pareto law with index W."""
        x, scale = in_range("x", x), in_range("scale", scale, 0.0)
        require(np.greater_equal, "x must be at least scale", x=x, scale=scale)
        return self._updated(1.0, jnp.log(x / scale))
