"""Linear regression components with a normal–inverse-gamma base measure."""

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
from numpyro_crm.mixture.components.family import Atoms, Site
from numpyro_crm.mixture.components.gaussian import GaussianFormulas, gaussian_formulas
from numpyro_crm.mixture.components.linear import LinearFamily
from numpyro_crm.mixture.components.triangular import (
    cholesky,
)
from numpyro_crm.mixture.data.observations import Dataset, Units
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.numerics.arrays import Real, Shape
from numpyro_crm.numerics.checks import array_module
from numpyro_crm.numerics.products import matmul


class RegressionComponents(LinearFamily):
    r"""A line or plane for each component, with the sites `coefficients` and `variance`.

    $$x \sim N(\beta_0 + \beta_{1:}^\top c,\; v), \qquad v \sim \mathrm{InverseGamma}(a, b), \qquad
      \beta \mid v \sim N(\mu_0,\; v \Lambda^{-1})$$

    The covariates $c$ go to the model and to `fit` as `covariates`, without a column of ones. The
    weights of the components do not depend on them.

    Args:
        mean: $\mu_0$, intercept first; by default a flat line at the data's mean.
        precision: $\Lambda$, as a matrix or its diagonal; by default, for centred and scaled
            covariates, the identity times the learned site `base_mean_precision`.
        concentration: $a$; by default learned, as `base_concentration`.
        rate: $b$; by default learned, as `base_rate`.
    """

    has_covariates = True
    mean_precision: Any
    """In standard units, a factor of `precision`."""

    def __init__(
        self,
        mean: Real | None = None,
        precision: Real | None = None,
        concentration: float | None = None,
        rate: float | None = None,
    ) -> None:
        self.mean = optional("mean", mean)
        is_matrix = precision is not None and np.ndim(precision) == 2
        self.precision = optional("precision", precision, -np.inf if is_matrix else 0.0)
        self.concentration = optional("concentration", concentration, 0.0)
        self.rate = optional("rate", rate, 0.0)
        check_positive_definite("precision", self.precision)

    def own_units(self, summary: Units) -> Units:
        size, xp = len(summary.covariate_scale) + 1, array_module(self)
        mean = self._given("mean", (), (size,)) + np.zeros(size)
        precision = self._precision_matrix(size)
        # The precision is that of imagined rows, whose covariates have these moments.
        centre = precision[0, 1:] / precision[0, 0]
        spread = xp.sqrt(precision.diagonal()[1:] / precision[0, 0] - centre**2)
        scale = suited_spread(self._given("concentration", ()), self._given("rate", ()))
        return Units(mean[0] + (mean[1:] * centre).sum(), scale, centre, spread)

    def _precision_matrix(self, size: int) -> Any:
        precision = self._given("precision", (), (size,), (size, size))
        return precision if precision is None or precision.ndim == 2 else precision * np.eye(size)

    def standardized(self, units: Units, summary: Units) -> Self:
        size = len(units.covariate_scale) + 1
        mean, rate = self._given("mean", (), (size,)), self._given("rate", ())
        precision = self._precision_matrix(size)
        change = self.site_maps(units)["coefficients"]
        if precision is not None:
            linear = change.matrix * change.scale / units.scale
            precision = matmul(matmul(linear.T, precision), linear)
        return self._with(
            mean=np.zeros(size) if mean is None else change.backward(mean),
            precision=np.eye(size) if precision is None else precision,
            mean_precision=DEFAULT_MEAN_PRECISION if precision is None else 1.0,
            concentration=self._or("concentration", DEFAULT_CONCENTRATION),
            rate=DEFAULT_RATE if rate is None else rate / units.scale**2,
        )

    def site_maps(self, units: Units) -> dict[str, Affine]:
        xp = array_module(units)
        identity = np.eye(len(units.covariate_scale) + 1)
        coefficients = Affine(
            scale=units.scale / xp.append(1.0, units.covariate_scale),
            shift=units.shift * identity[0],
            matrix=identity - xp.outer(identity[0], xp.append(0.0, units.covariate_shift)),
        )
        squared = Affine(units.scale**2)
        return {"coefficients": coefficients, "variance": squared, "base_rate": squared}

    def left_out(self) -> tuple[str, ...]:
        given = zip(
            self.base_arguments, (self.precision, self.concentration, self.rate), strict=True
        )
        return tuple(self.base_prefix + name for name, value in given if value is None)

    def log_blur(self, atoms: Atoms) -> Array:
        return -0.5 * self.blur / atoms["variance"]

    @property
    def site_dims(self) -> dict[str, list[str]]:
        return {"coefficients": ["coefficient"]}

    def coordinates(self, data: Dataset) -> dict[str, Any]:
        listed = list(data.covariate_names or map(str, range(data.covariate_table.width)))
        return {"covariate": listed, "coefficient": ["intercept", *listed]}

    def sample_atoms(self, site: Site) -> Atoms:
        variance = site("variance", dist.InverseGamma(self.concentration, self.rate))
        factor = cholesky(jnp.linalg.inv(self.precision))
        spread = jnp.sqrt(variance / self.mean_precision)[..., None, None] * factor
        prior = dist.MultivariateNormal(self.mean, scale_tril=spread, validate_args=False)
        return {"variance": variance, "coefficients": site("coefficients", prior)}

    def likelihood(self, atoms: Atoms, covariates: Any = None) -> dist.Distribution:
        fitted = (atoms["coefficients"] * _with_intercept(covariates)).sum(-1)
        return dist.Normal(fitted, jnp.sqrt(atoms["variance"]))

    def prior_predictive(self, covariates: Any) -> dist.Distribution:
        design = _with_intercept(covariates)
        leverage = (matmul(design, jnp.linalg.inv(self.precision)) * design).sum(
            -1
        ) / self.mean_precision
        spread = jnp.sqrt(self.rate / self.concentration * (1 + leverage))
        return dist.StudentT(2 * self.concentration, matmul(design, self.mean), spread)

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return {"variance": (), "coefficients": self.mean.shape}

    def _whole_formulas(self, base: Floats, blur: Floats) -> GaussianFormulas:
        return gaussian_formulas(base, 2.0, self.mean[:, None], self.precision, blur)

    def pack(self, atoms: Atoms) -> Floats:
        spread = np.sqrt(atoms["variance"])[..., None]
        return np.concatenate([atoms["coefficients"], spread], -1)[..., None]

    def unpack(self, atoms: Floats) -> Atoms:
        return {"variance": atoms[..., -1, 0] ** 2, "coefficients": atoms[..., :-1, 0]}


def _with_intercept(covariates: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(covariates[..., :1]), covariates], -1)
