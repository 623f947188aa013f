"""Categorical components: latent class analysis."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np

from numpyro_crm.mixture.components.base import Axes, BaseComponents, Feature, optional
from numpyro_crm.mixture.data.schema import Header, Level, Schema
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.base_measure import BaseMeasure
from numpyro_crm.mixture.families.categorical import CategoricalFamily

_MOST_BYTES = 240
NEEDS_DATA = (
    "{} takes its levels from the data, so they must be given, and not traced. To simulate like "
    "some data, call numpyro.handlers.uncondition(model) on them."
)


class CategoricalComponents(BaseComponents):
    r"""Every column is a category, and the columns are independent within a component.

    $$p_j \sim \mathrm{Dirichlet}(a, \ldots, a), \qquad x_j \sim \mathrm{Categorical}(p_j)$$

    Each column has a site `probs_<column>`, along the levels of `MixtureFit.levels`.

    Args:
        concentration: $a$; by default learned, as the site `base_level_concentration`.
    """

    data_ndim = None

    def __init__(self, concentration: float | None = None) -> None:
        self.concentration = optional("concentration", concentration, 0.0)

    def categories(self, header: Header) -> Collection[int]:
        return range(len(header))

    def without_data(self) -> Units:
        raise ValueError(NEEDS_DATA.format(self.name))

    def family(self, schema: Schema) -> CategoricalFamily:
        if not schema.x.categories:
            raise ValueError(NEEDS_DATA.format(self.name))
        learned, start = self._entry("concentration", 1.0)
        shape = learned and "base_level_concentration", start
        sizes = {f"probs_{label}": len(levels) for label, levels in _levels(schema.x).items()}
        return CategoricalFamily(BaseMeasure(shape=shape, shape_range=(0.05, 1.0)), sizes)

    def features(self, schema: Schema) -> list[Feature]:
        columns = enumerate(zip(_levels(schema.x), schema.x, strict=True))
        return [Feature(x.label, f"probs_{site}", (), j, x.levels) for j, (site, x) in columns]

    def site_axes(self, schema: Schema) -> Axes:
        # An array has one type, so levels of several become text.
        named = _levels(schema.x).items()
        return {f"probs_{label}": {f"level_{label}": list(np.array(x))} for label, x in named}


def _levels(header: Header) -> dict[str, tuple[Level, ...]]:
    pairs = zip(site_labels(header.labels), header, strict=True)
    return {label: column.levels or () for label, column in pairs}


def site_labels(labels: list[Any]) -> list[str]:
    """The columns' labels as they suit netCDF, or if some are then equal, their places."""
    names = [_name_in_netcdf(str(label)) for label in labels]
    return names if len(set(names)) == len(names) else list(map(str, range(len(names))))


def _name_in_netcdf(label: str) -> str:
    """It takes no slash or control character, only composed letters, and few bytes."""
    name = re.sub(r"[/\x00-\x1f\x7f]", "_", unicodedata.normalize("NFC", label).strip())
    return name.encode()[:_MOST_BYTES].decode(errors="ignore").strip()
