"""The one way from the user's data to a `Problem`: read, measure, and build the family."""

import copy
from typing import Any, NamedTuple, Protocol

import numpy as np

from numpyro_crm._runtime.checks import array_module, is_concrete, whole_number
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.components.normal import NormalComponents
from numpyro_crm.mixture.components.poisson import PoissonComponents
from numpyro_crm.mixture.components.table import choices_of, default_categories, default_components
from numpyro_crm.mixture.data.exposure import exposure_shape
from numpyro_crm.mixture.data.groups import count_labels
from numpyro_crm.mixture.data.piles import warn_of_row_numbers
from numpyro_crm.mixture.data.placement import TOGETHER, Placement, placement_of
from numpyro_crm.mixture.data.reading import (
    Dataset,
    read_covariates,
    read_dataset,
    with_exposure,
    with_groups,
)
from numpyro_crm.mixture.data.rounding import stated_steps
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.schema import Header, Schema
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.mixture.data.transform import (
    logged_columns,
    on_fitted_scale,
    refuse_nonpositive,
    steps_on_fitted_scale,
    with_coarse_intervals,
)
from numpyro_crm.mixture.data.units import (
    Units,
    covariate_units,
    relative_resolution,
    trimmed_moments,
)
from numpyro_crm.mixture.families.family import Family
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.weights.prior import WeightPrior, checked_concentration

USUAL_ROWS = 100
"""The number of rows to allow for where it is not known."""


class Specification(Protocol):
    """What a fit needs to know of its model."""

    prior: WeightPrior
    components: BaseComponents | None
    rounding: Any
    missing: str
    transform: Any
    group_concentration: Any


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
    model: Specification, x: Any, covariates: Any = None, exposure: Any = None, groups: Any = None
) -> Prepared:
    return prepare_choices(model, x, covariates, exposure, groups)[0]


def prepare_choices(
    model: Specification,
    x: Any,
    covariates: Any = None,
    exposure: Any = None,
    groups: Any = None,
    *,
    any_rows: bool = False,
    as_intervals: bool = False,
) -> list[Prepared]:
    """One for each of the components that the model leaves open. They share their standard rows.

    It is in float64, unless the data are traced. For `any_rows` see `BaseComponents.units`, and
    for `as_intervals` see `with_coarse_intervals`.
    """
    allow_missing = model.missing == "marginalize"
    placement, stated = placement_of(x), model.components

    def read(given: tuple[Any, Any, Any], m: int | None) -> tuple[Dataset, list[BaseComponents]]:
        data = read_dataset(
            *given[:2],
            exposure=given[2],
            allow_missing=allow_missing,
            categories=default_categories if stated is None else stated.categories,
            counts=(stated or NormalComponents()).count_columns,
        )
        data.schema = data.schema._replace(size=m or data.rows.size)
        if data.rows.bounds and data.rows.x.ndim > 1:
            most = data.rows.is_censored.sum(1).max() if is_concrete(data.rows) else 2
            data.schema = data.schema._replace(most_censored=2 if m else int(most))
        choices = choices_of(stated, data.schema)
        for each in choices:
            each.check(data)
        refuse_nonpositive(data, logged_by(model, choices[0], data.schema.x))
        choices[0].check_fittable(data)
        if choices[0].rescales and len(data.schema.x) > 1 and is_concrete(data.rows):
            warn_of_row_numbers(data, choices[0].count_columns(data.schema.x))
        return data, choices

    if groups is not None and placement != TOGETHER:
        raise ValueError("Sharded rows cannot have groups. Fit a NumPy array.")
    data, choices = placement.read((x, covariates, exposure), read)
    data = with_groups(data, groups)
    prior = prior_for(model, data.schema)
    steps = stated_steps(model.rounding, data.schema.x)
    is_log = logged_by(model, choices[0], data.schema.x)
    schema = _measured(on_fitted_scale(data, is_log), choices[0], placement, any_rows)
    data.schema = schema._replace(is_stated=steps > 0, units=schema.units._replace(is_log=is_log))
    found: list[Prepared] = []
    rows, as_intervals = data.standard, as_intervals and placement == TOGETHER
    for components in choices:
        own = copy.copy(data)
        rounding = placement.agree(_rounding(components, data, steps, as_intervals))
        own.schema = data.schema._replace(rounding=rounding[0], rounding_variance=rounding[1])
        rows = with_coarse_intervals(own) if as_intervals else rows
        family = components.family(own.schema).with_bounds(rows.bounds is not None)
        if allow_missing and is_concrete(rows):
            family = family.for_rows(rows)
        elif allow_missing:
            family = family.with_missing(np.ones(len(data.schema.x), bool))
        if found:
            problem = Problem(prior, family, found[0].problem.data, placement)
        else:
            problem = pose(prior, family, rows, placement)
        found.append(Prepared(problem, components, own))
    return found


def prior_for(model: Specification, schema: Schema) -> WeightPrior:
    if schema.groups is None:
        return model.prior
    concentration = checked_concentration(model.group_concentration)
    return model.prior.with_groups(len(schema.groups), concentration)


def logged_by(model: Specification, components: BaseComponents, header: Header) -> Any:
    """`Units.is_log`."""
    if model.transform is not None and not components.rescales:
        raise ValueError(
            f"transform is for measurements under normal or regression components, and "
            f"{components.name} has none here."
        )
    return logged_columns(model.transform, header, components.count_columns(header))


def _rounding(
    components: BaseComponents, data: Dataset, stated: np.ndarray, as_intervals: bool
) -> tuple[Any, Any]:
    """The steps are those of the data as recorded, and the variance is on the fitted scale."""
    steps, variance = components.rounding(data, stated)
    if (is_log := data.schema.units.is_log) is None:
        return steps, variance
    fitted = steps_on_fitted_scale(data, steps, as_intervals)
    return steps, components.rounding(on_fitted_scale(data, is_log), fitted)[1]


def _measured(
    data: Dataset, components: BaseComponents, placement: Placement, any_rows: bool
) -> Schema:
    """With the summary of every process's rows, and the units that follow from it."""
    summary, most = placement.pool(summarise(data), data.rows.size), data.schema.most_exposure
    if (design := data.rows.covariates) is not None:
        resolution = placement.agree(relative_resolution(design))
        summary = Units(
            *summary[:2], *covariate_units(*placement.covariance_root(design), resolution)
        )
    most = None if most is None else float(placement.agree(most or 1))
    schema = data.schema._replace(summary=summary, most_exposure=most)
    return schema._replace(units=components.units(schema, any_rows))


def pose(
    prior: WeightPrior, family: Family, rows: Rows, placement: Placement = TOGETHER
) -> Problem:
    if prior.kind.has_remainder:
        family = family.for_remainder(rows, placement.agree)
        rows = family.annotated(rows)
    return Problem(prior, family, placement.place(rows), placement)


def summarise(data: Dataset) -> Units:
    if (exposure := data.rows.exposure) is None:
        return Units(*trimmed_moments(data.ordered))
    xp = array_module(data.rows)
    rates = data.rows.x / xp.where(exposure > 0, exposure, np.nan)
    return Units(*trimmed_moments(xp.sort(rates, 0)))


def prepare_to_simulate(
    model: Specification,
    m: int | None,
    covariates: Any,
    exposure: Any = None,
    width: int | None = None,
    groups: Any = None,
) -> Prepared:
    """Without data: rows of zeros, in the units that the components assume. Their `width` is by
    default that of the exposure or of the components' arguments.
    """
    size = (exposure_shape(exposure) or (0,))[0] if m is None else whole_number("m", m)
    size = size or (groups is not None and count_labels(groups)) or 0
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
    header = Header.of([None] * np.size(summary.scale))
    units = summary if components.rescales else Units()
    units = units._replace(is_log=logged_by(model, components, header))
    schema = Schema(header, of_covariates, size, summary, units)
    data = Dataset(schema, Rows(np.zeros((size, *schema.x.shape)), design))
    data = with_exposure(data, exposure, components.count_columns, None)
    data = with_groups(data, groups, keep_unused=True)
    schema = data.schema
    components = components.matched_by_name(schema)
    family = components.family(schema)
    if model.prior.kind.has_remainder:
        family = family.for_remainder(None, TOGETHER.agree)
    return Prepared(Problem(prior_for(model, schema), family, data.rows), components, data)
