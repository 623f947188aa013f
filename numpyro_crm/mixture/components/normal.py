"""Normal components with a normal–inverse-gamma base measure, in one dimension or in many."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from numpyro_crm.mixture.components.conjugate import ConjugateFamily, Moments
from numpyro_crm.mixture.components.family import Atoms, Site, optional
from numpyro_crm.mixture.components.normal_mixture import log_normal_mixture
from numpyro_crm.mixture.data import Observations, Units
from numpyro_crm.mixture.units import Affine
from numpyro_crm.numerics.arrays import Real
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.logspace import log_gamma_ratio
from numpyro_crm.numerics.uniforms import normal_from_uniform, open_uniform, split

# In standard units: a component has 5% of the data's variance, and the means have all of it.
DEFAULT_CONCENTRATION = 2.0
DEFAULT_RATE = 0.05
DEFAULT_MEAN_PRECISION = 0.05


class NormalComponents(ConjugateFamily):
    r"""Normal components, with the sites `loc` and `variance`.

    $$v \sim \mathrm{InverseGamma}(a, b), \qquad \mu \mid v \sim N(\mu_0, v/\lambda)$$

    Args:
        mean: $\mu_0$; by default the data's mean.
        mean_precision: $\lambda$; by default 0.05.
        concentration: $a$; by default 2.
        rate: $b$; by default 0.05 times the data's variance.
    """

    def __init__(
        self,
        mean: Real | None = None,
        mean_precision: float | None = None,
        concentration: float | None = None,
        rate: Real | None = None,
    ) -> None:
        self.mean = optional("mean", mean)
        self.mean_precision = optional("mean_precision", mean_precision, 0.0)
        self.concentration = optional("concentration", concentration, 0.0)
        self.rate = optional("rate", rate, 0.0)

    def standardized(self, units: Units, summary: Units) -> Self:
        shape = np.shape(units.scale)
        mean, rate = self._given("mean", (), shape), self._given("rate", (), shape)
        return self._with(
            mean=np.zeros(shape) if mean is None else (mean - units.shift) / units.scale,
            mean_precision=self._or("mean_precision", DEFAULT_MEAN_PRECISION),
            concentration=self._or("concentration", DEFAULT_CONCENTRATION),
            rate=np.full(shape, DEFAULT_RATE) if rate is None else rate / units.scale**2,
        )

    def site_maps(self, units: Units) -> dict[str, Affine]:
        return {"loc": Affine(units.scale, units.shift), "variance": Affine(units.scale**2)}

    def sample_atoms(self, site: Site) -> Atoms:
        ndim = self.mean.ndim
        variance = site("variance", dist.InverseGamma(self.concentration, self.rate).to_event(ndim))
        spread = jnp.sqrt(variance / self.mean_precision)
        return {
            "variance": variance,
            "loc": site("loc", dist.Normal(self.mean, spread).to_event(ndim)),
        }

    def likelihood(self, atoms: Atoms, covariates: Any = None) -> dist.Distribution:
        return dist.Normal(atoms["loc"], jnp.sqrt(atoms["variance"])).to_event(self.mean.ndim)

    def log_mixture(self, log_weights: Array, atoms: Atoms, data: Observations) -> Array:
        if data.bounds is not None or data.x.ndim > 1:
            return super().log_mixture(log_weights, atoms, data)
        return log_normal_mixture(log_weights, atoms["loc"], atoms["variance"], data.x)

    def prior_predictive(self, covariates: Any) -> dist.Distribution:
        return student(self.mean, self.concentration, self.rate * (1 + 1 / self.mean_precision))

    def divergence(self, features: Array, mean: Array) -> Array:
        return (features - mean) ** 2

    def _posterior(self, moments: Moments) -> tuple[Array, Array, Array, Array]:
        """μ₀, λ, a and b after the observations, with a last axis for the dimensions."""
        count = moments.count[..., None]
        precision, offset = self.mean_precision + count, moments.mean - self.mean
        share = count / precision
        squares = jnp.maximum(moments.scatter, 0) + self.mean_precision * share * offset**2
        return (
            self.mean + share * offset,
            precision,
            self.concentration + count / 2,
            self.rate + squares / 2,
        )

    def log_marginal(self, moments: Moments) -> Array:
        _, precision, _, rate = self._posterior(moments)
        noise = log_noise_marginal(self.concentration, self.rate, moments.count[..., None], rate)
        return (noise + 0.5 * jnp.log(self.mean_precision / precision)).sum(-1)

    def log_predictive_constant(self, count: Array) -> Array:
        return self.mean.size * log_student_constant(self.concentration + count / 2)

    def log_predictive_kernel(self, moments: Moments, features: Array) -> Array:
        mean, precision, concentration, rate = (x[:, None] for x in self._posterior(moments))
        return log_student_kernel(features - mean, concentration, rate * (1 + 1 / precision)).sum(
            -1
        )

    def sample_posterior(self, key: Array, moments: Moments) -> Atoms:
        mean, precision, concentration, rate = self._posterior(moments)
        variance, noise = sample_variance_and_noise(key, concentration, rate, mean.shape)
        atoms = {"variance": variance, "loc": mean + jnp.sqrt(variance / precision) * noise}
        return {name: x.reshape(len(x), *self.mean.shape) for name, x in atoms.items()}


class DiagonalNormalComponents(NormalComponents):
    """`NormalComponents` for each column independently: the choice for many dimensions.

    The arguments are those of `NormalComponents`; `mean` and `rate` may be vectors.
    """

    data_ndim = 2

    def unit_summary(self) -> Units:
        return self._unit_columns(self.mean, self.rate)

    @property
    def site_dims(self) -> dict[str, list[str]]:
        return {"loc": ["feature"], "variance": ["feature"]}


def log_noise_marginal(concentration: Array, prior_rate: Array, count: Array, rate: Array) -> Array:
    """What an inverse-gamma variance gives a normal marginal likelihood."""
    powers = concentration * jnp.log(prior_rate / rate) - count / 2 * jnp.log(2 * math.pi * rate)
    return log_gamma_ratio(concentration, count / 2) + powers


def student(loc: Array, concentration: Array, rate: Array) -> dist.Distribution:
    return dist.StudentT(2 * concentration, loc, jnp.sqrt(rate / concentration))


def log_student_constant(concentration: Array) -> Array:
    return log_gamma_ratio(concentration, 0.5) - 0.5 * math.log(2 * math.pi)


def log_student_kernel(residual: Array, concentration: Array, rate: Array) -> Array:
    """With its constant, the log density of N(0, v) for v ~ InverseGamma(concentration, rate)."""
    return -0.5 * jnp.log(rate) - (concentration + 0.5) * jnp.log1p(residual**2 / (2 * rate))


def sample_variance_and_noise(
    key: Array, concentration: Array, rate: Array, noise_shape: tuple[int, ...]
) -> tuple[Array, Array]:
    gamma_key, normal_key = split(key)
    log_variance = jnp.log(rate) - sample_log_gamma(gamma_key, concentration, rate.shape)
    # A vague prior draws variances past any float; such atoms explain nothing either way.
    return jnp.exp(jnp.minimum(log_variance, 40.0)), normal_from_uniform(
        open_uniform(normal_key, noise_shape)
    )
