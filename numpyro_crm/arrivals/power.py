"""Power arrivals, for weights in (0, 1)."""

import copy
from typing import Self

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.numerics.logspace import capped_exp, log1mexp_of_log, log_gamma_density
from numpyro_crm.processes.process import Process
from numpyro_crm.processes.stable_beta import StableBetaProcess


class PowerArrival(Arrival):
    r"""$\Lambda_w(t) = w^{\alpha/t}$, with the $\alpha$ of a beta process.

    At $c = 1$ the iid weights are the classical $\mathrm{Beta}(\alpha/n, 1)$.
    """

    def __init__(self) -> None:
        self.alpha: Real = 1.0

    def bound_to(self, process: Process) -> Self:
        if not isinstance(process, StableBetaProcess):
            raise ValueError(
                f"PowerArrival is for the beta process, whose weights lie in (0, 1), "
                f"got {type(process).__name__}."
            )
        bound = copy.copy(self)
        bound.alpha = process.alpha
        return bound

    def _log_exponent(self, log_t: Array, log_w: Array) -> Array:
        return jnp.log(self.alpha) + jnp.log(-log_w) - log_t

    def log_cdf(self, log_t: Array, log_w: Array) -> Array:
        return -capped_exp(self._log_exponent(log_t, log_w))

    def log_survival(self, log_t: Array, log_w: Array) -> Array:
        return log1mexp_of_log(self._log_exponent(log_t, log_w))

    def log_density(self, log_t: Array, log_w: Array) -> Array:
        return log_gamma_density(1.0, self._log_exponent(log_t, log_w))

    def small_weight_exponent(self) -> Real:
        # It is α/t: positive, but below any σ > 0 once t is large.
        return 1e-30
