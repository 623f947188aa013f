"""A product of conjugate families, each over its own columns."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import numpyro.distributions as dist
from numpy.random import Generator

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.native import inlined, native_methods
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.families.family import Atoms, Site
from numpyro_crm.mixture.families.formulas import BLOCK, Floats, Formulas
from numpyro_crm.mixture.families.independent_columns import IndependentColumns, Places, row_order


class Product(ConjugateFamily):
    """The parts are independent within a component, and have sites of different names. Only the
    first may draw missing values.
    """

    static_fields = ("places",)

    def __init__(self, parts: Sequence[ConjugateFamily], places: Places) -> None:
        self._parts, self.places = tuple(parts), places

    @property
    def parts(self) -> tuple[ConjugateFamily, ...]:
        return self._parts

    def map_parts(self, function: Callable[[Any], Any]) -> Self:
        return type(self)(list(map(function, self.parts)), self.places)

    def split(self, rows: Rows) -> Iterator[tuple[ConjugateFamily, Rows]]:
        for part, own in zip(self.parts, map(rows.select, self.places), strict=True):
            yield part, own._replace(bounds=None) if part.is_discrete else own

    @property
    def has_missing(self) -> bool:  # type: ignore[override]
        return any(part.has_missing for part in self.parts)

    def with_missing(self, columns: np.ndarray) -> Self:
        parts = [part.with_missing(own.x) for part, own in self.split(Rows(columns[None]))]
        return type(self)(parts, self.places)

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return {name: shape for part in self.parts for name, shape in part.atom_shapes.items()}

    def sample_atoms(self, site: Site) -> Atoms:
        return {name: x for part in self.parts for name, x in part.sample_atoms(site).items()}

    def likelihood(self, atoms: Atoms, rows: Rows | None = None) -> dist.Distribution:
        each = zip(self.parts, self.places, strict=True)
        laws = [part.likelihood(atoms, rows and rows.select(place)) for part, place in each]
        return IndependentColumns(laws, self.places)

    def obstacle_to_gradients(self) -> str | None:
        return next(filter(None, (part.obstacle_to_gradients() for part in self.parts)), None)

    def log_likelihood(self, atoms: Atoms, rows: Rows) -> Any:
        return sum(part.log_likelihood(atoms, own) for part, own in self.split(rows))

    def log_prior_predictive(self, rows: Rows) -> Any:
        return sum(part.log_prior_predictive(own) for part, own in self.split(rows))

    def log_carrier(self, rows: Rows) -> Any:
        return sum(part.log_carrier(own) for part, own in self.split(rows))

    def native_rows(self, rows: Rows) -> Floats:
        return np.hstack([part.native_rows(own) for part, own in self.split(rows)])

    def latent_rows(self, rows: Floats) -> np.ndarray | None:
        return self.parts[0].latent_rows(rows[:, : self._widths()[0]])

    def with_all_open(self, rows: Floats) -> Floats:
        first, others = np.split(rows, self._widths()[:1], 1)
        return np.hstack([self.parts[0].with_all_open(first), others])

    def _widths(self) -> list[int]:
        """The number of each part's features."""
        no_rows = Rows(np.empty((0, sum(map(len, self.places)))))
        return [part.native_rows(own).shape[1] for part, own in self.split(no_rows)]

    def drawn_values(self, drawn: Floats) -> Floats:
        return drawn[..., row_order(self.places)]

    def formulas_on(self, base: Floats) -> Formulas:
        """From the last part back, each is paired with all that follow it."""
        each = list(zip(self.parts, self.rules, self._widths(), self.places, strict=True))
        part, rules, *_ = each.pop()
        rest, rest_learns = part.formulas_on(base[rules.start :]), rules.learns_scale
        for part, rules, width, place in reversed(each):
            first = part.formulas_on(base[rules.start : rules.stop])
            (stat, _), (cached, _), (atom, _) = first.shapes
            starts, learns = (
                (width, len(place), stat, cached, atom),
                (rules.learns_scale, rest_learns),
            )
            rest = ProductFormulas(
                base[rules.start :], first, rest, *starts, *learns, np.zeros(BLOCK)
            )
            rest_learns = any(learns)
        return rest

    def pack(self, atoms: Atoms) -> Floats:
        parts = [part.pack(atoms) for part in self.parts]
        width = max(x.shape[-1] for x in parts)
        padding = [[(0, 0)] * (x.ndim - 1) + [(0, width - x.shape[-1])] for x in parts]
        return np.concatenate(list(map(np.pad, parts, padding)), -2)

    def unpack(self, atoms: Floats) -> Atoms:
        found: Atoms = {}
        for part in self.parts:
            height, width = part.formulas().shapes[2]
            found, atoms = found | part.unpack(atoms[..., :height, :width]), atoms[..., height:, :]
        return found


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
        first = self.first.log_marginal(stats, k)
        return first + self.second.log_marginal(stats[:, self.stat :], k)

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        self.first.refresh(stats, cache, k)
        self.second.refresh(stats[:, self.stat :], cache[:, self.cached :], k)

    @inlined
    def log_predictive(self, rows: Floats, row: int, cache: Floats, k: int, own: int) -> float:
        first = self.first.log_predictive(rows[:, : self.feature], row, cache, k, own)
        rest = rows[:, self.feature :]
        return first + self.second.log_predictive(rest, row, cache[:, self.cached :], k, own)

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        self.first.draw_atom(rng, stats, k, atoms, slot)
        self.second.draw_atom(rng, stats[:, self.stat :], k, atoms[:, self.atom :], slot)

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        spare = self.spare[: len(out)]
        self.first.log_densities(atoms, k, columns[: self.feature], out)
        self.second.log_densities(atoms[:, self.atom :], k, columns[self.feature :], spare)
        for r in range(len(out)):
            out[r] += spare[r]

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

    @inlined
    def log_predictive_as_drawn(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        first = self.first.log_predictive_as_drawn(rows[:, : self.feature], row, cache, k)
        rest = rows[:, self.feature :]
        return first + self.second.log_predictive_as_drawn(rest, row, cache[:, self.cached :], k)

    def fill_by_cluster(
        self, rng: Generator, rows: Floats, row: int, cache: Floats, k: int
    ) -> None:
        self.first.fill_by_cluster(rng, rows[:, : self.feature], row, cache, k)

    @inlined
    def fill_by_atom(self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int) -> None:
        self.first.fill_by_atom(rng, atoms, k, rows[:, : self.feature], row)
