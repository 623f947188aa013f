"""What the normal components share: they centre and scale the data, and allow for rounding."""

from abc import abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np

from numpyro_crm._runtime.checks import is_concrete, warn, warn_if_differentiated
from numpyro_crm.mixture.components.base import BaseComponents, Feature, by_column
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.rounding import find_rounding
from numpyro_crm.mixture.data.schema import Header, Schema
from numpyro_crm.mixture.data.units import Units, check_precision

# In standard units: a component has 5% of the data's variance, and the means have all of it. A
# learned base measure starts here, and fits saved in format 1 had it fixed here.
DEFAULT_CONCENTRATION = 2.0
DEFAULT_RATE = 0.05
DEFAULT_MEAN_PRECISION = 0.05
# Fewer say little of their standard deviation, or of the values that a column can take.
_LEAST_ROWS_TO_JUDGE = 10
_LATENT_DATA = (
    "The mixture's base measure is being scaled to values that are latent, which makes the "
    "posterior improper. For the law of a latent site use model.random_distribution(), or give "
    "every argument of the components."
)


class ScaledComponents(BaseComponents):
    rescales = True

    @property
    @abstractmethod
    def arguments(self) -> tuple[Any, ...]: ...

    @abstractmethod
    def prior_units(self, schema: Schema) -> Units:
        """If every argument is given: the mean and standard deviation of data that they suit."""

    @property
    def is_complete(self) -> bool:
        """Whether the prior owes nothing to the data."""
        return all(argument is not None for argument in self.arguments)

    @property
    def scales_to_data(self) -> bool:
        """Whether the base measure takes its mean or its scale from the data."""
        return self.arguments[0] is None or self.arguments[-1] is None

    def named_columns(self, header: Header) -> Collection[int]:
        """A prior that owes nothing to the data takes any rows, such as a small batch."""
        return range(len(header) * self.is_complete)

    def features(self, schema: Schema) -> list[Feature]:
        return by_column(schema.x, "loc")

    def units(self, schema: Schema, any_rows: bool = False) -> Units:
        units = self._of_data(schema) if is_concrete(schema.summary) else schema.summary
        if self.scales_to_data and not is_concrete(units):
            units = warn_if_differentiated(units, _LATENT_DATA)
        if not any_rows:
            return units
        own = self.prior_units(schema) if self.is_complete else units
        check_precision(units if schema.size >= _LEAST_ROWS_TO_JUDGE else own)
        return own

    def _of_data(self, schema: Schema) -> Units:
        shift, scale, covariate_shift, covariate_scale, whitening, _ = schema.summary
        if not self.is_complete:
            remedy = f"Drop it, or give every argument of {self.name}"
            if schema.size == 1 and len(schema.x) > 1:
                remedy = "Each row is one observation: if this is a row vector, transpose it"
            for j in np.flatnonzero(scale == 0).tolist():
                _refuse_constant("x", schema.x[j].label, schema.size, remedy)
            covariates, remedy = schema.covariates or Header(), "Drop it: the intercept is built in"
            for i, (j, level, _) in enumerate(covariates.design()):
                # A level that no row has keeps its prior.
                if covariate_scale[i] == 0 and not level:
                    _refuse_constant("covariates", covariates[j].label, schema.size, remedy)
        scale, covariate_scale = (np.where(x > 0, x, 1.0) for x in (scale, covariate_scale))
        return Units(shift, scale, covariate_shift, covariate_scale, whitening)

    def check_fittable(self, data: Dataset) -> None:
        rows = data.rows
        if rows.bounds and is_concrete(rows) and not self.is_complete:
            _refuse_one_sided(data)
        is_judged = is_concrete(rows.x) and not rows.bounds and rows.size >= _LEAST_ROWS_TO_JUDGE
        for label in data.declared if is_judged and not self.is_complete else ():
            if label in data.schema.x.labels:
                remedy = " The default components take it as a category." * (
                    not self.has_covariates
                )
                warn(
                    f"Column {label!r} of x looks like a category, but is fitted as a normal "
                    f"measurement, which can split each group by its values.{remedy}"
                )

    @property
    def finds_rounding(self) -> bool:  # type: ignore[override]
        return not self.is_complete

    def rounding(self, data: Dataset, stated: np.ndarray, by_ties: Any = True) -> tuple[Any, Any]:
        options = {"floor": self.finds_rounding, "matrix": self.has_full_covariance}
        return find_rounding(data, stated, by_ties, **options)

    def _scale_entry(self, name: str, start: Any, variance: Any) -> tuple[str | None, Any]:
        """The base measure's scale, whose unit is this variance."""
        value = self._given(name, *([()] if np.ndim(variance) < 2 else []), np.shape(variance))
        return (f"base_{name}", start) if value is None else (None, value / variance)

    def _unit_columns(self, *arguments: Any) -> Units:
        """Standard units for as many columns as the arguments show."""
        for argument in arguments:
            if np.ndim(argument):
                return Units(np.zeros(len(argument)), np.ones(len(argument)))
        raise ValueError(
            f"Without data, {self.name} takes its dimension from mean, which must be a vector. To "
            "simulate like some data, call numpyro.handlers.uncondition(model) on them."
        )


def suited_scale(concentration: Any, rate: Any) -> Any:
    """The standard deviation of data for which an inverse-gamma variance is about the default."""
    return (rate / concentration * DEFAULT_CONCENTRATION / DEFAULT_RATE) ** 0.5


def check_positive_definite(name: str, matrix: Any) -> None:
    if matrix is None or np.ndim(matrix) != 2 or not is_concrete(matrix):
        return
    square = matrix.shape[0] == matrix.shape[1] and np.all(np.diag(matrix) > 0)
    scale = np.sqrt(np.abs(np.diag(matrix)))
    unit = matrix / np.outer(scale, scale) if square else matrix
    if not (square and np.allclose(unit, unit.T, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > 0):
        raise ValueError(f"{name} must be symmetric and positive definite, got {matrix.tolist()}.")


def _refuse_constant(argument: str, label: str | int, size: int, remedy: str) -> None:
    raise ValueError(
        f"Column {label!r} of {argument} is constant over its {size} row(s), so the prior cannot "
        f"be scaled to it. {remedy}."
    )


def _refuse_one_sided(data: Dataset) -> None:
    """A prior that is learned from such a column would send its values off to infinity."""
    for label, *ends in zip(data.schema.x.labels, *(x.T for x in data.rows.ends), strict=True):
        for side, end in zip(("below", "above"), ends, strict=True):
            if not np.isfinite(end).any():
                raise ValueError(
                    f"Column {label!r} of x has no exact value, and none is bounded {side}, so the "
                    "data cannot say where the values lie."
                )
