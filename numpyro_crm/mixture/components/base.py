"""What every statement of the components has in common."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import numpy as np

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.checks import in_range, is_concrete
from numpyro_crm._runtime.pytree import Pytree
from numpyro_crm.mixture.data.alignment import axis_names, order_by_name
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.schema import Header, Level, Schema
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.family import Family

Axes = dict[str, dict[str, list[Any]]]
"""For each site, the name and the labels of each axis after that of the components."""


class Feature(NamedTuple):
    """An entry of an atom's site, under the name that a table of clusters gives it."""

    name: str | int
    site: str
    entry: tuple[int, ...] = ()
    column: int | None = None
    """The column of the data that it describes."""
    levels: tuple[Level, ...] | None = None
    """Those of a category, whose probabilities the site holds."""


def by_column(header: Header, site: str) -> list[Feature]:
    """For a site with an entry for each column."""
    labels = header.labels if header.names or header.shape else ["x"]
    return [Feature(label, site, (j,) * len(header.shape), j) for j, label in enumerate(labels)]


class BaseComponents(Pytree, ABC):
    """It holds the user's arguments as they were given, with `None` for those left out.

    By default the data are one column, which is used as it is.
    """

    rescales = False
    """Whether the data are centred, scaled and taken to be rounded."""
    finds_rounding = False
    """Whether a step that is not stated is found from the data."""
    has_covariates = False
    has_full_covariance = False
    data_ndim: int | None = 1
    """The number of axes of the data; `None` for any."""
    static_fields: tuple[str, ...] = ("_names",)
    _names: tuple[tuple[str, int, tuple[str, ...]], ...] = ()
    """Each argument that was given with names along an axis, that axis, and those names."""

    @abstractmethod
    def family(self, schema: Schema) -> Family:
        """The same prior in standard units."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def categories(self, header: Header) -> Collection[int]:
        """The columns to read as categories, given those that look like them."""
        return ()

    def named_columns(self, header: Header) -> Collection[int]:
        """Those whose kind the user has stated, so that no guess at it is questioned."""
        return range(len(header))

    def count_columns(self, header: Header) -> list[int]:
        """Those that an exposure applies to."""
        return []

    def features(self, schema: Schema) -> list[Feature]:
        """What describes a cluster. If there is nothing, all the atom's parameters do."""
        return []

    def for_data(self, schema: Schema) -> "BaseComponents":
        """These components, with whatever they choose by the columns of the data."""
        return self.matched_by_name(schema)

    def matched_by_name(self, schema: Schema) -> Self:
        """With the entries of labelled arguments in the order of the data's columns."""
        other, wanted = copy.copy(self), self._entry_names(schema)
        other._names = ()
        for name, axis, given in self._names:
            if len(given) == len(wanted):
                setattr(other, name, getattr(other, name).take(order_by_name(wanted, given), axis))
        return other if self._names else self

    def _entry_names(self, schema: Schema) -> list[Any]:
        """What the entries of a vector among the arguments stand for."""
        return schema.x.labels

    def _keep_names(self, **arguments: Any) -> None:
        self._names = tuple(
            (name, *each) for name, value in arguments.items() for each in axis_names(value)
        )

    def without_data(self) -> Units:
        """Each column's mean and standard deviation, to assume when there are no data."""
        return Units()

    def check(self, data: Dataset) -> None:
        """Refuse data, or new points, of a kind that these components do not produce."""
        x, covariates = data.rows[:2]
        if self.has_covariates and covariates is None:
            raise ValueError(f"{self.name} needs covariates: pass them after x.")
        if covariates is not None and not self.has_covariates:
            raise ValueError(f"{self.name} takes no covariates; use RegressionComponents.")
        if self.data_ndim not in (None, x.ndim):
            wanted = "a vector" if self.data_ndim == 1 else "a matrix of two or more columns"
            raise ValueError(f"{self.name} needs x to be {wanted}, got shape {x.shape}.")

    def check_fittable(self, data: Dataset) -> None:
        """Refuse data of density 0, which as new points would be harmless."""

    def check_gradients(self) -> None:
        """Refuse components whose posterior gradients cannot find."""

    def units(self, schema: Schema, any_rows: bool = False) -> Units:
        """With `any_rows`, a prior that owes nothing to the data takes units that owe them nothing
        either, so that the same parameters mean the same with other rows.
        """
        return Units()

    def rounding(self, data: Dataset, stated: np.ndarray, by_ties: Any = True) -> tuple[Any, Any]:
        """Each column's step and the rounding variance, given the steps stated, or NaN.

        A step that is found is that of a grid, or in the columns `by_ties` the one that ties need.
        """
        if (stated > 0).any():
            raise ValueError(
                f"rounding is for normal and regression components, not {self.name}. For a kernel "
                "of your own, pass the intervals as Censored data."
            )
        return np.zeros(stated.shape), 0.0

    def site_maps(self, schema: Schema) -> dict[str, Affine]:
        """For each site that has units, the map from standard ones to the data's."""
        return {}

    def site_axes(self, schema: Schema) -> Axes:
        return {}

    def _given(self, name: str, *shapes: Shape) -> Any:
        """An argument or `None`, after checking that its shape suits the data."""
        value = getattr(self, name)
        if value is not None and np.shape(value) not in shapes:
            allowed = " or ".join(dict.fromkeys(map(str, shapes)))
            raise ValueError(
                f"{name} of {self.name} must have shape {allowed} for these data, got "
                f"{np.shape(value)}."
            )
        return value

    def _entry(self, name: str, start: Any) -> tuple[str | None, Any]:
        """A scalar of the base measure: fixed if it was given, and else learned from `start`."""
        value = self._given(name, ())
        return (f"base_{name}", start) if value is None else (None, value)


def optional(name: str, value: Any, low: float = -np.inf) -> Any:
    """A checked argument in float64, or `None` if it was left out."""
    if value is None:
        return None
    value = in_range(name, value, low)
    return np.asarray(value, float) if is_concrete(value) else value
