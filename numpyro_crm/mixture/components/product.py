"""A product of two conjugate families, each over its own columns."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.random import Generator

from numpyro_crm.mixture.components.base_measure import BaseRules
from numpyro_crm.mixture.components.conjugate import BLOCK, ConjugateFamily, Floats, Formulas
from numpyro_crm.mixture.components.family import Atoms, Site
from numpyro_crm.mixture.components.side_by_side import Places, SideBySide, row_order
from numpyro_crm.mixture.data.observations import Dataset, Observations, Units, pick
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.numerics.arrays import Shape
from numpyro_crm.numerics.native import inlined, native_methods


class Product(ConjugateFamily):
    """The parts are independent within a component, and have sites of different names. Only the
    first may rescale its columns, or keep drawn values in their gaps.
    """

    data_ndim = 2
    static_fields: tuple[str, ...] = ("places",)
    parts: tuple[ConjugateFamily, ...]
    places: Places

    def _of(self, parts: Iterable[ConjugateFamily]) -> Self:
        other = copy.copy(self)
        other.parts = tuple(parts)
        return other

    def _each(self) -> Iterator[tuple[ConjugateFamily, tuple[int, ...]]]:
        return zip(self.parts, self.places, strict=True)

    def _with_rows(self, data: Observations) -> Iterator[tuple[ConjugateFamily, Observations]]:
        return ((part, Observations(pick(data.x, own))) for part, own in self._each())

    def _merged(self, of_part: Callable[[ConjugateFamily], dict[str, Any]]) -> dict[str, Any]:
        return {name: value for part in self.parts for name, value in of_part(part).items()}

    def _first_units(self, units: Units) -> Units:
        return Units(pick(units.shift, self.places[0]), pick(units.scale, self.places[0]))

    def _spread_out(self, first: Units) -> Units:
        shift, scale = np.zeros(sum(map(len, self.places))), np.ones(sum(map(len, self.places)))
        shift[list(self.places[0])], scale[list(self.places[0])] = first[:2]
        return Units(shift, scale)

    def check(self, data: Dataset) -> None:
        super().check(data)
        for part, own in self._each():
            part.check(data.select(own))

    @property
    def is_complete(self) -> bool:
        """As far as units and rounding go."""
        return self.parts[0].is_complete

    @property
    def has_full_blur(self) -> bool:  # type: ignore[override]
        return self.parts[0].has_full_blur

    @property
    def blur(self) -> Any:
        return self.parts[0].blur

    def own_units(self, summary: Units) -> Units:
        return self._spread_out(self.parts[0].own_units(self._first_units(summary)))

    def units(self, data: Dataset, summary: Units) -> Units:
        own = data.select(self.places[0])
        return self._spread_out(self.parts[0].units(own, self._first_units(summary)))

    def standardized(self, units: Units, summary: Units) -> Self:
        first = self.parts[0].standardized(self._first_units(units), self._first_units(summary))
        return self._of([first, self.parts[1].standardized(Units(), Units())])

    def site_maps(self, units: Units) -> dict[str, Affine]:
        return self.parts[0].site_maps(self._first_units(units))

    def left_out(self) -> tuple[str, ...]:
        return tuple(site for part in self.parts for site in part.left_out())

    def learning(self, learned: tuple[str, ...], blur: Any) -> Self:
        first, second = self.parts
        return self._of([first.learning(learned, blur), second.learning(learned, 0.0)])

    def allowing_gaps(self, columns: np.ndarray) -> Self:
        return self._of(part.allowing_gaps(pick(columns, own)) for part, own in self._each())

    @property
    def has_gaps(self) -> bool:  # type: ignore[override]
        return any(part.has_gaps for part in self.parts)

    @property
    def site_dims(self) -> dict[str, list[str]]:
        return self._merged(lambda part: part.site_dims)

    @property
    def base_shapes(self) -> dict[str, Shape]:
        return self._merged(lambda part: part.base_shapes)

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return self._merged(lambda part: part.atom_shapes)

    def coordinates(self, data: Dataset) -> dict[str, Any]:
        found = [part.coordinates(data.select(own)) for part, own in self._each()]
        return found[0] | found[1]

    def sample_base(self, site: Site) -> Self:
        return self._of(part.sample_base(site) for part in self.parts)

    def sample_atoms(self, site: Site) -> Atoms:
        return self._merged(lambda part: part.sample_atoms(site))

    def likelihood(self, atoms: Atoms, covariates: Any = None) -> dist.Distribution:
        return SideBySide([part.likelihood(atoms) for part in self.parts], self.places)

    def log_likelihood(self, atoms: Atoms, data: Observations) -> Array:
        first, second = (part.log_likelihood(atoms, rows) for part, rows in self._with_rows(data))
        return first + second

    def log_fit(self, atoms: Atoms, data: Observations) -> Array:
        first, second = (part.log_fit(atoms, rows) for part, rows in self._with_rows(data))
        return first + second

    @property
    def rules(self) -> tuple[BaseRules, ...]:
        (first,), (second,) = (part.rules for part in self.parts)
        return first, second._replace(start=first.stop, stop=first.stop + second.stop)

    def arguments(self) -> Floats:
        return np.concatenate([part.arguments() for part in self.parts])

    def base_vectors(self, draws: dict[str, Any], count: int) -> Floats:
        return np.hstack([part.base_vectors(draws, count) for part in self.parts])

    def base_sites(self, vectors: Floats) -> dict[str, Floats]:
        first, second = np.split(vectors, [self.rules[0].stop], 1)
        return self.parts[0].base_sites(first) | self.parts[1].base_sites(second)

    def formulas(self, base: Floats | None = None) -> Formulas:
        base = self.base_vectors({}, 1)[0] if base is None else base
        bases = np.split(base, [self.rules[0].stop])
        first, second = (part.formulas(own) for part, own in zip(self.parts, bases, strict=True))
        no_rows = np.empty((0, sum(map(len, self.places))))
        width = self.parts[0].native_rows(Observations(pick(no_rows, self.places[0]))).shape[1]
        (stat, _), (cached, _), (atom, _) = first.shapes
        starts = width, len(self.places[0]), stat, cached, atom
        learns = self.rules[0].learns_scale, self.rules[1].learns_scale
        return ProductFormulas(base, first, second, *starts, *learns, np.zeros(BLOCK))

    def native_rows(self, data: Observations) -> Floats:
        return np.hstack([part.native_rows(rows) for part, rows in self._with_rows(data)])

    def positions(self, data: Observations) -> Floats:
        return np.hstack([part.positions(rows) for part, rows in self._with_rows(data)])

    def latent_rows(self, rows: Floats) -> np.ndarray | None:
        return self.parts[0].latent_rows(rows[:, : -len(self.places[1])])

    def log_carrier(self, data: Observations) -> Any:
        return sum(part.log_carrier(rows) for part, rows in self._with_rows(data))

    def drawn_values(self, drawn: Floats) -> Floats:
        return drawn[..., row_order(self.places)]

    def pack(self, atoms: Atoms) -> Floats:
        parts = [part.pack(atoms) for part in self.parts]
        width = max(x.shape[-1] for x in parts)
        padding = [[(0, 0)] * (x.ndim - 1) + [(0, width - x.shape[-1])] for x in parts]
        return np.concatenate(list(map(np.pad, parts, padding)), -2)

    def unpack(self, atoms: Floats) -> Atoms:
        (top, first), (_, second) = (part.formulas().shapes[2] for part in self.parts)
        found = self.parts[0].unpack(atoms[..., :top, :first])
        return found | self.parts[1].unpack(atoms[..., top:, :second])


@native_methods
class ProductFormulas(NamedTuple):
    """The parts' features and values lie side by side, and their matrices one above the other.
    The numbers say where the second part's begin.
    """

    base: Floats
    first: Any
    second: Any
    feature: int
    value: int
    stat: int
    cached: int
    atom: int
    first_learns_scale: bool
    second_learns_scale: bool
    spare: Floats

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        pairs = zip(self.first.shapes, self.second.shapes, strict=True)
        return tuple((above[0] + below[0], max(above[1], below[1])) for above, below in pairs)

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        self.first.add_row(rows[:, : self.feature], row, weight, stats, k)
        self.second.add_row(rows[:, self.feature :], row, weight, stats[:, self.stat :], k)

    def log_marginal(self, stats: Floats, k: int) -> float:
        return self.first.log_marginal(stats, k) + self.second.log_marginal(
            stats[:, self.stat :], k
        )

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        self.first.refresh(stats, cache, k)
        self.second.refresh(stats[:, self.stat :], cache[:, self.cached :], k)

    @inlined
    def log_join(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        first = self.first.log_join(rows[:, : self.feature], row, cache, k)
        return first + self.second.log_join(
            rows[:, self.feature :], row, cache[:, self.cached :], k
        )

    @inlined
    def log_stay(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        first = self.first.log_stay(rows[:, : self.feature], row, cache, k)
        return first + self.second.log_stay(
            rows[:, self.feature :], row, cache[:, self.cached :], k
        )

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        self.first.draw_atom(rng, stats, k, atoms, slot)
        self.second.draw_atom(rng, stats[:, self.stat :], k, atoms[:, self.atom :], slot)

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        spare = self.spare[: len(out)]
        self.first.log_densities(atoms, k, columns[: self.feature], out)
        self.second.log_densities(atoms[:, self.atom :], k, columns[self.feature :], spare)
        for r in range(len(out)):
            out[r] += spare[r]

    def log_blur(self, atoms: Floats, k: int) -> float:
        return self.first.log_blur(atoms, k)

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        if self.first_learns_scale:
            self.first.draw_scale(rng, atoms, count)
        if self.second_learns_scale:
            self.second.draw_scale(rng, atoms[:, self.atom :], count)

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        self.first.draw_row(rng, atoms, k, rows[:, : self.feature], row, out)
        rest = rows[:, self.feature :]
        self.second.draw_row(rng, atoms[:, self.atom :], k, rest, row, out[self.value :])

    def fill_by_cluster(
        self, rng: Generator, rows: Floats, row: int, cache: Floats, k: int
    ) -> None:
        self.first.fill_by_cluster(rng, rows[:, : self.feature], row, cache, k)

    def fill_by_atom(self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int) -> None:
        self.first.fill_by_atom(rng, atoms, k, rows[:, : self.feature], row)
