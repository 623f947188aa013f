"""Categorical components with a Dirichlet base measure: latent class analysis."""

import copy
import math
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.random import Generator

from numpyro_crm.mixture.components.arguments import optional
from numpyro_crm.mixture.components.base_measure import SHAPE
from numpyro_crm.mixture.components.conjugate import ConjugateFamily, Floats, Formulas
from numpyro_crm.mixture.components.family import Atoms, Site
from numpyro_crm.mixture.components.side_by_side import SideBySide
from numpyro_crm.mixture.data.observations import Dataset, Observations, Units
from numpyro_crm.mixture.data.tables import Table
from numpyro_crm.numerics.arrays import Shape
from numpyro_crm.numerics.native import inlined, native_methods
from numpyro_crm.numerics.products import matmul
from numpyro_crm.numerics.scalars import draw_log_gamma, log_add

# A vague prior draws chances below any float32; such levels are as good as impossible either way.
_LEAST_CHANCE = 1e-30


class CategoricalComponents(ConjugateFamily):
    r"""Every column is a category, and the columns are independent within a component.

    $$p_j \sim \mathrm{Dirichlet}(a, \ldots, a), \qquad x_j \sim \mathrm{Categorical}(p_j)$$

    Each column has a site `probs_<column>`, along the levels of `MixtureFit.levels`.

    Args:
        concentration: $a$; by default learned, as the site `base_level_concentration`.
    """

    rescales = False
    is_discrete = True
    data_ndim = None
    static_fields = ("learned", "labels", "sizes")
    base_prefix = "base_level_"
    takes_gaps = True
    labels: tuple[str, ...]
    sizes: tuple[int, ...]

    def __init__(self, concentration: float | None = None) -> None:
        self.concentration = optional("concentration", concentration, 0.0)

    def categories(self, table: Table) -> Collection[int]:
        return range(table.width)

    def for_data(self, data: Dataset) -> Self:
        other = copy.copy(self)
        other.sizes = tuple(len(levels or ()) for levels in require_levels(self, data))
        # netCDF takes a slash for a path.
        labels = tuple(name.replace("/", "_").strip() for name in data.names or ())
        distinct = len(set(labels)) == len(other.sizes)
        other.labels = labels if distinct else tuple(map(str, range(len(other.sizes))))
        return other

    def unit_summary(self) -> Units:
        raise ValueError(_NEEDS_DATA.format(type(self).__name__))

    def standardized(self, units: Units, summary: Units) -> Self:
        return self._with(concentration=self._or("concentration", 1.0))

    def shape_range(self) -> tuple[float, float]:
        return 0.05, 1.0

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return {f"probs_{label}": (n,) for label, n in zip(self.labels, self.sizes, strict=True)}

    @property
    def site_dims(self) -> dict[str, list[str]]:
        return {f"probs_{label}": [f"level_{label}"] for label in self.labels}

    def coordinates(self, data: Dataset) -> dict[str, Any]:
        # An array has one type, so levels of several become text.
        pairs = zip(self.labels, data.levels or (), strict=True)
        return {f"level_{label}": np.array(levels) for label, levels in pairs}

    def sample_atoms(self, site: Site) -> Atoms:
        atoms = {}
        for name, shape in self.atom_shapes.items():
            law = dist.Dirichlet(self.concentration * jnp.ones(shape), validate_args=False)
            atoms[name] = site(name, law)
            if jnp.shape(atoms[name])[-1:] != shape:
                raise ValueError(
                    f"The values given for {name!r} have shape {jnp.shape(atoms[name])}, but that "
                    f"column has {shape[0]} level(s) in these rows. Declare all its levels in its "
                    "type, with pandas.CategoricalDtype or polars.Enum."
                )
        return atoms

    def likelihood(self, atoms: Atoms, covariates: Any = None) -> dist.Distribution:
        laws = [dist.Categorical(atoms[name], validate_args=False) for name in self.atom_shapes]
        return SideBySide(laws, tuple((j,) for j in range(len(laws)))) if laws[1:] else laws[0]

    def _indicators(self, x: Any) -> Any:
        """(row, level), for the levels of all the columns in turn. A gap has none."""
        codes = np.concatenate([np.arange(n) for n in self.sizes])
        return x.reshape(len(x), -1)[:, np.repeat(np.arange(len(self.sizes)), self.sizes)] == codes

    def log_density(self, atoms: Atoms, data: Observations) -> Array:
        chances = jnp.concatenate([atoms[name] for name in self.atom_shapes], 1)
        indicators = self._indicators(data.x).T.astype(chances.dtype)
        return matmul(jnp.log(jnp.maximum(chances, _LEAST_CHANCE)), indicators)

    def log_partial(self, atoms: Atoms, data: Observations) -> tuple[Array, Any]:
        return self.log_density(atoms, data), 0.0

    def positions(self, data: Observations) -> Floats:
        x = self.native_rows(data)
        return np.where(np.isnan(x).repeat(self.sizes, 1), np.nan, self._indicators(x))

    def _formulas(self, base: Floats, blur: Floats) -> Formulas:
        return CategoricalFormulas(base, np.array(self.sizes, np.int64))

    def pack(self, atoms: Atoms) -> Floats:
        columns = [atoms[name] for name in self.atom_shapes]
        packed = np.zeros((*columns[0].shape[:-1], len(columns), max(self.sizes)))
        for j, chances in enumerate(columns):
            packed[..., j, : chances.shape[-1]] = np.log(np.maximum(chances, _LEAST_CHANCE))
        return packed

    def unpack(self, atoms: Floats) -> Atoms:
        return {
            name: np.maximum(np.exp(atoms[..., j, :n]), _LEAST_CHANCE)
            for j, (name, (n,)) in enumerate(self.atom_shapes.items())
        }


_NEEDS_DATA = (
    "{} takes its levels from the data, so they must be given, and not traced. To simulate like "
    "some data, call numpyro.handlers.uncondition(model) on them."
)


def require_levels(family: ConjugateFamily, data: Dataset) -> Any:
    if data.levels is None:
        raise ValueError(_NEEDS_DATA.format(type(family).__name__))
    return data.levels


@native_methods
class CategoricalFormulas(NamedTuple):
    """Each matrix has a row for each of the data's columns, along its levels. Statistics are the
    cluster's size and then the counts. A cache has the chances of joining, and then of staying.
    An atom has log chances.
    """

    base: Floats
    sizes: np.ndarray

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        d, most = len(self.sizes), int(self.sizes.max())
        return (d + 1, most), (2 * d, most), (d, most)

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        stats[k, 0, 0] += weight
        for j in range(len(self.sizes)):
            if not math.isnan(rows[row, j]):
                stats[k, j + 1, int(rows[row, j])] += weight

    def log_marginal(self, stats: Floats, k: int) -> float:
        prior, total = self.base[SHAPE], 0.0
        of_prior = math.lgamma(prior)
        for j in range(len(self.sizes)):
            before = after = prior * self.sizes[j]
            for level in range(self.sizes[j]):
                if stats[k, j + 1, level] > 0:
                    after += stats[k, j + 1, level]
                    total += math.lgamma(prior + stats[k, j + 1, level]) - of_prior
            total += math.lgamma(before) - math.lgamma(after)
        return total

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        d = len(self.sizes)
        for j in range(d):
            total = self.base[SHAPE] * self.sizes[j]
            for level in range(self.sizes[j]):
                total += stats[k, j + 1, level]
            for level in range(self.sizes[j]):
                count = self.base[SHAPE] + stats[k, j + 1, level]
                cache[k, j, level], cache[k, d + j, level] = (
                    count / total,
                    (count - 1) / (total - 1),
                )

    @inlined
    def log_chance(self, rows: Floats, row: int, cache: Floats, k: int, top: int) -> float:
        # One logarithm serves many columns.
        total, product = 0.0, 1.0
        for j in range(len(self.sizes)):
            if not math.isnan(rows[row, j]):
                product *= cache[k, top + j, int(rows[row, j])]
                if product < 1e-100:
                    total, product = total + math.log(product), 1.0
        return total + math.log(product)

    @inlined
    def log_join(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        return self.log_chance(rows, row, cache, k, 0)

    @inlined
    def log_stay(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        return self.log_chance(rows, row, cache, k, len(self.sizes))

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        for j in range(len(self.sizes)):
            total = 0.0
            for level in range(self.sizes[j]):
                draw = draw_log_gamma(rng, self.base[SHAPE] + stats[k, j + 1, level])
                atoms[slot, j, level], total = draw, log_add(total, draw) if level else draw
            for level in range(self.sizes[j]):
                atoms[slot, j, level] -= total

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        for r in range(len(out)):
            out[r] = 0.0
        for j in range(len(self.sizes)):
            for r in range(len(out)):
                if not math.isnan(columns[j, r]):
                    out[r] += atoms[k, j, int(columns[j, r])]

    def log_blur(self, atoms: Floats, k: int) -> float:
        return 0.0

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        """There is none."""

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        for j in range(len(self.sizes)):
            level, left = 0, rng.random() - math.exp(atoms[k, j, 0])
            while left > 0 and level + 1 < self.sizes[j]:
                level += 1
                left -= math.exp(atoms[k, j, level])
            out[j] = level
