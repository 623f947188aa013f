"""Poisson components."""

import jax.numpy as jnp
import numpy as np

from numpyro_crm._runtime.checks import is_concrete, require, warn
from numpyro_crm.mixture.components.base import BaseComponents, optional
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.schema import Schema
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.base_measure import GammaBaseMeasure
from numpyro_crm.mixture.families.poisson import PoissonFamily

_MOST_IN_ALL = 1e13


class PoissonComponents(BaseComponents):
    r"""Poisson components for counts, with the site `rate`.

    $$\lambda \sim \mathrm{Gamma}(a, b)$$

    Args:
        concentration: $a$; by default learned, as the site `base_concentration`.
        rate: $b$; by default learned, as `base_rate`.
    """

    def __init__(self, concentration: float | None = None, rate: float | None = None) -> None:
        self.concentration = optional("concentration", concentration, 0.0)
        self.rate = optional("rate", rate, 0.0)

    def check(self, data: Dataset) -> None:
        super().check(data)
        x, bounds = data.rows.x, data.rows.bounds
        if bounds is not None:
            raise ValueError("PoissonComponents takes no censored data.")
        if is_concrete(x):
            data.refuse(x < 0, "a negative count")
            data.refuse(x % 1 > 0, "a fractional count")

    def check_fittable(self, data: Dataset) -> None:
        """A cluster's log likelihood is a difference of terms as large as its total count."""
        if not is_concrete(data.rows):
            return
        for label, total in zip(data.schema.x.labels, np.nansum(data.rows.matrix, 0), strict=True):
            found = (
                f"The counts in column {label!r} of x add up to {total:.2g}, past the limit of "
                f"{_MOST_IN_ALL:.0e} up to which float64 keeps the digits of their likelihood. Fit "
                "their square roots with NormalComponents."
            )
            if total > 100 * _MOST_IN_ALL:
                raise ValueError(found)
            if total > _MOST_IN_ALL:
                warn(found)

    def without_data(self) -> Units:
        return Units(shift=1.0)

    def family(self, schema: Schema) -> PoissonFamily:
        (mean, scale, *_), shape = schema.summary, self._entry("concentration", 1.0)
        if self.rate is None:
            rule = "Every count is 0, so the prior cannot be scaled to them: give rate"
            require(lambda mean: mean > 0, rule, mean=mean)
        rate = self._entry("rate", shape[1] / mean if self.rate is None else None)
        family = PoissonFamily(GammaBaseMeasure(shape=shape, scale=rate, shape_range=(0.1, 1.0)))
        if is_concrete(family, schema.summary):
            # A learned prior has a long tail.
            reach = (shape[1] + 30) / rate[1] * (1000 if family.base_shapes else 1)
            family.vast = bool(max(reach, mean + 30 * scale) > np.iinfo(jnp.result_type(int)).max)
        return family
