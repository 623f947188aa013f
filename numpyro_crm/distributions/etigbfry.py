"""The inverse generalized BFRY law and its exponential tilt: sizes under inverse-gamma arrivals."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, Shape
from numpyro_crm._runtime.checks import in_range, warn_if_rounded
from numpyro_crm.distributions.tilted_power_law import TiltedPowerLaw
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.incomplete_gamma import log_gammaincc
from numpyro_crm.numerics.logspace import capped_exp, log_gamma_ratio
from numpyro_crm.numerics.uniforms import open_uniform, split


class ETIGBFRY(TiltedPowerLaw):
    r"""The exponentially tilted inverse generalized BFRY distribution.

    $$p(w) \propto w^{-1-\sigma} e^{-\tau w}\, \Gamma\!\left(\kappa, \frac{1}{t w}\right)$$

    The normaliser is found by quadrature, and draws by inverting the cdf.

    Args:
        kappa: $\kappa > 0$.
        sigma: $\sigma$, any real number.
        t: $t > 0$.
        tau: $\tau \ge 0$. $\tau = 0$ needs $\sigma > 0$.
        log_t: $\log t$, in place of `t`.
    """

    def _check_parameters(self) -> None:
        super()._check_parameters()
        warn_if_rounded(type(self).__name__, "so small a t/tau", _log_depth, self.log_t, self.tau)

    @property
    def landmarks(self) -> list[Real]:
        log_tau = jnp.log(jnp.where(self.tau > 0, self.tau, 1.0))
        return [-self.log_t - jnp.log(self.kappa), -log_tau]

    def log_kernel(self, log_w: Array) -> Array:
        arrived = log_gammaincc(self.kappa, -self.log_t - log_w)
        return arrived - self.sigma * log_w - self.tau * capped_exp(log_w)


class IGBFRY(ETIGBFRY):
    r"""The inverse generalized BFRY distribution: `ETIGBFRY` with $t = 1$ and $\tau = 0$.

    $$p(w) = \frac{\sigma\, w^{-1-\sigma}\, \Gamma(\kappa, 1/w)}{\Gamma(\kappa+\sigma)}$$

    Args:
        kappa: $\kappa > 0$.
        sigma: $0 < \sigma < 1$. The mean is infinite.
    """

    arg_constraints = {"kappa": constraints.positive, "sigma": constraints.open_interval(0.0, 1.0)}
    reparametrized_params = list(arg_constraints)

    def __init__(self, kappa: Real, sigma: Real, *, validate_args: bool | None = None) -> None:
        sigma = in_range("sigma", sigma, 0.0, 1.0)
        super().__init__(kappa, sigma, 1.0, 0.0, validate_args=validate_args)

    def log_normalizer(self) -> Array:
        return log_gamma_ratio(self.kappa, self.sigma) - jnp.log(self.sigma)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = self.shape(sample_shape)
        gamma_key, beta_key = split(key)
        log_beta = jnp.log(open_uniform(beta_key, shape)) / self.sigma
        return -sample_log_gamma(gamma_key, self.kappa + self.sigma, shape) - log_beta


def _log_depth(log_t: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """About how far below 0 the log kernel peaks."""
    return 2 * np.sqrt(tau) * np.exp(np.minimum(-log_t / 2, 700))
