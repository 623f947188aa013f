"""Components that are independent parts, each over its own columns."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from numpyro_crm.mixture.components.base import Axes, BaseComponents, Feature
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.rows import pick
from numpyro_crm.mixture.data.schema import Header, Schema
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.product import Product


class ProductComponents(BaseComponents):
    """What `TableComponents` become, once the columns are known. Only the first may rescale."""

    name = "TableComponents"
    data_ndim = 2
    static_fields = ("places",)

    def __init__(self, parts: Sequence[BaseComponents], places: Sequence[Sequence[int]]) -> None:
        self.parts, self.places = tuple(parts), tuple(map(tuple, places))

    @property
    def rescales(self) -> bool:  # type: ignore[override]
        return self.parts[0].rescales

    @property
    def has_full_covariance(self) -> bool:  # type: ignore[override]
        return self.parts[0].has_full_covariance

    def _each(self, whole: Any) -> Iterator[tuple[BaseComponents, Any]]:
        return zip(self.parts, map(whole.select, self.places), strict=True)

    def _widened(self, first: Any, others: float) -> np.ndarray:
        values = np.full(sum(map(len, self.places)), others)
        values[list(self.places[0])] = first
        return values

    def check(self, data: Dataset) -> None:
        super().check(data)
        for part, own in self._each(data):
            part.check(own)

    def check_fittable(self, data: Dataset) -> None:
        for part, own in self._each(data):
            part.check_fittable(own)

    def count_columns(self, header: Header) -> list[int]:
        each = zip(self._each(Schema(header)), self.places, strict=True)
        return [place[j] for (part, own), place in each for j in part.count_columns(own.x)]

    def features(self, schema: Schema) -> list[Feature]:
        return [
            feature._replace(column=place[feature.column or 0])
            for (part, own), place in zip(self._each(schema), self.places, strict=True)
            for feature in part.features(own)
        ]

    def units(self, schema: Schema, any_rows: bool = False) -> Units:
        first = self.parts[0].units(schema.select(self.places[0]), any_rows)
        return Units(self._widened(first.shift, 0.0), self._widened(first.scale, 1.0))

    @property
    def finds_rounding(self) -> bool:  # type: ignore[override]
        return self.parts[0].finds_rounding

    def rounding(self, data: Dataset, stated: np.ndarray, by_ties: Any = True) -> tuple[Any, Any]:
        own = self.places[0]
        by_ties = pick(np.broadcast_to(by_ties, stated.shape), own)
        steps, variance = self.parts[0].rounding(data.select(own), pick(stated, own), by_ties)
        return self._widened(steps, 0.0), variance

    def family(self, schema: Schema) -> Product:
        families = [as_conjugate(part.family(own)) for part, own in self._each(schema)]
        return Product(families, self.places)

    def site_maps(self, schema: Schema) -> dict[str, Affine]:
        return self.parts[0].site_maps(schema.select(self.places[0]))

    def site_axes(self, schema: Schema) -> Axes:
        return {k: x for part, own in self._each(schema) for k, x in part.site_axes(own).items()}
