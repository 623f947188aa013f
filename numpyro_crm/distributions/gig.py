"""The generalized inverse Gaussian law."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, Shape, common_shape
from numpyro_crm._runtime.checks import in_range, warn_if_rounded
from numpyro_crm.distributions.samplers import sample_log_gig
from numpyro_crm.distributions.size_law import SizeLaw, resolve_log
from numpyro_crm.numerics.bessel import asinh_of_exp, log_scaled_bessel_k
from numpyro_crm.numerics.logspace import capped_exp, scaled_exp_excess, softplus


class GeneralizedInverseGaussian(SizeLaw):
    r"""The generalized inverse Gaussian distribution.

    $$p(w) = \frac{(a/b)^{p/2}}{2 K_p(\sqrt{ab})}\, w^{p-1} e^{-(a w + b/w)/2}$$

    Draws are exact, and differentiable in all three parameters.

    Args:
        p: $p$, any real number.
        a: $a > 0$.
        b: $b > 0$.
        log_a: $\log a$, in place of `a`.
        log_b: $\log b$, in place of `b`.
    """

    arg_constraints = {"p": constraints.real, "log_a": constraints.real, "log_b": constraints.real}
    reparametrized_params = list(arg_constraints)
    support = constraints.positive

    def __init__(
        self,
        p: Real,
        a: Real | None = None,
        b: Real | None = None,
        *,
        log_a: Real | None = None,
        log_b: Real | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.p = in_range("p", p)
        self.log_a = resolve_log("a", a, log_a)
        self.log_b = resolve_log("b", b, log_b)
        warn_if_rounded(type(self).__name__, "so large a |p|", _log_peak, self.p, self._log_z)
        super().__init__(common_shape(self.p, self.log_a, self.log_b), validate_args=validate_args)

    @property
    def a(self) -> Array:
        return jnp.exp(self.log_a)

    @property
    def b(self) -> Array:
        return jnp.exp(self.log_b)

    @property
    def _log_z(self) -> Real:
        return (self.log_a + self.log_b) / 2

    @property
    def _log_scale(self) -> Real:
        """s = log w − log scale has the density exp(ps − z cosh s) / 2K_p(z)."""
        return (self.log_b - self.log_a) / 2

    @property
    def landmarks(self) -> list[Real]:
        knee = asinh_of_exp(jnp.log1p(jnp.abs(self.p)) - self._log_z)
        return [self._log_scale - knee, self._log_scale + knee]

    def log_kernel(self, log_w: Array) -> Array:
        s = log_w - self._log_scale
        log_half_z = self._log_z - math.log(2)
        return self.p * s - scaled_exp_excess(log_half_z, s) - scaled_exp_excess(log_half_z, -s)

    def log_normalizer(self) -> Array:
        return math.log(2) + log_scaled_bessel_k(self.p, self._log_z)

    def log_moment(self, power: Real, log_rate: Real = -np.inf) -> Array:
        log_gain = softplus(log_rate + math.log(2) - self.log_a) / 2
        tilted = log_scaled_bessel_k(self.p + power, self._log_z + log_gain)
        growth = capped_exp(self._log_z + log_gain) * -jnp.expm1(-log_gain)
        log_scale = power * self._log_scale - (self.p + power) * log_gain
        return tilted + log_scale - growth - log_scaled_bessel_k(self.p, self._log_z)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        draws = sample_log_gig(key, self.p, self._log_z, self.shape(sample_shape))
        return self.with_pathwise_gradient(draws + self._log_scale)


def _log_peak(p: np.ndarray, log_z: np.ndarray) -> np.ndarray:
    """About the height of the log kernel."""
    return np.abs(p) * np.logaddexp(0, np.log1p(np.abs(p)) - log_z)
