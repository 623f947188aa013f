"""The generalized gamma process, and the gamma and stable processes that are its special cases."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.checks import in_range
from numpyro_crm.distributions.tilted_power_law import check_tilt
from numpyro_crm.numerics.incomplete_gamma import log_upper_gamma
from numpyro_crm.numerics.logspace import (
    capped_exp,
    log_box_cox,
    log_gamma_ratio,
    log_inverse_box_cox,
    log_or_minus_infinity,
    log_softplus,
    softplus,
)
from numpyro_crm.processes.process import Process


class GeneralizedGammaProcess(Process):
    r"""The generalized gamma process (GGP), or tempered stable process.

    $$\rho(w) = \frac{\alpha}{\Gamma(1-\sigma)}\, w^{-1-\sigma} e^{-\tau w}$$

    Args:
        alpha: $\alpha > 0$, the mass parameter.
        sigma: $\sigma < 1$, the index. The constructions need $\sigma \ge 0$.
        tau: $\tau \ge 0$, the tilt. $\tau = 0$ needs $\sigma > 0$.
    """

    def __init__(self, alpha: Real, sigma: Real, tau: Real = 1.0) -> None:
        self.alpha = in_range("alpha", alpha, 0.0)
        self.sigma = in_range("sigma", sigma, high=1.0)
        self.tau = in_range("tau", tau, 0.0, include_low=True)
        check_tilt(self.sigma, self.tau)

    @property
    def log_tau(self) -> Array:
        return log_or_minus_infinity(self.tau)

    @property
    def landmark(self) -> Array:
        return jnp.where(self.tau > 0, -self.log_tau, 0.0)

    def power_law(self) -> tuple[Real, Real]:
        return self.sigma, self._log_zeta

    @property
    def _log_zeta(self) -> Array:
        return jnp.log(self.alpha) - gammaln(1 - self.sigma)

    def log_density(self, log_w: Array) -> Array:
        return self._log_zeta - (1 + self.sigma) * log_w - self.tau * capped_exp(log_w)

    def log_density_of_log(self, log_w: Array) -> Array:
        return self._log_zeta - self.sigma * log_w - self.tau * capped_exp(log_w)

    def log_tail(self, log_w: Real) -> Array:
        tilted = log_upper_gamma(-self.sigma, log_w - self.landmark) - self.sigma * self.landmark
        stable = -self.sigma * log_w - jnp.log(jnp.where(self.tau > 0, 1.0, self.sigma))
        return jnp.where(self.tau > 0, tilted, stable) + self._log_zeta

    def log_laplace_exponent(self, log_s: Real) -> Array:
        """log(α ((s+τ)^σ − τ^σ)/σ)."""
        tilted = log_box_cox(self.sigma, log_softplus(log_s + self.landmark))
        stable = self.sigma * log_s - jnp.log(jnp.where(self.tau > 0, 1.0, self.sigma))
        return self.log_unit_mass + jnp.where(self.tau > 0, tilted, stable)

    def log_num_atoms(self) -> Array:
        finite = self.sigma < 0
        log_count = self.log_unit_mass - jnp.log(jnp.where(finite, -self.sigma, 1.0))
        return jnp.where(finite, log_count, jnp.inf)

    def log_poisson(self, count: Real, log_rate: Real) -> Array:
        log_sum = jnp.logaddexp(self.log_tau, log_rate)
        powers = self.sigma * log_sum - count * softplus(self.log_tau - log_rate)
        return log_gamma_ratio(count + 1.0, -1 - self.sigma) + self._log_zeta + powers

    def log_inverse_laplace_exponent(self, log_value: Real) -> Array:
        """The log s at which `log_laplace_exponent` takes this value."""
        log_y = log_value - self.log_unit_mass
        tilted = log_box_cox(1.0, log_inverse_box_cox(self.sigma, log_y)) - self.landmark
        sigma = jnp.where(self.tau > 0, 1.0, self.sigma)
        return jnp.where(self.tau > 0, tilted, (log_y + jnp.log(sigma)) / sigma)

    @property
    def log_unit_mass(self) -> Array:
        """log(α τ^σ), or log α without a tilt."""
        return jnp.log(self.alpha) - self.sigma * self.landmark

    def _rough_log_inverse_tail(self, log_count: Array) -> Array:
        log_s = self.log_inverse_laplace_exponent(log_count + gammaln(1 - self.sigma))
        return jnp.where(self.tau > 0, log_softplus(-log_s - self.landmark) + self.landmark, -log_s)


class GammaProcess(GeneralizedGammaProcess):
    r"""The gamma process, whose normalisation is the Dirichlet process.

    $$\rho(w) = \alpha\, w^{-1} e^{-\tau w}$$

    Args:
        alpha: $\alpha > 0$, the mass parameter.
        tau: $\tau > 0$, the rate.
    """

    def __init__(self, alpha: Real, tau: Real = 1.0) -> None:
        super().__init__(alpha, 0.0, in_range("tau", tau, 0.0))


class StableProcess(GeneralizedGammaProcess):
    r"""The positive stable process.

    $$\rho(w) = \frac{\alpha}{\Gamma(1-\sigma)}\, w^{-1-\sigma}$$

    Args:
        alpha: $\alpha > 0$, the mass parameter.
        sigma: $0 < \sigma < 1$, the index.
    """

    def __init__(self, alpha: Real, sigma: Real) -> None:
        super().__init__(alpha, in_range("sigma", sigma, 0.0, 1.0), 0.0)

    def log_inverse_tail(self, log_count: Real) -> Array:
        return (self._log_zeta - jnp.log(self.sigma) - log_count) / self.sigma
