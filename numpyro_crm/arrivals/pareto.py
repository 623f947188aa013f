"""Generalized Pareto arrivals."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.checks import in_range, is_concrete
from numpyro_crm.arrivals.arrival import ScaleArrival
from numpyro_crm.distributions.stable_beta import log_pareto_cdf
from numpyro_crm.numerics.logspace import log_beta, softplus
from numpyro_crm.processes.process import Process
from numpyro_crm.processes.stable_beta import StableBetaProcess


class ParetoArrival(ScaleArrival):
    r"""$\Lambda_w(t) = 1 - (1 + wt)^{-c}$.

    Args:
        c: $c > 0$. `None` takes the $c$ of a stable beta process, which gives a closed form. Where
            that is a concrete number of at most 0, it takes 1.
    """

    def __init__(self, c: Real | None = None) -> None:
        self.c = None if c is None else in_range("c", c, 0.0)

    def bound_to(self, process: Process) -> Self:
        if self.c is not None:
            return self
        if not isinstance(process, StableBetaProcess):
            raise ValueError(
                f"ParetoArrival() takes c from a beta process; with {type(process).__name__}, "
                "give c."
            )
        c = process.c
        return type(self)(np.where(np.asarray(c) > 0, c, 1.0) if is_concrete(c) else c)

    @property
    def _shape(self) -> Real:
        if self.c is None:
            raise ValueError("ParetoArrival needs its c when it is used without a process.")
        return self.c

    def log_cdf(self, log_t: Array, log_w: Array) -> Array:
        return log_pareto_cdf(self._shape, log_t + log_w)

    def log_survival(self, log_t: Array, log_w: Array) -> Array:
        return -softplus(log_t + log_w) * self._shape

    def log_density(self, log_t: Array, log_w: Array) -> Array:
        return jnp.log(self._shape) - softplus(-log_t - log_w) + self.log_survival(log_t, log_w)

    def small_weight_exponent(self) -> Real:
        return 1.0

    def _has_moment(self, power: Array) -> Array:
        return (power > -1) & (power < self._shape)

    def _log_moment(self, power: Array) -> Array:
        return jnp.log(self._shape) + log_beta(1 + power, self._shape - power)
