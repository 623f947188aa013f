"""Components for a table of measurements and categories, and the defaults for any data."""

from collections.abc import Collection, Iterable

import numpy as np

from numpyro_crm._runtime.checks import check_instance
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.components.categorical import NEEDS_DATA, CategoricalComponents
from numpyro_crm.mixture.components.normal import (
    DiagonalNormalComponents,
    MultivariateNormalComponents,
    NormalComponents,
)
from numpyro_crm.mixture.components.product import ProductComponents
from numpyro_crm.mixture.components.regression import RegressionComponents
from numpyro_crm.mixture.data.schema import Header, Schema
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.family import Family

# Full covariances need this many rows for each column. Past the most columns they are too slow.
_ROWS_PER_COLUMN, _ALWAYS_FULL, _MOST_COLUMNS = 4, 4, 50


class TableComponents(BaseComponents):
    """Some columns are categories, as in `CategoricalComponents`, and the rest jointly normal.

    Within a component the categories are independent of each other and of the measurements. The
    sites are those of the two kinds of components.

    Args:
        categorical: The names or the places of the categories; by default the columns whose type
            is a category or a boolean. A column whose type is a category of text is always one.
        normal: The components of the other columns, to fix their prior. By default they are
            chosen as for those columns alone.
        concentration: That of `CategoricalComponents`.
    """

    static_fields = ("categorical",)

    def __init__(
        self,
        categorical: str | int | Iterable[str | int] | None = None,
        *,
        normal: NormalComponents | MultivariateNormalComponents | None = None,
        concentration: float | None = None,
    ) -> None:
        kinds = NormalComponents | MultivariateNormalComponents | None
        check_instance("normal", normal, kinds, "normal components, or None")
        is_one = isinstance(categorical, str | int | np.integer)
        listed = [categorical] if is_one else categorical
        self.categorical = None if listed is None else tuple(listed)  # type: ignore[arg-type]
        self.normal, self.of_categories = normal, CategoricalComponents(concentration)

    def __repr__(self) -> str:
        listed = self.categorical and list(self.categorical)
        return (
            f"TableComponents(categorical={listed}, normal={self.normal}, "
            f"concentration={self.of_categories.concentration})"
        )

    def categories(self, header: Header) -> Collection[int]:
        if self.categorical is None:
            return header.categories
        return [*(header.find("categorical", x) for x in self.categorical), *_of_text(header)]

    def for_data(self, schema: Schema) -> BaseComponents:
        """A table of one kind of column gets that kind's components."""
        measurements, categories = schema.x.measurements, schema.x.categories
        if not categories and (self.categorical or schema.is_traced):
            raise ValueError(NEEDS_DATA.format(self.name))
        if not measurements:
            return self.of_categories
        normal = self.normal or _default_normal(schema.size, len(measurements))
        parts = ProductComponents([normal, self.of_categories], [measurements, categories])
        return parts if categories else normal

    def without_data(self) -> Units:
        raise ValueError(NEEDS_DATA.format(self.name))

    def family(self, schema: Schema) -> Family:
        return self.for_data(schema).family(schema)


def _of_text(header: Header) -> list[int]:
    """The categories that cannot be read as numbers."""
    levels = {j: header[j].levels or ("",) for j in header.categories}
    return [j for j, each in levels.items() if any(isinstance(level, str) for level in each)]


def default_categories(header: Header) -> Collection[int]:
    """A table that can be read as numbers is, whatever the types of its columns."""
    return header.categories if _of_text(header) else ()


def _default_normal(size: int, width: int) -> BaseComponents:
    if width == 1:
        return NormalComponents()
    full = width <= min(max(size // _ROWS_PER_COLUMN, _ALWAYS_FULL), _MOST_COLUMNS)
    return MultivariateNormalComponents() if full else DiagonalNormalComponents()


def default_components(schema: Schema) -> BaseComponents:
    if schema.x.categories:
        return TableComponents()
    return (
        RegressionComponents() if schema.covariates else _default_normal(schema.size, len(schema.x))
    )
