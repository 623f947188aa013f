"""Normal components: in one dimension, with independent columns, or with full covariances."""

from typing import Any

import numpy as np

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.checks import array_module, in_range
from numpyro_crm.mixture.components.base import Axes, optional
from numpyro_crm.mixture.components.scaled import (
    DEFAULT_CONCENTRATION,
    DEFAULT_MEAN_PRECISION,
    DEFAULT_RATE,
    ScaledComponents,
    check_positive_definite,
    suited_scale,
)
from numpyro_crm.mixture.data.schema import Schema
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.base_measure import BaseMeasure
from numpyro_crm.mixture.families.linear import MultivariateNormalFamily
from numpyro_crm.mixture.families.normal import NormalFamily


class NormalComponents(ScaledComponents):
    r"""Normal components, with the sites `loc` and `variance`.

    $$v \sim \mathrm{InverseGamma}(a, b), \qquad \mu \mid v \sim N(\mu_0, v/\lambda)$$

    Args:
        mean: $\mu_0$; by default the data's mean.
        mean_precision: $\lambda$; by default learned, as the site `base_mean_precision`.
        concentration: $a$; by default learned, as `base_concentration`.
        rate: $b$; by default learned, as `base_rate`.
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
        self._keep_names(mean=mean, rate=rate)

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self.mean, self.mean_precision, self.concentration, self.rate

    def prior_units(self, schema: Schema) -> Units:
        shape = schema.x.shape
        mean, rate = self._given("mean", (), shape), self._given("rate", (), shape)
        scale = suited_scale(self._given("concentration", ()), rate)
        return Units(mean + np.zeros(shape), scale + np.zeros(shape))

    def family(self, schema: Schema) -> NormalFamily:
        units, shape = schema.units, np.shape(schema.units.scale)
        given = self._given("mean", (), shape)
        base = BaseMeasure(
            self._entry("mean_precision", DEFAULT_MEAN_PRECISION),
            self._entry("concentration", DEFAULT_CONCENTRATION),
            self._scale_entry("rate", np.full(shape, DEFAULT_RATE), units.scale**2),
        )
        mean = np.zeros(shape) if given is None else units.linear.to_standard(given)
        return NormalFamily(base, mean=mean, rounding_variance=schema.rounding_variance)

    def site_maps(self, schema: Schema) -> dict[str, Affine]:
        units, squared = schema.units, Affine(schema.units.scale**2)
        return {"loc": Affine(units.scale, units.shift), "variance": squared, "base_rate": squared}


class DiagonalNormalComponents(NormalComponents):
    """`NormalComponents` for each column independently: the choice for many dimensions.

    The arguments are those of `NormalComponents`; `mean` and `rate` may be vectors.
    """

    data_ndim = 2

    def without_data(self) -> Units:
        return self._unit_columns(self.mean, self.rate)

    def site_axes(self, schema: Schema) -> Axes:
        return {site: {"feature": schema.x.labels} for site in ("loc", "variance", "base_rate")}


class MultivariateNormalComponents(ScaledComponents):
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
    has_full_covariance = True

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
        self._keep_names(mean=mean, scale_matrix=scale_matrix)

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self.mean, self.mean_precision, self.df, self.scale_matrix

    def without_data(self) -> Units:
        return self._unit_columns(self.mean, self.scale_matrix)

    def prior_units(self, schema: Schema) -> Units:
        d = len(schema.x)
        mean, matrix = self._given("mean", (), (d,)), self._given("scale_matrix", (d, d))
        freedom = in_range("df", self._given("df", ()), d - 1) - d + 1
        return Units(mean + np.zeros(d), suited_scale(freedom, matrix.diagonal()))

    def family(self, schema: Schema) -> MultivariateNormalFamily:
        units, d = schema.units, len(schema.x)
        given, variances = self._given("mean", (), (d,)), units.scale * units.scale[:, None]
        base = BaseMeasure(
            self._entry("mean_precision", DEFAULT_MEAN_PRECISION),
            self._entry("df", d - 1 + 2 * DEFAULT_CONCENTRATION),
            self._scale_entry("scale_matrix", 2 * DEFAULT_RATE * np.eye(d), variances),
            shape_range=(float(d), d + 2.0),
        )
        in_range("df", base.shape, d - 1)
        mean = np.zeros(d) if given is None else units.linear.to_standard(given)
        rounding_variance = schema.rounding_variance + np.zeros((d, d))
        return MultivariateNormalFamily(base, mean=mean, rounding_variance=rounding_variance)

    def site_maps(self, schema: Schema) -> dict[str, Affine]:
        units, d = schema.units, len(schema.x)
        logs, column = array_module(units).log(units.scale), units.scale[:, None]
        return {
            "loc": Affine(units.scale, units.shift),
            "scale_tril": Affine(column, log_det=(logs * np.arange(1, d + 1)).sum()),
            "base_scale_matrix": Affine(column * units.scale, log_det=(d + 1) * logs.sum()),
        }

    def site_axes(self, schema: Schema) -> Axes:
        square = dict.fromkeys(["feature", "factor"], schema.x.labels)
        return {
            "loc": {"feature": schema.x.labels},
            "scale_tril": square,
            "base_scale_matrix": square,
        }
