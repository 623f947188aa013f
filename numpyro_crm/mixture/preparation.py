"""The one way from the user's data to a `Problem`: read, measure, and build the family."""

import copy
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from numpyro_crm._runtime.checks import array_module, is_concrete, whole_number
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.components.normal import NormalComponents
from numpyro_crm.mixture.components.poisson import PoissonComponents
from numpyro_crm.mixture.components.table import TableComponents, choices_of, default_components
from numpyro_crm.mixture.data.exposure import exposure_shape
from numpyro_crm.mixture.data.groups import count_labels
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
    further_steps_of_logs,
    has_coarse_values,
    logged_columns,
    on_fitted_scale,
    refuse_nonpositive,
    steps_on_fitted_scale,
    with_coarse_intervals,
    with_zeros_as_intervals,
)
from numpyro_crm.mixture.data.units import (
    Units,
    covariate_units,
    relative_resolution,
    trimmed_moments,
)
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
    labels: str
    centered: bool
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

    def without_empty_rows(self) -> "Prepared":
        """A row with no value says nothing, so a fit is the same without it."""
        if self.problem.sharded or (has_value := self.data.rows.has_value).all():
            return self
        problem = copy.copy(self.problem)
        problem.data = problem.data.take(np.flatnonzero(has_value))
        if not np.isnan(problem.data.x).any():
            problem.family = problem.family.with_missing(np.zeros(len(self.data.schema.x), bool))
        return self._replace(problem=problem)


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
) -> list[Prepared]:
    """One for each of the components that the model leaves open.

    It is in float64, unless the data are traced. For `any_rows` see `BaseComponents.units`.
    """
    placement = placement_of(x)
    if groups is not None and placement != TOGETHER:
        raise ValueError("Sharded rows cannot have groups. Fit a NumPy array.")
    with placement.failing_together():
        data = _read(model, *placement.own_rows((x, covariates, exposure)), placement == TOGETHER)
        placement.check(data)
        data.schema = _sized(data, None if placement == TOGETHER else len(jax.tree.leaves(x)[0]))
        if model.transform is not None and placement == TOGETHER:
            header = data.schema.x
            is_log = logged_by(model, choices_of(model.components, data.schema)[0], header)
            data = with_zeros_as_intervals(data, is_log, stated_steps(model.rounding, header))
        choices = _checked_choices(model, data)
    data = with_groups(data, groups)
    data.schema = _measured(model, data, choices[0], placement, any_rows)
    rounded = (_with_rounding(model, data, components, placement) for components in choices)
    return [pose(model, *pair, placement) for pair in zip(choices, rounded, strict=True)]


def _read(model: Specification, x: Any, covariates: Any, exposure: Any, is_whole: bool) -> Dataset:
    kinds = model.components or (TableComponents() if covariates is None else NormalComponents())
    allow_missing = model.missing == "marginalize"
    data = read_dataset(
        x, covariates, exposure, kinds, allow_missing=allow_missing, is_whole=is_whole
    )
    if isinstance(kinds, TableComponents):
        # What it fits as a measurement was named as one.
        data.declared = ()
    return data


def _sized(data: Dataset, all_rows: int | None) -> Schema:
    """`all_rows` counts those of other processes too, if there may be any."""
    rows = data.rows
    size = int(rows.has_value.sum()) if is_concrete(rows) else rows.size
    return data.schema._replace(size=all_rows or size, has_bounds=rows.bounds is not None)


def _checked_choices(model: Specification, data: Dataset) -> list[BaseComponents]:
    choices = choices_of(model.components, data.schema)
    for each in choices:
        each.check(data)
    refuse_nonpositive(data, logged_by(model, choices[0], data.schema.x))
    choices[0].check_fittable(data)
    return choices


def pose(
    model: Specification,
    components: BaseComponents,
    data: Dataset,
    placement: Placement = TOGETHER,
) -> Prepared:
    """The last step, for new data and for a saved fit's alike. The schema is complete."""
    has_intervals = placement.gather(np.array([has_coarse_values(data)], float)).any()
    rows = with_coarse_intervals(data) if has_intervals else data.standard
    prior = prior_for(model, data.schema)
    family = components.family(data.schema).with_bounds(rows.bounds is not None)
    if is_concrete(rows):
        family = family.for_rows(rows)
    elif model.missing == "marginalize":
        family = family.with_missing(np.ones(len(data.schema.x), bool))
    if prior.kind.has_remainder:
        family = family.for_remainder(rows, placement.agree)
        rows = family.annotated(rows)
    return Prepared(Problem(prior, family, placement.place(rows), placement), components, data)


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


def _with_rounding(
    model: Specification, data: Dataset, components: BaseComponents, placement: Placement
) -> Dataset:
    """The steps are those of the data as recorded, and the variance is on the fitted scale."""
    stated = stated_steps(model.rounding, data.schema.x)
    own = copy.copy(data)
    is_log = data.schema.units.is_log
    if is_log is None:
        steps, variance = placement.agree(components.rounding(data, stated))
        own.schema = data.schema._replace(rounding=steps, rounding_variance=variance)
        return own
    logs = on_fitted_scale(data, is_log)
    on_a_grid = components.rounding(data, stated, by_ties=~is_log)[0]
    own.schema = data.schema._replace(rounding=placement.agree(on_a_grid))
    if components.finds_rounding:
        further = further_steps_of_logs(own, logs, np.isnan(stated))
        own.schema = own.schema._replace(log_rounding=placement.agree(further))
    variance = components.rounding(logs, steps_on_fitted_scale(own))[1]
    own.schema = own.schema._replace(rounding_variance=placement.agree(variance))
    return own


def _measured(
    model: Specification,
    data: Dataset,
    components: BaseComponents,
    placement: Placement,
    any_rows: bool,
) -> Schema:
    """With the summary of every process's rows, and the units that follow from it."""
    is_log = logged_by(model, components, data.schema.x)
    summary = placement.pool(summarise(on_fitted_scale(data, is_log)), data.rows.size)
    if (design := data.rows.covariates) is not None:
        resolution = placement.agree(relative_resolution(design))
        of_covariates = covariate_units(*placement.covariance_root(design), resolution)
        summary = Units(*summary[:2], *of_covariates)
    most = data.schema.most_exposure
    schema = data.schema._replace(
        summary=summary,
        most_exposure=None if most is None else float(placement.agree(most or 1)),
        is_stated=~np.isnan(stated_steps(model.rounding, data.schema.x)),
    )
    return schema._replace(units=components.units(schema, any_rows)._replace(is_log=is_log))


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
        design, of_covariates = read_covariates(covariates)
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
