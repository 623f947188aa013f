"""Fitting on the log scale: which columns, and what becomes of their rounding."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from numpyro_crm._runtime.checks import array_module, is_concrete
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.rounding import exact_in_order, grid_steps, resolutions
from numpyro_crm.mixture.data.rows import Censored, Rows
from numpyro_crm.mixture.data.schema import Header
from numpyro_crm.mixture.data.units import Units, spacings

# In standard deviations of the logs. A finer step is left to the rounding variance, which is quick.
_COARSE = 0.05
# In steps of the logs, where those have one.
_BEYOND = 1.5


def check_transform(transform: Any) -> str | dict[Any, str] | None:
    by_column = isinstance(transform, Mapping)
    for each in transform.values() if by_column else [transform]:
        if not (each is None or (isinstance(each, str) and each == "log")):
            raise ValueError(
                f'transform must be "log", None, or a dict of those by column, got {transform!r}.'
            )
    return {name: x for name, x in transform.items() if x} or None if by_column else transform


def logged_columns(transform: Any, header: Header, counts: Collection[int]) -> np.ndarray | None:
    """A flag for each column, in the shape of a row; `None` if there is no transform."""
    if transform is None:
        return None
    measurements = [j for j in header.measurements if j not in counts]
    places = (
        measurements if transform == "log" else [header.find("transform", x) for x in transform]
    )
    for j in set(places) - set(measurements):
        raise ValueError(
            f"transform is for measurements, and column {header[j].label!r} is a count or a "
            "category."
        )
    return np.isin(np.arange(len(header)), places).reshape(header.shape)


def with_zeros_as_intervals(data: Dataset, is_log: np.ndarray | None, steps: Any) -> Dataset:
    """Under a stated step, a 0 in a logged column stands for a value up to half a step."""
    rows = data.rows
    if is_log is None or not is_concrete(rows):
        return data
    if not (is_zero := is_log & (steps > 0) & rows.is_exact & (rows.x == 0)).any():
        return data
    lower, upper = rows.bounds or (rows.x, rows.x)
    bounds = Censored(lower, np.where(is_zero, steps / 2, upper))
    rows = rows._replace(x=np.where(is_zero, steps / 4, rows.x), bounds=bounds)
    return replace(data, schema=data.schema._replace(has_bounds=True), rows=rows)


def refuse_nonpositive(data: Dataset, is_log: np.ndarray | None, argument: str = "x") -> None:
    if is_log is not None and is_concrete(data.rows):
        upper = data.rows.bounds.upper if data.rows.bounds else data.rows.x
        remedy = (
            'transform="log" needs positive values. If it stands for one below some limit, pass '
            "the data as Censored(lower, upper), with 0 and that limit as its bounds. If it is a 0 "
            "by rounding, as for an event on day 0, state the step: NGGPMixture(rounding=1)."
        )
        problem = "a value at or below 0"
        data.schema.x.refuse(argument, upper, is_log & (upper <= 0), problem, remedy)


def on_fitted_scale(data: Dataset, is_log: np.ndarray | None) -> Dataset:
    """What the units and the prior are measured on."""
    if is_log is None:
        return data
    x, _, bounds, *_ = Units(is_log=is_log).standardize(Rows(data.rows.x, bounds=data.rows.bounds))
    if bounds:
        xp = array_module(x)
        x = xp.where(xp.isinf(bounds.lower) & xp.isinf(bounds.upper), np.nan, x)
    schema = data.schema._replace(units=data.schema.units.linear)
    return Dataset(schema, data.rows._replace(x=x, bounds=bounds), data.source, data.declared)


def further_steps_of_logs(data: Dataset, logs: Dataset, is_open: np.ndarray) -> Any:
    """For each logged column that `is_open`, any step that its logs show beyond its own step.

    Dilutions lie on a grid of logs, and amounts are heaped at a few significant digits.
    """
    xp, schema = array_module(data.rows, data.schema.rounding), data.schema
    is_log = schema.units.is_log
    exact = exact_in_order(logs)
    # One column has an interval for each coarse value, and several have one step for all the rows.
    own = schema.rounding * xp.exp(-exact) if exact.ndim == 1 else steps_on_fitted_scale(data)
    # The logs of a grid of the data's own crowd together as they grow.
    gaps, grid = spacings(exact), grid_steps(exact)
    grid = xp.where(xp.where(gaps > 0, gaps, np.inf).min(0) > 0.9 * grid, grid, 0.0)
    found = xp.maximum(grid, resolutions(exact, xp.maximum(own, grid)))
    return xp.where(is_log & is_open, found, 0.0)


def steps_on_fitted_scale(data: Dataset) -> Any:
    """A step in x is one of step/x in its log. This is the root mean square over the exact values,
    leaving out any that are fitted as intervals; or the step of the logs, if that is larger.
    """
    steps, is_log = data.schema.rounding, data.schema.units.is_log
    xp = array_module(data.rows, steps)
    counted = data.rows.is_exact & is_log & ~_is_coarse(data)
    squares = xp.where(counted, steps / xp.where(counted, data.rows.x, 1.0), 0.0) ** 2
    typical = xp.sqrt(squares.sum(0) / xp.maximum(counted.sum(0), 1))
    return xp.where(is_log, xp.maximum(typical, data.schema.log_rounding), steps)


def has_coarse_values(data: Dataset) -> bool:
    """Whether any value is to be fitted as an interval; if they are traced, whether any may be."""
    if data.schema.units.is_log is None or data.rows.x.ndim > 1:
        return False
    coarse = _is_coarse(data)
    return not is_concrete(coarse) or bool(coarse.any())


def with_coarse_intervals(data: Dataset) -> Rows:
    """In standard units. A value such as 1 day is then the interval from 0.5 to 1.5."""
    rows = data.rows
    half = _is_coarse(data) * data.schema.rounding / 2
    lower, upper = rows.bounds or (rows.x, rows.x)
    return data.schema.units.standardize(rows._replace(bounds=Censored(lower - half, upper + half)))


def log_cell_widths(data: Dataset, fitted: Rows) -> Any:
    """For each of the fitted rows, the log of its step if it became an interval, and else 0."""
    if fitted.bounds is None or not has_coarse_values(data):
        return np.zeros(fitted.size)
    xp, step = array_module(data.rows, data.schema.rounding), data.schema.rounding
    return xp.log(xp.where(_is_coarse(data), step, 1.0))


def _is_coarse(data: Dataset) -> np.ndarray:
    """Only with one column, since in a table each interval is costly."""
    rows, schema = data.rows, data.schema
    xp = array_module(schema.summary, schema.log_rounding)
    least = xp.maximum(_COARSE * schema.summary.scale, _BEYOND * schema.log_rounding)
    return rows.is_exact & (schema.rounding > least * rows.x) & (rows.x.ndim == 1)
