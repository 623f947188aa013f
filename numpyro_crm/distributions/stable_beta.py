"""The sizes of a stable beta process's atoms under Pareto arrivals."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, Shape, common_shape
from numpyro_crm._runtime.checks import in_range, require
from numpyro_crm.distributions.bfry import ETBFRY
from numpyro_crm.distributions.gamma import GammaSize
from numpyro_crm.distributions.size_law import OnLine, SizeLaw, Standardizer, Tilted, resolve_log
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.logspace import (
    at_most,
    log1mexp,
    log1mexp_of_log,
    log_beta,
    log_box_cox,
    log_softplus,
    softplus,
)
from numpyro_crm.numerics.uniforms import split


def check_concentration(sigma: Real, c: Real) -> None:
    require(lambda c, sigma: c + sigma > 0, "c must exceed -sigma", c=c, sigma=sigma)


def log_levy_shape(sigma: Real, c: Real, log_w: Array) -> Array:
    """log(w^(−σ) (1 − w)^(c+σ−1))."""
    return log1mexp(log_w) * (c + sigma - 1) - sigma * log_w


def log_levy_scale(sigma: Real, c: Real) -> Array:
    """The log integral of that shape over (0, 1)."""
    return log_beta(1 - sigma, c + sigma)


def log_pareto_cdf(c: Real, log_x: Array) -> Array:
    """log(1 − (1 + x)^(−c))."""
    return log1mexp_of_log(jnp.log(c) + log_softplus(log_x))


class BinomialPosterior(Tilted):
    """A stable-beta size after some trials.

    The Lévy factor's parameters move but the arrival kernel's do not, so the prior's normaliser
    and sampler no longer apply, and the numerical ones take over.
    """

    failures: Real

    def given_binomial(self, successes: Real, trials: Real) -> "BinomialPosterior":
        """The posterior after further trials."""
        successes, failures = _outcomes(successes, trials)
        successes, failures = self.power + successes, self.failures + failures
        return BinomialPosterior(self.prior, successes, failures=failures)


class StableBetaSize(SizeLaw):
    """A law on (0, 1) whose odds are Z/Y, for some Z and an independent Y ~ Gamma(c+σ, 1)."""

    arg_constraints = {
        "sigma": constraints.less_than(1.0),
        "c": constraints.positive,
        "log_t": constraints.real,
    }
    reparametrized_params = list(arg_constraints)
    support = constraints.unit_interval

    def __init__(
        self,
        sigma: Real,
        c: Real,
        t: Real | None = None,
        *,
        log_t: Real | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.sigma = in_range("sigma", sigma, high=1.0)
        self.c = in_range("c", c, 0.0)
        self.log_t = resolve_log("t", t, log_t)
        check_concentration(self.sigma, self.c)
        super().__init__(common_shape(self.sigma, self.c, self.log_t), validate_args=validate_args)

    def _numerator(self) -> SizeLaw:
        """The law of Z, with this law's batch shape."""
        raise NotImplementedError

    @property
    def _broadcast_log_t(self) -> Array:
        return jnp.broadcast_to(self.log_t, self.batch_shape)

    @property
    def log_range(self) -> Interval:
        return Interval(high=0.0, edge=self.c + self.sigma)

    @property
    def landmarks(self) -> list[Real]:
        return [-self.log_t - jnp.log(self.c), -jnp.log1p(self.c)]

    def _log_levy_factor(self, log_w: Array) -> Array:
        """log(w ρ(w)), at α = 1."""
        return log_levy_shape(self.sigma, self.c, log_w) - log_levy_scale(self.sigma, self.c)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        z_key, y_key = split(key)
        log_y = sample_log_gamma(y_key, self.c + self.sigma, self.shape(sample_shape))
        return -softplus(log_y - self._numerator().sample_log(z_key, sample_shape))

    def standardizer(self) -> Standardizer:
        denominator = GammaSize(self.c + self.sigma)
        logit = Partial(_log_odds, self._numerator().standardizer(), denominator.standardizer())
        return OnLine(logit, Interval(high=0.0, edge=self.c + self.sigma, stretched=False))

    def given_binomial(self, successes: Real, trials: Real) -> BinomialPosterior:
        """The posterior of W after `successes` in `trials` draws from Bernoulli(W)."""
        successes, failures = _outcomes(successes, trials)
        return BinomialPosterior(self, successes, failures=failures)


class StableBetaSizeAt(StableBetaSize):
    r"""The size of a stable beta process's atom that arrives at time $t$.

    $$p(w) = \frac{w^{-\sigma} (1-w)^{c+\sigma-1} (1+tw)^{-c-1}}
                  {B(1-\sigma, c+\sigma)\, (1+t)^{\sigma-1}}$$

    Args:
        sigma: $\sigma < 1$.
        c: $c > \max(0, -\sigma)$, of both the process and the Pareto arrivals.
        t: $t > 0$.
        log_t: $\log t$, in place of `t`.
    """

    def _numerator(self) -> SizeLaw:
        return GammaSize(1 - self.sigma, softplus(self._broadcast_log_t))

    def nearer_twin(self) -> SizeLaw:
        # Past this time no weight is near 1, and a later one only scales them.
        log_t = at_most(self.log_t, 50 + 50 / (self.c + self.sigma))
        return StableBetaSizeAt(self.sigma, self.c, log_t=log_t)

    def log_kernel(self, log_w: Array) -> Array:
        return self._log_levy_factor(log_w) + log_w - (self.c + 1) * softplus(self.log_t + log_w)

    def log_normalizer(self) -> Array:
        return jnp.where(self.c > 0, (self.sigma - 1) * softplus(self.log_t), jnp.nan)


class StableBetaSizeBefore(StableBetaSize):
    r"""The size of a stable beta process's atom that has arrived by time $t$.

    $$p(w) = \frac{\sigma\, w^{-1-\sigma} (1-w)^{c+\sigma-1} \left(1 - (1+tw)^{-c}\right)}
                  {c\, B(1-\sigma, c+\sigma) \left((1+t)^\sigma - 1\right)}$$

    Args:
        sigma: $\sigma < 1$.
        c: $c > \max(0, -\sigma)$, of both the process and the Pareto arrivals.
        t: $t > 0$.
        log_t: $\log t$, in place of `t`.
    """

    def _numerator(self) -> SizeLaw:
        return ETBFRY(self.sigma, log_t=self._broadcast_log_t)

    def log_kernel(self, log_w: Array) -> Array:
        return self._log_levy_factor(log_w) + log_pareto_cdf(self.c, log_w + self.log_t)

    def log_normalizer(self) -> Array:
        return jnp.log(self.c) + log_box_cox(self.sigma, log_softplus(self.log_t))


def _outcomes(successes: Real, trials: Real) -> tuple[Real, Real]:
    successes = in_range("successes", successes, 0.0, include_low=True)
    trials = in_range("trials", trials, 0.0, include_low=True)
    counts = {"successes": successes, "trials": trials}
    require(np.less_equal, "successes must be at most trials", **counts)
    require(lambda k, m: (k % 1 == 0) & (m % 1 == 0), "counts must be whole numbers", **counts)
    return successes, trials - successes


def _log_odds(numerator: Standardizer, denominator: Standardizer, z: Array) -> Array:
    return numerator(z) - denominator(-z)
