"""The stable beta process, and the beta process that is its special case."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, common_shape, leading
from numpyro_crm._runtime.checks import in_range, is_concrete
from numpyro_crm._runtime.staging import is_literal
from numpyro_crm.distributions.stable_beta import (
    check_concentration,
    log_levy_scale,
    log_levy_shape,
)
from numpyro_crm.numerics.incomplete_beta import log_betainc
from numpyro_crm.numerics.intervals import least_gap
from numpyro_crm.numerics.logspace import (
    log1mexp_of_log,
    log_beta,
    log_box_cox,
    log_exprel,
    log_gamma_ratio,
    log_inverse_box_cox,
    log_softplus,
)
from numpyro_crm.numerics.quadrature import gauss_legendre
from numpyro_crm.processes.process import Process


class StableBetaProcess(Process):
    r"""The stable beta process (SBP), whose weights lie in $(0, 1)$.

    $$\rho(w) = \frac{\alpha}{B(1-\sigma, c+\sigma)}\, w^{-1-\sigma} (1-w)^{c+\sigma-1}$$

    Args:
        alpha: $\alpha > 0$, the expected total mass.
        sigma: $\sigma < 1$, the index. The constructions need $\sigma \ge 0$.
        c: $c > -\sigma$, the concentration. If it is sampled and may be 0 or less, give the
            construction `ParetoArrival(1.0)`, since the default kernel needs a positive $c$.
    """

    support = constraints.unit_interval

    def __init__(self, alpha: Real, sigma: Real, c: Real = 1.0) -> None:
        self.alpha = in_range("alpha", alpha, 0.0)
        self.sigma = in_range("sigma", sigma, high=1.0)
        self.c = in_range("c", c)
        check_concentration(self.sigma, self.c)

    @property
    def landmark(self) -> Array:
        return -jnp.log1p(self.c + self.sigma)

    @property
    def is_uniform_beta(self) -> bool:
        """Whether ρ(w) is α/w by its static values."""
        return is_literal(self.sigma, 0) and is_literal(self.c, 1)

    def _edge_exponent(self) -> Real:
        return self.c + self.sigma

    def power_law(self) -> tuple[Real, Real]:
        return self.sigma, self._log_zeta

    @property
    def _log_zeta(self) -> Array:
        return jnp.log(self.alpha) - log_levy_scale(self.sigma, self.c)

    def log_density(self, log_w: Array) -> Array:
        return self._log_zeta + log_levy_shape(self.sigma, self.c, log_w) - log_w

    def log_density_of_log(self, log_w: Array) -> Array:
        return self._log_zeta + log_levy_shape(self.sigma, self.c, log_w)

    def log_expected_features(self, m: Array) -> Array:
        """log(α (1 + (c+σ)(e^(σΔ) − 1)/σ)), with Δ the mean of ψ(c+m+x) − ψ(c+1+x) over (0, σ)."""
        sigma, c, small = self.sigma, self.c, jnp.abs(self.sigma) < 0.1
        nodes, weights = (leading(x, len(common_shape(sigma, c, m))) for x in gauss_legendre(5))
        shifted = c + jnp.where(small, sigma, 0.0) * nodes
        near = (weights * (digamma(shifted + m) - digamma(shifted + 1))).sum(0)
        far = log_gamma_ratio(c + m, sigma) - log_gamma_ratio(c + 1, sigma)
        mean = jnp.where(small, near, far / jnp.where(small, 1.0, sigma))
        later_rows = (c + sigma) * mean * jnp.exp(log_exprel(sigma * mean))
        return jnp.log(self.alpha) + jnp.log1p(later_rows)

    def log_num_atoms(self) -> Array:
        finite = self.sigma < 0
        log_count = log_beta(jnp.where(finite, -self.sigma, 1.0), self.c + self.sigma)
        return jnp.where(finite, self._log_zeta + log_count, jnp.inf)

    def log_tail(self, log_w: Real) -> Array:
        logit_rest = -self.log_range.to_real(log_w)
        return log_betainc(self.c + self.sigma, -self.sigma, logit_rest) + self._log_zeta

    def log_inverse_tail(self, log_count: Real) -> Array:
        if self.is_uniform_beta:
            return -jnp.exp(log_count) / self.alpha
        # Weights nearer to 1 than a float can say are held, where the search would find no root.
        held = log_count <= self.log_tail(-4 * least_gap())
        root = super().log_inverse_tail(jnp.where(held, jnp.log(self.alpha) + 1, log_count))
        return jnp.where(held, -least_gap(), root)

    def _rough_log_inverse_tail(self, log_count: Array) -> Array:
        log_x = log_inverse_box_cox(self.sigma, log_count - self._log_zeta)
        log_unbounded = log_softplus(-log_box_cox(1.0, log_x))
        return log1mexp_of_log(log_unbounded - jnp.log1p(self.c + self.sigma))


class BetaProcess(StableBetaProcess):
    r"""The beta process, the prior behind the Indian buffet process.

    $$\rho(w) = \alpha c\, w^{-1} (1-w)^{c-1}$$

    Args:
        alpha: $\alpha > 0$, the expected total mass.
        c: $c > 0$, the concentration.
    """

    def __init__(self, alpha: Real, c: Real = 1.0) -> None:
        super().__init__(alpha, 0.0, in_range("c", c, 0.0))


def crowds_one(process: Process) -> bool:
    """Whether concrete parameters put an atom within `least_gap` of 1, once in a hundred draws."""
    if not isinstance(process, StableBetaProcess) or not is_concrete(process):
        return False
    alpha, sigma, c = (np.asarray(x, float) for x in (process.alpha, process.sigma, process.c))
    edge, log_gamma = c + sigma, np.vectorize(math.lgamma)
    log_scale = log_gamma(1 + c) - log_gamma(1 - sigma) - log_gamma(1 + edge)
    return bool(np.any(np.log(alpha) + log_scale + edge * math.log(least_gap()) > math.log(0.01)))
