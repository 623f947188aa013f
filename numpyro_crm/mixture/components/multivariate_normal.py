"""Multivariate normal components with a normal–inverse-Wishart base measure."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from numpyro_crm.mixture.components.arguments import (
    DEFAULT_CONCENTRATION,
    DEFAULT_MEAN_PRECISION,
    DEFAULT_RATE,
    check_positive_definite,
    optional,
    suited_spread,
)
from numpyro_crm.mixture.components.conjugate import Floats
from numpyro_crm.mixture.components.factor_laws import InverseWishartFactor, NormalGivenFactor
from numpyro_crm.mixture.components.family import Atoms, Site
from numpyro_crm.mixture.components.gaussian import GaussianFormulas, gaussian_formulas
from numpyro_crm.mixture.components.linear import LinearFamily
from numpyro_crm.mixture.components.triangular import (
    cholesky,
    half_log_det,
    invert_factor,
    log_marginal_densities,
    squared_distances,
)
from numpyro_crm.mixture.data.observations import Observations, Units
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.numerics.arrays import Real, Shape
from numpyro_crm.numerics.checks import array_module, in_range
from numpyro_crm.numerics.products import einsum, matmul


class MultivariateNormalComponents(LinearFamily):
    r"""Normal components with full covariances, with the sites `loc` and `scale_tril`.

    $$\Sigma \sim \mathrm{InverseWishart}(\nu, S), \qquad
      \mu \mid \Sigma \sim N(\mu_0, \Sigma/\lambda)$$

    `scale_tril` is the Cholesky factor of $\Sigma$.

    Args:
        mean: $\mu_0$; by default the data's mean.
        mean_precision: $\lambda$; by default learned, as the site `base_mean_precision`.
        df: $\nu > d - 1$ in $d$ dimensions; by default learned, as `base_df`.
        scale_matrix: $S$; by default learned, as `base_scale_matrix`.
    """

    data_ndim = 2
    has_full_blur = True
    base_arguments = ("mean_precision", "df", "scale_matrix")

    def __init__(
        self,
        mean: Real | None = None,
        mean_precision: float | None = None,
        df: float | None = None,
        scale_matrix: Real | None = None,
    ) -> None:
        self.mean = optional("mean", mean)
        self.mean_precision = optional("mean_precision", mean_precision, 0.0)
        self.df = optional("df", df, 0.0)
        self.scale_matrix = optional("scale_matrix", scale_matrix)
        check_positive_definite("scale_matrix", self.scale_matrix)

    def unit_summary(self) -> Units:
        return self._unit_columns(self.mean, self.scale_matrix)

    def own_units(self, summary: Units) -> Units:
        d = len(summary.scale)
        mean, matrix = self._given("mean", (), (d,)), self._given("scale_matrix", (d, d))
        freedom = in_range("df", self._given("df", ()), d - 1) - d + 1
        return Units(mean + np.zeros(d), suited_spread(freedom, matrix.diagonal()))

    def standardized(self, units: Units, summary: Units) -> Self:
        d = len(units.scale)
        mean, matrix = self._given("mean", (), (d,)), self._given("scale_matrix", (d, d))
        default = 2 * DEFAULT_RATE * np.eye(d)
        return self._with(
            mean=np.zeros(d) if mean is None else units.to_standard(mean),
            blur=np.zeros((d, d)),
            mean_precision=self._or("mean_precision", DEFAULT_MEAN_PRECISION),
            df=in_range("df", self._or("df", d - 1 + 2 * DEFAULT_CONCENTRATION), d - 1),
            scale_matrix=default if matrix is None else matrix / units.scale / units.scale[:, None],
        )

    def site_maps(self, units: Units) -> dict[str, Affine]:
        logs, d = array_module(units).log(units.scale), len(units.scale)
        column = units.scale[:, None]
        return {
            "loc": Affine(units.scale, units.shift),
            "scale_tril": Affine(column, log_det=(logs * np.arange(1, d + 1)).sum()),
            "base_scale_matrix": Affine(column * units.scale, log_det=(d + 1) * logs.sum()),
        }

    def shape_range(self) -> tuple[float, float]:
        return float(len(self.mean)), len(self.mean) + 2.0

    def log_blur(self, atoms: Atoms) -> Array:
        inverse = invert_factor(atoms["scale_tril"])
        return -0.5 * (matmul(inverse, self.blur) * inverse).sum((1, 2))

    @property
    def site_dims(self) -> dict[str, list[str]]:
        square = ["feature", "factor"]
        return {"loc": ["feature"], "scale_tril": square, "base_scale_matrix": square}

    def sample_atoms(self, site: Site) -> Atoms:
        prior_factor = cholesky(self.scale_matrix)
        factor = site("scale_tril", InverseWishartFactor(self.df, scale_tril=prior_factor))
        prior = NormalGivenFactor(self.mean, factor, self.mean_precision)
        return {"scale_tril": factor, "loc": site("loc", prior)}

    def likelihood(self, atoms: Atoms, covariates: Any = None) -> dist.Distribution:
        loc, factor = atoms["loc"], atoms["scale_tril"]
        return dist.MultivariateNormal(loc, scale_tril=factor, validate_args=False)

    def log_density(self, atoms: Atoms, data: Observations) -> Array:
        factor = atoms["scale_tril"]
        constant = half_log_det(factor) + len(self.mean) / 2 * math.log(2 * math.pi)
        distances = squared_distances(invert_factor(factor), atoms["loc"], data.x)
        return -0.5 * distances - constant[:, None]

    def log_partial(self, atoms: Atoms, data: Observations) -> tuple[Array, Any]:
        inverse, present = invert_factor(atoms["scale_tril"]), 1.0 - jnp.isnan(data.x)
        losses = -0.5 * matmul(inverse.mT, inverse) * self.blur
        blur = einsum("kij,mij->km", losses, present[:, None] * present[..., None])
        return log_marginal_densities(atoms["scale_tril"], atoms["loc"], data.x), blur

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return {"scale_tril": self.scale_matrix.shape, "loc": self.mean.shape}

    def _whole_formulas(self, base: Floats, blur: Floats) -> GaussianFormulas:
        return gaussian_formulas(base, 1.0, self.mean[None], np.ones((1, 1)), blur)

    def pack(self, atoms: Atoms) -> Floats:
        return np.concatenate([atoms["loc"][..., None, :], atoms["scale_tril"]], -2)

    def unpack(self, atoms: Floats) -> Atoms:
        return {"scale_tril": atoms[..., 1:, :], "loc": atoms[..., 0, :]}
