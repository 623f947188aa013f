"""Linear regression components."""

from typing import Any

import numpy as np

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.checks import array_module
from numpyro_crm._runtime.products import matmul
from numpyro_crm.mixture.components.base import Axes, Feature, optional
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
from numpyro_crm.mixture.families.linear import RegressionFamily


class RegressionComponents(ScaledComponents):
    r"""A line or plane for each component, with the sites `coefficients` and `variance`.

    $$x \sim N(\beta_0 + \beta_{1:}^\top c,\; v), \qquad v \sim \mathrm{InverseGamma}(a, b), \qquad
      \beta \mid v \sim N(\mu_0,\; v \Lambda^{-1})$$

    The covariates $c$ go to the model and to `fit` as `covariates`, without a column of ones. One
    whose type is a category becomes an indicator of each level but the first. To use the plain
    model on new covariates, give them that same type, with the same levels in the same order. The
    weights of the components do not depend on the covariates.

    Args:
        mean: $\mu_0$, intercept first; by default a flat line at the data's mean.
        precision: $\Lambda$, as a matrix or its diagonal; by default the mean of $zz^\top$
            over the rows $z = (1, c)$, times the learned site `base_mean_precision`. That is
            Zellner's g-prior, which is the same however the covariates are linearly recoded.
        concentration: $a$; by default learned, as `base_concentration`.
        rate: $b$; by default learned, as `base_rate`.
    """

    has_covariates = True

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
        self._keep_names(mean=mean, precision=precision)

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self.mean, self.precision, self.concentration, self.rate

    @property
    def scales_to_data(self) -> bool:
        return super().scales_to_data or self.precision is None

    def prior_units(self, schema: Schema) -> Units:
        size, xp = len(schema.summary.covariate_scale) + 1, array_module(self)
        mean = self._given("mean", (), (size,)) + np.zeros(size)
        precision = self._precision_matrix(size)
        # The precision is that of prior pseudo-observations, whose covariates have these moments.
        centre = precision[0, 1:] / precision[0, 0]
        covariate_scale = xp.sqrt(precision.diagonal()[1:] / precision[0, 0] - centre**2)
        scale = suited_scale(self._given("concentration", ()), self._given("rate", ()))
        return Units(mean[0] + (mean[1:] * centre).sum(), scale, centre, covariate_scale)

    def _precision_matrix(self, size: int) -> Any:
        precision = self._given("precision", (), (size,), (size, size))
        return precision if precision is None or precision.ndim == 2 else precision * np.eye(size)

    def family(self, schema: Schema) -> RegressionFamily:
        units, size = schema.units, len(schema.units.covariate_scale) + 1
        mean, precision = self._given("mean", (), (size,)), self._precision_matrix(size)
        change = self.site_maps(schema)["coefficients"]
        linear = change.matrix * change.scale / units.scale
        base = BaseMeasure(
            ("base_mean_precision", DEFAULT_MEAN_PRECISION) if precision is None else (None, 1.0),
            self._entry("concentration", DEFAULT_CONCENTRATION),
            self._scale_entry("rate", DEFAULT_RATE, units.scale**2),
        )
        return RegressionFamily(
            base,
            mean=np.zeros(size) if mean is None else change.backward(mean),
            precision=np.eye(size)
            if precision is None
            else matmul(matmul(linear.T, precision), linear),
            rounding_variance=schema.rounding_variance,
        )

    def site_maps(self, schema: Schema) -> dict[str, Affine]:
        units, xp = schema.units, array_module(schema.units)
        size, first = len(units.covariate_scale), np.eye(len(units.covariate_scale) + 1)[0]
        whitening = np.eye(size) if units.whitening is None else units.whitening
        slopes = whitening / units.covariate_scale[:, None]
        shear = slopes / slopes.diagonal()
        others = xp.vstack([-matmul(units.covariate_shift, shear), shear])
        coefficients = Affine(
            scale=units.scale * xp.append(1.0, slopes.diagonal()),
            shift=units.shift * first,
            matrix=xp.column_stack([first, others]),
        )
        squared = Affine(units.scale**2)
        return {"coefficients": coefficients, "variance": squared, "base_rate": squared}

    def features(self, schema: Schema) -> list[Feature]:
        names = self._entry_names(schema)
        return [Feature(name, "coefficients", (j,)) for j, name in enumerate(names)]

    def site_axes(self, schema: Schema) -> Axes:
        return {"coefficients": {"coefficient": self._entry_names(schema)}}

    def _entry_names(self, schema: Schema) -> list[Any]:
        design = schema.covariates.design() if schema.covariates else ()
        return ["intercept", *(name for *_, name in design)]
