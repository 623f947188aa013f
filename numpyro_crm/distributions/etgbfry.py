"""The exponentially tilted generalized BFRY law, and the BFRY laws that are its special cases.

It is the law of W in the two-stage draw: S on (0, t) with density proportional to
s^(κ−1) (s+τ)^(σ−κ), then W ~ Gamma(κ−σ, S+τ).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.tree_util import Partial
from numpyro.distributions import constraints

from numpyro_crm.distributions.scaled import Scaled
from numpyro_crm.distributions.size_law import SizeLaw, Standardizer, resolve_log
from numpyro_crm.numerics.arrays import Real, Shape, broadcast_floats, common_shape
from numpyro_crm.numerics.checks import in_range, require
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.incomplete_beta import log_beta_kernel, log_betainc
from numpyro_crm.numerics.incomplete_gamma import log_gammainc
from numpyro_crm.numerics.logspace import (
    at_least,
    at_most,
    capped_exp,
    log_beta,
    log_gamma_density,
    log_gamma_ratio,
    log_or_minus_infinity,
    softplus,
)
from numpyro_crm.numerics.quadrature import local_scale
from numpyro_crm.numerics.rejection import sample_log_concave
from numpyro_crm.numerics.roots import implicit
from numpyro_crm.numerics.uniforms import open_uniform, split


def log_race_integral(kappa: Real, sigma: Real, log_t: Real, log_tau: Real) -> Array:
    """log ∫₀ᵗ s^(κ−1) (s+τ)^(σ−κ) ds, which is τ^σ B_x(κ, −σ) at x = t/(t+τ). τ may be 0."""
    tilted = log_tau > -jnp.inf
    log_tau = jnp.where(tilted, log_tau, 0.0)
    general = sigma * log_tau + log_betainc(kappa, -sigma, log_t - log_tau)
    stable = sigma * log_t - jnp.log(jnp.where(tilted | (sigma <= 0), 1.0, sigma))
    return jnp.where(tilted, general, jnp.where(sigma > 0, stable, jnp.inf))


def check_tilt(sigma: Real, tau: Real) -> None:
    require(lambda s, t: (t > 0) | (s > 0), "tau=0 needs sigma > 0", sigma=sigma, tau=tau)


class ETGBFRY(SizeLaw):
    r"""The exponentially tilted generalized BFRY distribution.

    $$p(w) = \frac{w^{-\sigma-1} e^{-\tau w}\, \gamma(\kappa, t w)}
                  {\tau^\sigma\, \Gamma(\kappa-\sigma)\, B_{t/(t+\tau)}(\kappa, -\sigma)}$$

    Draws are exact, at a cost that does not depend on $t$.

    Args:
        kappa: $\kappa > \max(\sigma, 0)$, the shape of the arrival times.
        sigma: $\sigma$, the index. Posteriors have negative values.
        t: $t > 0$, the time by which the atom has arrived.
        tau: $\tau \ge 0$, the tilt. $\tau = 0$ needs $\sigma > 0$.
        log_t: $\log t$, in place of `t`.
    """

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
        require(np.greater, "kappa must exceed sigma", kappa=self.kappa, sigma=self.sigma)
        check_tilt(self.sigma, self.tau)
        shape = common_shape(self.kappa, self.sigma, self.log_t, self.tau)
        super().__init__(shape, validate_args=validate_args)

    @property
    def t(self) -> Array:
        return jnp.exp(self.log_t)

    @property
    def _log_unit(self) -> Array:
        """log τ, or log t without a tilt: the rate at which weights are of order 1."""
        return jnp.where(self.tau > 0, log_or_minus_infinity(self.tau), self.log_t)

    @property
    def landmarks(self) -> list[Real]:
        peak = jnp.log1p(jnp.maximum(-self.sigma, 0)) - self._log_unit
        return [jnp.log(self.kappa) - self.log_t, peak]

    def log_kernel(self, log_w: Array) -> Array:
        kappa, sigma, log_x = self.kappa, self.sigma, log_w + self._log_unit
        # Both forms are x^(−σ) e^(−τw) Γ(κ)/Γ(κ−σ). The first keeps its digits at σ = −10,000.
        peaked = sigma < -10
        shape = jnp.where(peaked, -sigma, 1.0)
        about_peak = log_gamma_density(shape, log_x) + log_beta(kappa, shape)
        plain = -sigma * log_x - self.tau * capped_exp(log_w) - log_gamma_ratio(kappa, -sigma)
        return jnp.where(peaked, about_peak, plain) + log_gammainc(kappa, self.log_t + log_w)

    def log_normalizer(self) -> Array:
        log_tau = jnp.where(self.tau > 0, 0.0, -jnp.inf)
        value = log_race_integral(self.kappa, self.sigma, self.log_t - self._log_unit, log_tau)
        return jnp.where(self.kappa > self.sigma, value, jnp.nan)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = self.shape(sample_shape)
        gamma_key, time_key, stable_key = split(key, 3)
        tilted = self.tau > 0
        logit = _sample_logit(time_key, self.kappa, -self.sigma, self.log_t - self._log_unit, shape)
        stable = jnp.log(open_uniform(stable_key, shape)) / jnp.where(tilted, 1.0, self.sigma)
        log_rate = self._log_unit + jnp.where(tilted, softplus(logit), stable)
        return sample_log_gamma(gamma_key, self.kappa - self.sigma, shape) - log_rate

    def log_moment(self, power: Real, log_rate: Real = -np.inf) -> Array:
        kappa, sigma = self.kappa, self.sigma
        log_tau = _log_add(log_or_minus_infinity(self.tau), log_rate) - self._log_unit
        log_integral = log_race_integral(kappa, sigma - power, self.log_t - self._log_unit, log_tau)
        log_factor = log_gamma_ratio(kappa - sigma, power) - power * self._log_unit
        return log_factor + log_integral - self.log_normalizer()

    def log_poisson(self, count: Real, log_rate: Real) -> Array:
        # The terms that grow with the count are cancelled by hand.
        kappa, sigma, log_tau = self.kappa, self.sigma, log_or_minus_infinity(self.tau)
        log_sum = jnp.logaddexp(log_tau, log_rate)
        gammas = log_gamma_ratio(count + 1.0, kappa - sigma - 1) - gammaln(kappa - sigma)
        powers = sigma * (log_sum - self._log_unit) - count * softplus(log_tau - log_rate)
        log_integral = log_betainc(kappa, count - sigma, self.log_t - log_sum)
        return gammas + powers + log_integral - self.log_normalizer()

    def tilted(self, power: Real, log_rate: Real = -np.inf) -> SizeLaw:
        log_tau = _log_add(log_or_minus_infinity(self.tau), log_rate)
        return Scaled(ETGBFRY(self.kappa, self.sigma - power, log_t=self.log_t - log_tau), -log_tau)

    def standardizer(self) -> Standardizer:
        # Without a tilt, one too weak to reach any quantile stands in.
        stable_span = 20 / jnp.where(self.tau > 0, 1.0, self.sigma)
        log_tau = self._log_unit - jnp.where(self.tau > 0, 0.0, stable_span)
        span = softplus(softplus(self.log_t - jnp.log(self.kappa) - log_tau))
        # The map need not be exact, so it may step around the singularity at σ = 0.
        sigma, rate = jnp.abs(self.sigma) + 0.01 / span, self.kappa - self.sigma
        growth = jnp.expm1(sigma * span)
        lower_edge = 1 / (1 + rate * growth / (sigma * (1 + growth)))
        return Partial(_rough_log_quantile, sigma, rate, growth, lower_edge, log_tau)

    def _updated(self, power: Real, rate: Real) -> "ETGBFRY":
        return ETGBFRY(self.kappa, self.sigma - power, tau=self.tau + rate, log_t=self.log_t)

    def given_poisson(self, x: Real, rate: Real = 1.0) -> "ETGBFRY":
        """The posterior of W after a count `x` from Poisson(`rate` · W)."""
        x = in_range("x", x, 0.0, include_low=True)
        require(lambda x: x % 1 == 0, "x must be a whole number", x=x)
        return self._updated(x, in_range("rate", rate, 0.0))

    def given_gamma(self, x: Real, concentration: Real) -> "ETGBFRY":
        """The posterior of W after `x` from a gamma law with rate W."""
        return self._updated(in_range("concentration", concentration, 0.0), in_range("x", x, 0.0))

    def given_normal(self, x: Real, loc: Real) -> "ETGBFRY":
        """The posterior of W after `x` from a normal law with precision W."""
        return self._updated(0.5, (in_range("x", x) - in_range("loc", loc)) ** 2 / 2)

    def given_pareto(self, x: Real, scale: Real) -> "ETGBFRY":
        """The posterior of W after `x` from a Pareto law with index W."""
        x, scale = in_range("x", x), in_range("scale", scale, 0.0)
        require(np.greater_equal, "x must be at least scale", x=x, scale=scale)
        return self._updated(1.0, jnp.log(x / scale))


class ETBFRY(ETGBFRY):
    r"""The exponentially tilted BFRY distribution: `ETGBFRY` with $\kappa = 1$.

    $$p(w) = \frac{\sigma\, w^{-1-\sigma} e^{-\tau w} (1 - e^{-t w})}
                  {\Gamma(1-\sigma)\, ((t+\tau)^\sigma - \tau^\sigma)}$$

    Args:
        sigma: $\sigma < 1$.
        t: $t > 0$.
        tau: $\tau \ge 0$. $\tau = 0$ needs $\sigma > 0$.
        log_t: $\log t$, in place of `t`.
    """

    arg_constraints = {
        "sigma": constraints.less_than(1.0),
        "log_t": constraints.real,
        "tau": constraints.nonnegative,
    }
    reparametrized_params = list(arg_constraints)

    def __init__(
        self,
        sigma: Real,
        t: Real | None = None,
        tau: Real = 1.0,
        *,
        log_t: Real | None = None,
        validate_args: bool | None = None,
    ) -> None:
        sigma = in_range("sigma", sigma, high=1.0)
        super().__init__(1.0, sigma, t, tau, log_t=log_t, validate_args=validate_args)


class GBFRY(ETGBFRY):
    r"""The generalized BFRY distribution: `ETGBFRY` with $t = 1$ and $\tau = 0$.

    $$p(w) = \frac{\sigma\, w^{-1-\sigma}\, \gamma(\kappa, w)}{\Gamma(\kappa-\sigma)}$$

    Args:
        kappa: $\kappa > \sigma$.
        sigma: $0 < \sigma < 1$. The mean is infinite.
    """

    arg_constraints = {"kappa": constraints.positive, "sigma": constraints.open_interval(0.0, 1.0)}
    reparametrized_params = list(arg_constraints)

    def __init__(self, kappa: Real, sigma: Real, *, validate_args: bool | None = None) -> None:
        sigma = in_range("sigma", sigma, 0.0, 1.0)
        super().__init__(kappa, sigma, 1.0, 0.0, validate_args=validate_args)


class BFRY(GBFRY):
    r"""The distribution of Bertoin, Fujita, Roynette and Yor: `GBFRY` with $\kappa = 1$.

    $$p(w) = \frac{\sigma\, w^{-1-\sigma} (1 - e^{-w})}{\Gamma(1-\sigma)}$$

    Args:
        sigma: $0 < \sigma < 1$. The mean is infinite.
    """

    arg_constraints = {"sigma": constraints.open_interval(0.0, 1.0)}
    reparametrized_params = list(arg_constraints)

    def __init__(self, sigma: Real, *, validate_args: bool | None = None) -> None:
        super().__init__(1.0, sigma, validate_args=validate_args)


def _log_add(x: Real, y: Real) -> Array:
    """`logaddexp`, with a finite gradient when both terms are −inf."""
    neither = (x == -np.inf) & (y == -np.inf)
    return jnp.where(neither, -jnp.inf, jnp.logaddexp(jnp.where(neither, 0.0, x), y))


def _sample_logit(key: Array, a: Real, b: Real, end: Real, shape: Shape) -> Array:
    """Draw y = log(S/τ), whose density is the incomplete beta's integrand up to `end`."""
    first, second, last = broadcast_floats(a, b, end)
    mode = jnp.minimum(jnp.log(first / jnp.maximum(second, 0)), last)

    def log_ratio(offset: Array, parameters: Any) -> Array:
        a, b, mode = parameters
        return log_beta_kernel(a, b, mode + offset) - log_beta_kernel(a, b, mode)

    scale = local_scale(first, first)
    offset = sample_log_concave(key, log_ratio, (first, second, mode), scale, shape, last - mode)
    return implicit(mode + offset, _log_cdf_of_logit, (a, b, end))


def _log_cdf_of_logit(y: Array, parameters: Any) -> tuple[Array, Array]:
    a, b, end = parameters
    log_mass = log_betainc(a, b, y)
    return log_mass - log_betainc(a, b, end), jnp.exp(log_beta_kernel(a, b, y) - log_mass)


def _rough_log_quantile(
    sigma: Real, rate: Real, growth: Real, lower_edge: Real, log_tau: Real, z: Array
) -> Array:
    """Near the log quantile at probability sigmoid(z).

    Over the bulk w is 1/(S+τ) at the matching quantile of S, where ((S+τ)/τ)^σ − 1 is uniform up to
    `growth`. Below it the density of log w falls at `rate`, and above it w is exponential.
    """
    inner = at_most(at_least(z, -25.0), 35.0)
    odds = jnp.exp(inner)
    bulk = -jnp.log1p(growth / (1 + odds)) / sigma
    below = jnp.log1p(lower_edge * jnp.exp(-inner)) + jnp.where(z < inner, inner - z, 0.0)
    above = jnp.log1p(odds * (sigma / growth)) + jnp.where(z > inner, z - inner, 0.0)
    return bulk - below / rate + jnp.log1p(above) - log_tau
