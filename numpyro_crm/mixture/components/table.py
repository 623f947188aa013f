"""Components for a table of measurements, counts and categories, and the defaults for any data."""

import copy
from collections.abc import Collection
from typing import Any

from numpyro_crm._runtime.checks import check_instance
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.components.categorical import NEEDS_DATA, CategoricalComponents
from numpyro_crm.mixture.components.normal import (
    DiagonalNormalComponents,
    MultivariateNormalComponents,
    NormalComponents,
)
from numpyro_crm.mixture.components.poisson import PoissonComponents
from numpyro_crm.mixture.components.product import ProductComponents
from numpyro_crm.mixture.components.regression import RegressionComponents
from numpyro_crm.mixture.data.schema import Columns, Header, Schema, listed
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.family import Family

# With so few columns full covariances cost little. With more than the second they are too slow.
_ROWS_PER_ENTRY = 200
_ALWAYS_FULL, _NEVER_FULL = 4, 80
# What the plain model takes, which has no search to go by: full covariances for up to so many
# columns, if there are so many rows for each.
_USUALLY_FULL, _ROWS_PER_COLUMN = 50, 4


class TableComponents(BaseComponents):
    """Some columns are categories, some are counts, and the rest are jointly normal measurements.

    Within a component each category and each count is independent of all else. The sites are those
    of `CategoricalComponents`, `PoissonComponents` and normal components. Beside other columns, the
    counts' base measure has the sites `base_count_concentration` and `base_count_rate`.

    Args:
        categorical: The names or the places of columns that are categories. So is any other that
            has the type of one, or holds text or booleans, or among several has just two values.
        counts: The names or the places of the counts. An `exposure` applies to these.
        measurements: Those of columns that are measurements, whatever they look like.
        normal: The components of the measurements, to fix their prior. By default they are
            chosen as for those columns alone.
        concentration: The Dirichlet parameter of the categories, as in `CategoricalComponents`.
        poisson: The components of the counts, to fix their prior. Where they or an exposure have a
            value for each count, those are in the order of `counts`.
    """

    static_fields = ("categorical", "counts", "measurements")

    def __init__(
        self,
        categorical: Columns | None = None,
        *,
        counts: Columns | None = None,
        measurements: Columns | None = None,
        normal: NormalComponents | MultivariateNormalComponents | None = None,
        concentration: float | None = None,
        poisson: PoissonComponents | None = None,
    ) -> None:
        kinds = NormalComponents | MultivariateNormalComponents | None
        check_instance("normal", normal, kinds, "normal components, or None")
        check_instance("poisson", poisson, PoissonComponents | None, "PoissonComponents, or None")
        self.categorical = () if categorical is None else listed(categorical)
        self.measurements = () if measurements is None else listed(measurements)
        self.counts = () if counts is None else listed(counts)
        if poisson is not None and not self.counts:
            raise ValueError("poisson is the prior of the counts: say in counts which those are.")
        self.normal, self.of_categories = normal, CategoricalComponents(concentration)
        self.poisson = poisson

    @property
    def concentration(self) -> Any:
        return self.of_categories.concentration

    def __repr__(self) -> str:
        names = "categorical", "counts", "measurements", "normal", "concentration", "poisson"
        given = {name: getattr(self, name) for name in names}
        shown = {k: list(x) or None if isinstance(x, tuple) else x for k, x in given.items()}
        return (
            f"TableComponents({', '.join(f'{k}={x}' for k, x in shown.items() if x is not None)})"
        )

    def count_columns(self, header: Header) -> list[int]:
        return list(dict.fromkeys(header.find("counts", x) for x in self.counts))

    def categories(self, header: Header) -> Collection[int]:
        named = {header.find("categorical", x) for x in self.categorical}
        return sorted(named | set(header.categories) - set(self.named_columns(header)))

    def named_columns(self, header: Header) -> Collection[int]:
        found: dict[int, str] = {}
        for argument in ("categorical", "counts", "measurements"):
            for j in (header.find(argument, x) for x in getattr(self, argument)):
                if found.setdefault(j, argument) != argument:
                    raise ValueError(
                        f"Column {header[j].label!r} cannot be in both {found[j]} and {argument}."
                    )
        return found.keys()

    def for_data(self, schema: Schema) -> BaseComponents:
        """A table of one kind of column gets that kind's components."""
        counts, categories = self.count_columns(schema.x), schema.x.categories
        if not categories and (
            self.categorical or (schema.is_traced and not (counts or self.measurements))
        ):
            raise ValueError(NEEDS_DATA.format(self.name))
        measurements = [j for j in schema.x.measurements if j not in counts]
        normal = self.normal or _normal_choices(schema, len(measurements))[0]
        poisson = self.poisson or PoissonComponents()
        if counts == list(range(len(schema.x))):
            return poisson.for_data(schema)
        kinds = (
            (normal, measurements),
            (poisson.in_table(), counts),
            (self.of_categories, categories),
        )
        present = ((part.for_data(schema.select(own)), own) for part, own in kinds if own)
        parts, places = zip(*present, strict=True)
        return ProductComponents(parts, places) if parts[1:] or counts else parts[0]

    def choices(self, schema: Schema) -> list[BaseComponents]:
        width = len(set(schema.x.measurements) - set(self.count_columns(schema.x)))
        found = []
        for normal in [self.normal] if self.normal else _normal_choices(schema, width):
            table = copy.copy(self)
            table.normal = normal
            found.append(table.for_data(schema))
        return found

    def without_data(self) -> Units:
        raise ValueError(NEEDS_DATA.format(self.name))

    def family(self, schema: Schema) -> Family:
        return self.for_data(schema).family(schema)


def _normal_choices(
    schema: Schema, width: int
) -> list[NormalComponents | MultivariateNormalComponents]:
    full, diagonal = MultivariateNormalComponents(), DiagonalNormalComponents()
    if width == 1 or width > _NEVER_FULL:
        return [NormalComponents() if width == 1 else diagonal]
    # The search's few rows would miss correlations that so many rows show.
    if width <= _ALWAYS_FULL or schema.size >= _ROWS_PER_ENTRY * width**2:
        # Only Gibbs sampling takes censored values under full covariances.
        return [full, diagonal] if schema.has_bounds else [full]
    is_full = width <= min(schema.size // _ROWS_PER_COLUMN, _USUALLY_FULL)
    return [full, diagonal] if is_full else [diagonal, full]


def default_components(schema: Schema) -> BaseComponents:
    if schema.x.categories:
        return TableComponents()
    if schema.covariates:
        return RegressionComponents()
    return _normal_choices(schema, len(schema.x))[0]


def choices_of(stated: BaseComponents | None, schema: Schema) -> list[BaseComponents]:
    """The components that a fit may choose from, with the plain model's first."""
    if stated is None and not (schema.x.categories or schema.covariates):
        return list(_normal_choices(schema, len(schema.x)))
    components = stated or default_components(schema)
    if isinstance(components, TableComponents):
        return components.choices(schema)
    return [components.for_data(schema)]
