"""Deterministic arrivals."""

import math

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm.arrivals.arrival import ScaleArrival


class DeterministicArrival(ScaleArrival):
    r"""$T = 1/w$: the atoms arrive in decreasing order, as in the inverse Lévy series."""

    def log_cdf(self, log_t: Array, log_w: Array) -> Array:
        return jnp.where(log_t + log_w >= 0, 0.0, -jnp.inf)

    def small_weight_exponent(self) -> Real:
        return math.inf

    def _has_moment(self, power: Array) -> Array:
        return jnp.isfinite(power)

    def _log_moment(self, power: Array) -> Array:
        return jnp.zeros_like(power)
