"""Components for a table of measurements and categories, and the defaults for any data."""

from collections.abc import Collection, Iterable

import numpy as np

from numpyro_crm.mixture.components.categorical import CategoricalComponents, require_levels
from numpyro_crm.mixture.components.conjugate import ConjugateFamily
from numpyro_crm.mixture.components.family import Family
from numpyro_crm.mixture.components.multivariate_normal import MultivariateNormalComponents
from numpyro_crm.mixture.components.normal import DiagonalNormalComponents, NormalComponents
from numpyro_crm.mixture.components.product import Product
from numpyro_crm.mixture.components.regression import RegressionComponents
from numpyro_crm.mixture.data.cells import declared_columns
from numpyro_crm.mixture.data.observations import Dataset, Units
from numpyro_crm.mixture.data.tables import Table
from numpyro_crm.numerics.arrays import Shape
from numpyro_crm.numerics.checks import check_instance, is_concrete

# Full covariances need this many rows for each column. Past the most columns they are too slow.
_ROWS_PER_COLUMN, _ALWAYS_FULL, _MOST_COLUMNS = 4, 4, 50


class TableComponents(Product):
    """Some columns are categories, as in `CategoricalComponents`, and the rest jointly normal.

    Within a component the categories are independent of each other and of the measurements. The
    sites are those of the two families.

    Args:
        categorical: The names or the places of the categories; by default the columns whose type
            is a category or a boolean. A column whose type is a category of text is always one.
        normal: The components of the other columns, to fix their prior. By default they are
            chosen as for those columns alone.
        concentration: That of `CategoricalComponents`.
    """

    static_fields = ("places", "categorical")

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

    def categories(self, table: Table) -> Collection[int]:
        if self.categorical is None:
            return declared_columns(table)
        named = [table.column_index("categorical", column) for column in self.categorical]
        return named + declared_columns(table, text_only=True)

    def for_data(self, data: Dataset) -> Family:
        """A table of one kind of column gets that kind's family."""
        if self.categorical or not is_concrete(data.observations):
            require_levels(self, data)
        measurements, categories = data.measurements, data.categories
        if not measurements:
            return self.of_categories.for_data(data)
        shape = data.select(measurements).observations.x.shape
        normal = self.normal or default_normal(shape)
        if not categories:
            return normal
        product = self._of([normal, self.of_categories.for_data(data.select(categories))])
        product.places = tuple(measurements), tuple(categories)
        return product

    def unit_summary(self) -> Units:
        raise ValueError(
            "TableComponents takes its columns from the data. To simulate like some data, call "
            "numpyro.handlers.uncondition(model) on them."
        )


def default_categories(table: Table) -> Collection[int]:
    """A table that can be read as numbers is, whatever the types of its columns."""
    return declared_columns(table) if declared_columns(table, text_only=True) else ()


def default_normal(shape: Shape) -> ConjugateFamily:
    if len(shape) < 2:
        return NormalComponents()
    full = shape[1] <= min(max(shape[0] // _ROWS_PER_COLUMN, _ALWAYS_FULL), _MOST_COLUMNS)
    return MultivariateNormalComponents() if full else DiagonalNormalComponents()


def default_family(shape: Shape, has_covariates: bool, has_categories: bool = False) -> Family:
    if has_categories:
        return TableComponents()
    return RegressionComponents() if has_covariates else default_normal(shape)
