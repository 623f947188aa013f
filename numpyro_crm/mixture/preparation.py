"""The one way from the user's data to a `Problem`: read, measure, and build the family."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from numpyro_crm._runtime.checks import array_module, is_concrete, whole_number
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.components.normal import NormalComponents
from numpyro_crm.mixture.components.poisson import PoissonComponents
from numpyro_crm.mixture.components.table import default_categories, default_components
from numpyro_crm.mixture.data.exposure import exposure_shape
from numpyro_crm.mixture.data.placement import TOGETHER, Placement, placement_of
from numpyro_crm.mixture.data.reading import Dataset, read_covariates, read_dataset, with_exposure
from numpyro_crm.mixture.data.rounding import stated_steps
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.schema import Header, Schema
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.mixture.data.units import Units, trimmed_moments
from numpyro_crm.mixture.families.family import Family
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.weights.prior import WeightPrior

USUAL_ROWS = 100
"""The number of rows to allow for where it is not known."""


class Specification(Protocol):
    """What a fit needs to know of its model."""

    prior: WeightPrior
    components: BaseComponents | None
    rounding: Any
    missing: str


class Prepared(NamedTuple):
    """A problem, and what it takes to report on it in the data's units."""

    problem: Problem
    components: BaseComponents
    """With whatever was chosen for these data."""
    data: Dataset
    """The rows that this process holds."""

    @property
    def site_maps(self) -> dict[str, Affine]:
        return self.components.site_maps(self.data.schema)


def prepare(
    model: Specification,
    x: Any,
    covariates: Any = None,
    exposure: Any = None,
    *,
    any_rows: bool = False,
) -> Prepared:
    """In float64, unless the data are traced. For `any_rows` see `BaseComponents.units`."""
    allow_missing = model.missing == "marginalize"
    placement, stated = placement_of(x), model.components

    def read(given: tuple[Any, Any, Any], m: int | None) -> tuple[Dataset, BaseComponents]:
        data = read_dataset(
            *given[:2],
            exposure=given[2],
            allow_missing=allow_missing,
            categories=default_categories if stated is None else stated.categories,
            counts=(stated or NormalComponents()).count_columns,
        )
        data.schema = data.schema._replace(size=m or data.rows.size)
        components = (stated or default_components(data.schema)).for_data(data.schema)
        components.check(data)
        components.check_fittable(data)
        return data, components

    data, components = placement.read((x, covariates, exposure), read)
    schema = data.schema._replace(summary=placement.pool(summarise(data), data.rows.size))
    if exposure is not None:
        schema = schema._replace(most_exposure=float(placement.agree(schema.most_exposure or 1)))
    data.schema = schema = schema._replace(units=components.units(schema, any_rows))
    stated_by_user = stated_steps(model.rounding, schema.x)
    steps, variance = placement.agree(components.rounding(data, stated_by_user))
    schema = schema._replace(rounding=steps, rounding_variance=variance)
    data.schema = schema = schema._replace(is_stated=stated_by_user > 0)

    family = components.family(schema)
    if allow_missing and is_concrete(data.standard):
        family = family.for_rows(data.standard)
    elif allow_missing:
        family = family.with_missing(np.ones(len(schema.x), bool))
    return Prepared(pose(model.prior, family, data.standard, placement), components, data)


def pose(
    prior: WeightPrior, family: Family, rows: Rows, placement: Placement = TOGETHER
) -> Problem:
    if prior.kind.has_remainder:
        family = family.for_remainder(rows, placement.agree)
        rows = family.annotated(rows)
    return Problem(prior, family, placement.place(rows), placement)


def summarise(data: Dataset) -> Units:
    design = data.rows.covariates
    of_covariates = () if design is None else trimmed_moments(array_module(design).sort(design, 0))
    if (exposure := data.rows.exposure) is None:
        return Units(*trimmed_moments(data.ordered), *of_covariates)
    xp = array_module(data.rows)
    rates = data.rows.x / xp.where(exposure > 0, exposure, np.nan)
    return Units(*trimmed_moments(xp.sort(rates, 0)), *of_covariates)


def prepare_to_simulate(
    model: Specification,
    m: int | None,
    covariates: Any,
    exposure: Any = None,
    width: int | None = None,
) -> Prepared:
    """Without data: rows of zeros, in the units that the components assume. Their `width` is by
    default that of the exposure or of the components' arguments.
    """
    size = (exposure_shape(exposure) or (0,))[0] if m is None else whole_number("m", m)
    design = of_covariates = None
    if covariates is not None:
        design, of_covariates, _ = read_covariates(covariates, to_fit=False)
    width = (exposure_shape(exposure)[1:] or (width,))[0]
    header = Header.of([None] * (width or 1))
    components = model.components or default_components(Schema(header, of_covariates, USUAL_ROWS))
    summary = Units(np.zeros(len(header)), np.ones(len(header)))
    if isinstance(components, PoissonComponents) and len(header) > 1:
        summary = summary._replace(shift=summary.scale)
    elif not (len(header) > 1 and components.rescales and components.data_ndim == 2):
        summary = components.without_data()
    if components.has_covariates != (design is not None):
        raise ValueError("Covariates go with RegressionComponents, and with no other components.")
    if design is not None:
        size, width = design.shape
        if m not in (None, size):
            raise ValueError(f"covariates has {size} rows, but m={m}.")
        summary = Units(0.0, 1.0, np.zeros(width), np.ones(width))
    units = summary if components.rescales else Units()
    schema = Schema(Header.of([None] * np.size(summary.scale)), of_covariates, size, summary, units)
    data = Dataset(schema, Rows(np.zeros((size, *schema.x.shape)), design))
    schema = with_exposure(data, exposure, components.count_columns, None).schema
    components = components.matched_by_name(schema)
    family = components.family(schema)
    if model.prior.kind.has_remainder:
        family = family.for_remainder(None, TOGETHER.agree)
    return Prepared(Problem(model.prior, family, data.rows), components, data)
