"""From a model and the user's data to a `Problem`."""

import warnings
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from numpyro_crm.mixture.components.conjugate import ConjugateFamily, as_conjugate
from numpyro_crm.mixture.components.family import Family
from numpyro_crm.mixture.components.table import default_categories, default_family
from numpyro_crm.mixture.data.observations import Dataset, Units
from numpyro_crm.mixture.data.placement import placement_of
from numpyro_crm.mixture.data.reading import read_dataset
from numpyro_crm.mixture.data.scales import Grain, find_grain
from numpyro_crm.mixture.data.sites import check_resolution
from numpyro_crm.mixture.prior import WeightPrior
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.numerics.checks import is_concrete

# Fewer say little of their spread, or of the values that a column can take.
_LEAST_ROWS_TO_JUDGE = 10


class Specification(Protocol):
    """What a fit needs to know of its model."""

    prior: WeightPrior
    components: Family | None
    rounding: Any
    missing: str


class Prepared(NamedTuple):
    """A problem, and what it takes to report on it in the data's units."""

    problem: Problem
    dataset: Dataset
    """The rows that this process holds."""
    summary: Units
    units: Units
    rounding: Any
    """Each column's step, in the data's units; 0 for none."""


class Settled(NamedTuple):
    """What `prepare` found for a fit, so that it can be restored whatever `prepare` finds now."""

    summary: Units
    grain: Grain | None
    learns: bool


def prepare(
    prior: WeightPrior,
    components: Family | None,
    x: Any,
    covariates: Any,
    rounding: Any = "auto",
    missing: str = "error",
    *,
    any_rows: bool = False,
    settled: Settled | None = None,
) -> Prepared:
    """Check the data, unless they are a `Dataset`, and centre and scale them in float64.

    With `any_rows`, components that owe nothing to the data take their units from their prior, so
    that the same parameters mean the same with other rows.
    """
    allow_gaps, placement = missing == "marginalize", placement_of(x)

    def read(x: Any, covariates: Any, m: int | None) -> tuple[Dataset, Family]:
        categories = default_categories if components is None else components.categories
        dataset = x
        if not isinstance(x, Dataset):
            dataset = read_dataset(x, covariates, allow_gaps=allow_gaps, categories=categories)
        data = dataset.observations
        shape, has_covariates = (m or data.size, *data.x.shape[1:]), data.covariates is not None
        family = components or default_family(shape, has_covariates, bool(dataset.levels))
        family = family.for_data(dataset)
        family.check(dataset)
        family.check_fittable(dataset)
        return dataset, family

    dataset, family = placement.read(x, covariates, read)
    summary = settled.summary if settled else placement.summarise(dataset.observations)
    units = family.units(dataset, summary)
    if any_rows:
        own = family.own_units(units) if family.rescales and family.is_complete else units
        check_resolution(units if dataset.observations.size >= _LEAST_ROWS_TO_JUDGE else own)
        units = own
    if settled:
        grain = settled.grain
    else:
        grain = placement.agree(_grain(family, dataset, units, rounding))
        _warn_of_categories(family, dataset)
    standard = in_standard_units(family, units, summary, grain, not settled or settled.learns)
    data = units.standardize(dataset.observations)
    if allow_gaps and is_concrete(data):
        standard = standard.for_rows(data)
    elif allow_gaps:
        standard = standard.allowing_gaps(np.ones(data.x.shape[1:], bool))
    steps = np.zeros(data.x.shape[1:]) if grain is None else grain.rounding
    problem = Problem(prior, standard, placement.place(data), placement)
    return Prepared(problem, dataset, summary, units, steps)


def _warn_of_categories(family: Family, data: Dataset) -> None:
    table = data.table
    if not family.rescales or not is_concrete(table.values) or data.observations.bounds:
        return
    for j in data.measurements if len(table.values) >= _LEAST_ROWS_TO_JUDGE else ():
        column, name = table.matrix[:, j], table.column_name(j)
        low, high = np.nanmin(column), np.nanmax(column)
        is_binary = low < high and not np.any((low < column) & (column < high))
        if is_binary or j in data.declared:
            cause = "holds only two values" if is_binary else "has the type of a category"
            table_model = f"NGGPMixture(TableComponents(categorical=[{name}]))"
            remedy = "" if family.has_covariates else f" If it is a category, use {table_model}."
            warnings.warn(
                f"Column {name} of x {cause}, but is fitted as a normal measurement, which can "
                f"split each group by its values.{remedy}",
                stacklevel=4,
            )


def _grain(family: Family, dataset: Dataset, units: Units, rounding: Any) -> Grain | None:
    if family.rescales:
        floor = not family.is_complete
        return find_grain(dataset, units, rounding, floor=floor, matrix=family.has_full_blur)
    if not isinstance(rounding, str) and any(map(np.any, jax.tree.leaves(rounding))):
        raise ValueError(
            f"rounding is for normal and regression components, not {type(family).__name__}. For "
            "a kernel of your own, pass the intervals as Censored data."
        )
    return None


def in_standard_units(
    family: Family, units: Units, summary: Units, grain: Grain | None = None, learns: bool = True
) -> Family:
    standard = family.standardized(units, summary)
    if not isinstance(standard, ConjugateFamily):
        return standard
    learned = as_conjugate(family).left_out() if learns else ()
    return standard.learning(learned, standard.blur if grain is None else grain.blur)
