"""The beta process with c = 1 under power arrivals."""

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm.distributions.exp_gamma import ExpGammaSize
from numpyro_crm.distributions.size_law import SizeLaw
from numpyro_crm.numerics.logspace import softplus
from numpyro_crm.processes.stable_beta import StableBetaProcess
from numpyro_crm.races.race import Race


class PowerRace(Race):
    """Ψ(t) = t, and an atom that has arrived by t is Beta(α/t, 1)."""

    process: StableBetaProcess

    def log_count(self, log_t: Real) -> Array:
        return self._broadcast(log_t)

    def log_rate(self, log_t: Real) -> Array:
        return jnp.zeros_like(self._broadcast(log_t))

    def invert_log_count(self, log_count: Real) -> Array:
        return self._broadcast(log_count)

    def log_remainder(self, log_t: Real) -> Array:
        log_alpha = jnp.log(self.process.alpha)
        return log_alpha - softplus(self._broadcast(log_t) - log_alpha)

    def size_at(self, log_t: Real) -> SizeLaw:
        return ExpGammaSize(2.0, jnp.log(self.process.alpha) - log_t)

    def size_before(self, log_t: Real) -> SizeLaw:
        return ExpGammaSize(1.0, jnp.log(self.process.alpha) - log_t)
