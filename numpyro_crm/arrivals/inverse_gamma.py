"""Inverse-gamma arrivals."""

import math

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.checks import in_range
from numpyro_crm.arrivals.arrival import ScaleArrival
from numpyro_crm.numerics.incomplete_gamma import log_gammainc, log_gammaincc
from numpyro_crm.numerics.logspace import log_gamma_density, log_gamma_ratio


class InverseGammaArrival(ScaleArrival):
    r"""$1/T \sim \mathrm{Gamma}(\kappa, \kappa/w)$, so $\Lambda_w(t) = Q(\kappa, \kappa/(wt))$.

    Args:
        kappa: $\kappa > 0$.
    """

    def __init__(self, kappa: Real) -> None:
        self.kappa = in_range("kappa", kappa, 0.0)

    def log_cdf(self, log_t: Array, log_w: Array) -> Array:
        return log_gammaincc(self.kappa, jnp.log(self.kappa) - (log_t + log_w))

    def log_survival(self, log_t: Array, log_w: Array) -> Array:
        return log_gammainc(self.kappa, jnp.log(self.kappa) - (log_t + log_w))

    def log_density(self, log_t: Array, log_w: Array) -> Array:
        return log_gamma_density(self.kappa, jnp.log(self.kappa) - (log_t + log_w))

    def small_weight_exponent(self) -> Real:
        return math.inf

    def _has_moment(self, power: Array) -> Array:
        return power < self.kappa

    def _log_moment(self, power: Array) -> Array:
        return log_gamma_ratio(self.kappa, -power) + power * jnp.log(self.kappa)
