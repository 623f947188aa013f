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
from numpyro_crm.mixture.components.base_measure import (
    SCALE,
)
from numpyro_crm.mixture.components.conjugate import BLOCK, ConjugateFamily, Floats, Formulas
from numpyro_crm.mixture.components.family import Atoms, Site
from numpyro_crm.mixture.components.normal_formulas import NormalFormulas
from numpyro_crm.mixture.components.normal_gaps import GappedNormalFormulas
from numpyro_crm.mixture.components.normal_mixture import log_normal_mixture
from numpyro_crm.mixture.data.moments import Moments
from numpyro_crm.mixture.data.observations import Observations, Units
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.numerics.arrays import Real, Shape
from numpyro_crm.numerics.products import matmul


class NormalComponents(ConjugateFamily):
    r"""Normal components, with the sites `loc` and `variance`.

    $$v \sim \mathrm{InverseGamma}(a, b), \qquad \mu \mid v \sim N(\mu_0, v/\lambda)$$

    Args:
        mean: $\mu_0$; by default the data's mean.
        mean_precision: $\lambda$; by default learned, as the site `base_mean_precision`.
        concentration: $a$; by default learned, as `base_concentration`.
        rate: $b$; by default learned, as `base_rate`.
    """

    second_moments = "diagonal"
    takes_gaps = True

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
        squared = Affine(units.scale**2)
        return {"loc": Affine(units.scale, units.shift), "variance": squared, "base_rate": squared}

    def log_blur(self, atoms: Atoms) -> Array:
        return -0.5 * (self.blur / atoms["variance"]).reshape(len(atoms["variance"]), -1).sum(1)

    def sample_atoms(self, site: Site) -> Atoms:
        ndim = self.mean.ndim
        variance = site("variance", dist.InverseGamma(self.concentration, self.rate).to_event(ndim))
        spread = jnp.sqrt(variance / self.mean_precision)
        loc = site("loc", dist.Normal(self.mean, spread).to_event(ndim))
        return {"variance": variance, "loc": loc}

    def likelihood(self, atoms: Atoms, covariates: Any = None) -> dist.Distribution:
        return dist.Normal(atoms["loc"], jnp.sqrt(atoms["variance"])).to_event(self.mean.ndim)

    def log_mixture(self, log_weights: Array, atoms: Atoms, data: Observations) -> Array:
        if data.bounds is not None or data.x.ndim > 1 or self.has_gaps:
            return super().log_mixture(log_weights, atoms, data)
        log_weights = log_weights + self.log_blur(atoms)
        return log_normal_mixture(log_weights, atoms["loc"], atoms["variance"], data.x)

    def prior_predictive(self, covariates: Any) -> dist.Distribution:
        variance = self.rate / self.concentration * (1 + 1 / self.mean_precision)
        return dist.StudentT(2 * self.concentration, self.mean, jnp.sqrt(variance))

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return {"variance": self.mean.shape, "loc": self.mean.shape}

    def _formulas(self, base: Floats, blur: Floats) -> Formulas:
        mean, blur = (
            np.array(np.broadcast_to(x, self.mean.size), float) for x in (self.mean, blur)
        )
        whole = NormalFormulas(base, mean, blur)
        if not self.has_gaps:
            return whole
        one = NormalFormulas(np.zeros(SCALE + 1), np.zeros(1), np.zeros(1))
        return GappedNormalFormulas(base, whole, one, np.zeros(BLOCK))

    def statistics(self, moments: Moments) -> Floats:
        size, centre, first, second = moments
        total = first + size[:, None] * centre
        squares = second + centre * (first + total)
        return np.stack([np.broadcast_to(size[:, None], total.shape), total, squares], 1)

    def pack(self, atoms: Atoms) -> Floats:
        pair = atoms["loc"], atoms["variance"]
        return np.stack([x if self.mean.ndim else x[..., None] for x in pair], -2)

    def unpack(self, atoms: Floats) -> Atoms:
        atoms = atoms if self.mean.ndim else atoms[..., 0]
        loc, variance = np.moveaxis(atoms, -1 - self.mean.ndim, 0)
        return {"variance": variance, "loc": loc}


class DiagonalNormalComponents(NormalComponents):
    """`NormalComponents` for each column independently: the choice for many dimensions.

    The arguments are those of `NormalComponents`; `mean` and `rate` may be vectors.
    """

    data_ndim = 2

    def unit_summary(self) -> Units:
        return self._unit_columns(self.mean, self.rate)

    def log_partial(self, atoms: Atoms, data: Observations) -> tuple[Array, Any]:
        present = ~jnp.isnan(data.x).T
        blur = -0.5 * matmul(self.blur / atoms["variance"], present.astype(float))
        return super().log_partial(atoms, data)[0], blur

    @property
    def site_dims(self) -> dict[str, list[str]]:
        return {"loc": ["feature"], "variance": ["feature"], "base_rate": ["feature"]}
