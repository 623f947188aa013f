"""The parameters that both BFRY families have."""

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, common_shape
from numpyro_crm._runtime.checks import in_range, require
from numpyro_crm.distributions.size_law import SizeLaw, resolve_log


def check_tilt(sigma: Real, tau: Real) -> None:
    require(lambda s, t: (t > 0) | (s > 0), "tau=0 needs sigma > 0", sigma=sigma, tau=tau)


class TiltedPowerLaw(SizeLaw):
    """The density w^(−1−σ) exp(−τw), cut off below about 1/t by a factor of shape κ."""

    arg_constraints = {
        "kappa": constraints.positive,
        "sigma": constraints.real,
        "log_t": constraints.real,
        "tau": constraints.nonnegative,
    }
    reparametrized_params = list(arg_constraints)
    support = constraints.positive

    def __init__(
        self,
        kappa: Real,
        sigma: Real,
        t: Real | None = None,
        tau: Real = 1.0,
        *,
        log_t: Real | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.kappa = in_range("kappa", kappa, 0.0)
        self.sigma = in_range("sigma", sigma)
        self.log_t = resolve_log("t", t, log_t)
        self.tau = in_range("tau", tau, 0.0, include_low=True)
        self._check_parameters()
        shape = common_shape(self.kappa, self.sigma, self.log_t, self.tau)
        super().__init__(shape, validate_args=validate_args)

    def _check_parameters(self) -> None:
        check_tilt(self.sigma, self.tau)

    @property
    def t(self) -> Array:
        return jnp.exp(self.log_t)
