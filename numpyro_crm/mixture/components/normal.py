"""Normal components with a normal–inverse-gamma base measure, in one dimension or in many."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from numpyro_crm.mixture.components.arguments import (
    DEFAULT_CONCENTRATION,
    DEFAULT_MEAN_PRECISION,
    DEFAULT_RATE,
    optional,
    suited_spread,
)
from numpyro_crm.mixture.components.conjugate import ConjugateFamily, Moments
from numpyro_crm.mixture.components.family import Atoms, Site
from numpyro_crm.mixture.components.noise import (
    log_noise_marginal,
    log_student_constant,
    log_student_kernel,
    sample_variance_and_noise,
    student,
)
from numpyro_crm.mixture.components.normal_mixture import log_normal_mixture
from numpyro_crm.mixture.data.observations import Observations, Units
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.numerics.arrays import Real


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

    def own_units(self, summary: Units) -> Units:
        shape = np.shape(summary.scale)
        mean, rate = self._given("mean", (), shape), self._given("rate", (), shape)
        spread = suited_spread(self._given("concentration", ()), rate)
        return Units(mean + np.zeros(shape), spread + np.zeros(shape))

    def standardized(self, units: Units, summary: Units) -> Self:
        shape = np.shape(units.scale)
        mean, rate = self._given("mean", (), shape), self._given("rate", (), shape)
        return self._with(
            mean=np.zeros(shape) if mean is None else units.to_standard(mean),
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
        loc = site("loc", dist.Normal(self.mean, spread).to_event(ndim))
        return {"variance": variance, "loc": loc}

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
        mean = self.mean + share * offset
        return mean, precision, self.concentration + count / 2, self.rate + squares / 2

    def log_marginal(self, moments: Moments) -> Array:
        _, precision, _, rate = self._posterior(moments)
        noise = log_noise_marginal(self.concentration, self.rate, moments.count[..., None], rate)
        return (noise + 0.5 * jnp.log(self.mean_precision / precision)).sum(-1)

    def log_predictive_constant(self, count: Array) -> Array:
        return self.mean.size * log_student_constant(self.concentration + count / 2)

    def log_predictive_kernel(self, moments: Moments, features: Array) -> Array:
        mean, precision, concentration, rate = (x[:, None] for x in self._posterior(moments))
        inflated = rate * (1 + 1 / precision)
        return log_student_kernel(features - mean, concentration, inflated).sum(-1)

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
