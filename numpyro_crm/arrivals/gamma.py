"""Gamma arrivals, and the exponential ones that are their special case."""

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.checks import in_range
from numpyro_crm.arrivals.arrival import ScaleArrival
from numpyro_crm.numerics.incomplete_gamma import log_gammainc, log_gammaincc
from numpyro_crm.numerics.logspace import log_gamma_density, log_gamma_ratio


class GammaArrival(ScaleArrival):
    r"""$T \sim \mathrm{Gamma}(\kappa, \kappa w)$, so $\Lambda_w(t) = P(\kappa, \kappa w t)$.

    It runs from size-biased order at $\kappa = 1$ to decreasing order as $\kappa \to \infty$.

    Args:
        kappa: $\kappa > \max(\sigma, 0)$. The Python numbers 1 and 2 have the fastest code.
    """

    def __init__(self, kappa: Real) -> None:
        self.kappa = in_range("kappa", kappa, 0.0)

    def log_cdf(self, log_t: Array, log_w: Array) -> Array:
        return log_gammainc(self.kappa, log_t + log_w + jnp.log(self.kappa))

    def log_survival(self, log_t: Array, log_w: Array) -> Array:
        return log_gammaincc(self.kappa, log_t + log_w + jnp.log(self.kappa))

    def log_density(self, log_t: Array, log_w: Array) -> Array:
        return log_gamma_density(self.kappa, log_t + log_w + jnp.log(self.kappa))

    def small_weight_exponent(self) -> Real:
        return self.kappa

    def _has_moment(self, power: Array) -> Array:
        return power > -self.kappa

    def _log_moment(self, power: Array) -> Array:
        return log_gamma_ratio(self.kappa, power) - power * jnp.log(self.kappa)


class ExponentialArrival(GammaArrival):
    r"""$\Lambda_w(t) = 1 - e^{-wt}$: the atoms arrive in size-biased order."""

    def __init__(self) -> None:
        super().__init__(1.0)
