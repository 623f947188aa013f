"""Poisson components."""

import copy

import jax.numpy as jnp
import numpy as np

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.checks import is_concrete, warn
from numpyro_crm.mixture.components.base import Axes, BaseComponents, Feature, by_column, optional
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.schema import Header, Schema
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.base_measure import GammaBaseMeasure
from numpyro_crm.mixture.families.poisson import PoissonFamily

_MOST_IN_ALL = 1e13


class PoissonComponents(BaseComponents):
    r"""Poisson components for one column of counts or several, with the site `rate`.

    $$x_j \sim \mathrm{Poisson}(e_j \lambda_j), \qquad \lambda_j \sim \mathrm{Gamma}(a, b_j)$$

    The columns are independent within a component. The exposure $e$ goes to the model and to `fit`
    as `exposure`, and is otherwise 1. A matrix of exposures is in the order of the counts,
    unless it has their names. One that is negative or missing, or 0 beside a count, is an error.

    Args:
        concentration: $a$; by default learned, as the site `base_concentration`.
        rate: $b$, as one number or one for each column; by default learned, as `base_rate`.
    """

    data_ndim = None
    _site_prefix = "base_"

    def __init__(self, concentration: float | None = None, rate: Real | None = None) -> None:
        self.concentration = optional("concentration", concentration, 0.0)
        self.rate = optional("rate", rate, 0.0)
        self._keep_names(rate=rate)

    def in_table(self) -> "PoissonComponents":
        """With other names for the base measure's sites than the measurements have."""
        other = copy.copy(self)
        other._site_prefix = "base_count_"
        return other

    def count_columns(self, header: Header) -> list[int]:
        return list(range(len(header)))

    def features(self, schema: Schema) -> list[Feature]:
        return by_column(schema.x, "rate")

    def site_axes(self, schema: Schema) -> Axes:
        sites = ("rate", f"{self._site_prefix}rate") * len(schema.x.shape)
        return {site: {"count": schema.x.labels} for site in sites}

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
        return Units(*[np.ones(np.shape(self.rate))] * 2)

    def family(self, schema: Schema) -> PoissonFamily:
        (mean, scale, *_), columns, prefix = schema.summary, schema.x.shape, self._site_prefix
        given, rate = self._given("concentration", ()), self._given("rate", (), columns)
        shape = (f"{prefix}concentration", 1.0) if given is None else (None, given)
        for j in (
            np.flatnonzero(~(np.ravel(mean) > 0)) if rate is None and is_concrete(mean) else ()
        ):
            raise ValueError(
                f"Every count is 0 in column {schema.x[j].label!r}, so the prior cannot be scaled "
                "to them: give rate."
            )
        entry = (
            (f"{prefix}rate", shape[1] / mean) if rate is None else (None, rate + np.zeros(columns))
        )
        family = PoissonFamily(GammaBaseMeasure(shape=shape, scale=entry, shape_range=(0.1, 1.0)))
        if is_concrete(family, schema.summary):
            # A learned prior has a long tail.
            reach = (shape[1] + 30) / entry[1] * (1000 if family.base_shapes else 1)
            most = np.max(np.fmax(reach, mean + 30 * scale)) * (schema.most_exposure or 1)
            family.may_overflow = bool(most > np.iinfo(jnp.result_type(int)).max)
        return family
