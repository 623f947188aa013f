"""Poisson components with a gamma base measure."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from numpyro_crm.mixture.components.arguments import optional
from numpyro_crm.mixture.components.conjugate import ConjugateFamily, Moments
from numpyro_crm.mixture.components.counts import Counts
from numpyro_crm.mixture.components.family import Atoms, Site
from numpyro_crm.mixture.data.observations import Dataset, Observations, Units
from numpyro_crm.numerics.arrays import precision
from numpyro_crm.numerics.checks import is_concrete, require
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.logspace import log_gamma_density, scaled_exp_excess


class PoissonComponents(ConjugateFamily):
    r"""Poisson components for counts, with the site `rate`.

    $$\lambda \sim \mathrm{Gamma}(a, b)$$

    Args:
        concentration: $a$; by default 1.
        rate: $b$; by default $a$ over the data's mean.
    """

    rescales = False
    vast = False
    """Whether simulated counts may pass the largest integer."""

    def __init__(self, concentration: float | None = None, rate: float | None = None) -> None:
        self.concentration = optional("concentration", concentration, 0.0)
        self.rate = optional("rate", rate, 0.0)

    def check(self, data: Dataset) -> None:
        super().check(data)
        x = data.observations.x
        if data.observations.bounds is not None:
            raise ValueError("PoissonComponents takes no censored data.")
        if is_concrete(x):
            data.table.refuse("x", x < 0, "a negative count")
            data.table.refuse("x", x % 1 != 0, "a fractional count")

    def unit_summary(self) -> Units:
        return Units(shift=1.0)

    def standardized(self, units: Units, summary: Units) -> Self:
        concentration, rate = self._or("concentration", 1.0), self._given("rate", ())
        if rate is None:
            rule = "Every count is 0, so the prior cannot be scaled to them: give rate"
            require(lambda mean: mean > 0, rule, mean=summary.shift)
            rate = concentration / summary.shift
        family = self._with(concentration=concentration, rate=rate)
        if is_concrete(family, summary):
            reach = max((concentration + 30) / rate, summary.shift + 30 * summary.scale)
            family.vast = bool(reach > np.iinfo(jnp.result_type(int)).max)
        return family

    def sample_atoms(self, site: Site) -> Atoms:
        return {"rate": site("rate", dist.Gamma(self.concentration, self.rate))}

    def likelihood(self, atoms: Atoms, covariates: Any = None) -> dist.Distribution:
        return Counts(atoms["rate"], vast=self.vast)

    def log_density(self, atoms: Atoms, data: Observations) -> Array:
        return _log_saturated(data.x) - _deviance(data.x, atoms["rate"][:, None])

    def features(self, data: Observations) -> Array:
        return jnp.column_stack([data.x, _log_saturated(data.x)])

    def divergence(self, features: Array, mean: Array) -> Array:
        return _deviance(features[..., 0], mean[..., 0])

    def _posterior(self, moments: Moments) -> tuple[Array, Array]:
        total = moments.count * jnp.maximum(moments.mean[..., 0], 0)
        return self.concentration + total, self.rate + moments.count

    def log_marginal(self, moments: Moments) -> Array:
        mean, saturated = moments.mean[..., 0], moments.mean[..., 1]
        evidence = _log_evidence(self.concentration, self.rate, moments.count, mean)
        return moments.count * saturated - moments.scatter + evidence

    def log_predictive_kernel(self, moments: Moments, features: Array) -> Array:
        concentration, rate = (x[:, None] for x in self._posterior(moments))
        return features[:, 1] + _log_evidence(concentration, rate, jnp.ones(()), features[:, 0])

    def sample_posterior(self, key: Array, moments: Moments) -> Atoms:
        concentration, rate = self._posterior(moments)
        draws = jnp.exp(sample_log_gamma(key, concentration, rate.shape)) / rate
        return {"rate": jnp.maximum(draws, 1e-30)}


# A log probability is split as saturated − deviance. Neither part grows with the counts, where
# x log λ and log x! would cancel all of float32's digits.


def _log_saturated(x: Array) -> Array:
    """log Poisson(x; x)."""
    safe = jnp.where(x > 0, x, 1.0)
    return jnp.where(x > 0, log_gamma_density(safe, jnp.log(safe)) - jnp.log(safe), 0.0)


def _deviance(x: Array, rate: Array) -> Array:
    """x log(x/λ) − x + λ."""
    positive = x > 1e-12
    safe = jnp.where(positive, x, 1.0)
    log_ratio = jnp.log(jnp.maximum(rate / safe, float(precision().tiny)))
    return jnp.where(positive, safe * scaled_exp_excess(0.0, log_ratio), rate)


def _log_evidence(concentration: Array, rate: Array, count: Array, mean: Array) -> Array:
    """log E[exp(−count · deviance(mean, λ))] under a gamma law, by Bayes' rule at one λ."""
    after = concentration + count * jnp.maximum(mean, 0)
    point = after / (rate + count)
    prior = log_gamma_density(concentration, jnp.log(rate * point))
    return prior - count * _deviance(mean, point) - log_gamma_density(after, jnp.log(after))
