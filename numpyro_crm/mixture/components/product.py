"""Components that are independent parts, each over its own columns."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from numpyro_crm.mixture.components.base import Axes, BaseComponents
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.rows import pick
from numpyro_crm.mixture.data.schema import Schema
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.product import Product


class ProductComponents(BaseComponents):
    """What `TableComponents` become, once the columns are known. Only the first part rescales."""

    name = "TableComponents"
    rescales = True
    data_ndim = 2
    static_fields = ("places",)

    def __init__(self, parts: Sequence[BaseComponents], places: Sequence[Sequence[int]]) -> None:
        self.parts, self.places = tuple(parts), tuple(map(tuple, places))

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

    def units(self, schema: Schema, any_rows: bool = False) -> Units:
        first = self.parts[0].units(schema.select(self.places[0]), any_rows)
        return Units(self._widened(first.shift, 0.0), self._widened(first.scale, 1.0))

    def rounding(self, data: Dataset, stated: np.ndarray) -> tuple[Any, Any]:
        own = self.places[0]
        steps, variance = self.parts[0].rounding(data.select(own), pick(stated, own))
        return self._widened(steps, 0.0), variance

    def family(self, schema: Schema) -> Product:
        families = [as_conjugate(part.family(own)) for part, own in self._each(schema)]
        return Product(families, self.places)

    def site_maps(self, schema: Schema) -> dict[str, Affine]:
        return self.parts[0].site_maps(schema.select(self.places[0]))

    def site_axes(self, schema: Schema) -> Axes:
        return {k: x for part, own in self._each(schema) for k, x in part.site_axes(own).items()}
