"""What a family must add for its atoms to be integrated out. `poisson.py` is a short example."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.checks import array_module
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.base_measure import BaseMeasure, BaseRules
from numpyro_crm.mixture.families.family import Atoms, Family, Site
from numpyro_crm.mixture.families.formulas import Floats, Formulas
from numpyro_crm.mixture.families.moments import Moments


class ConjugateFamily(Family):
    is_discrete = False
    second_moments = "diagonal"
    """Which products of the features `statistics` needs: `"full"` or `"diagonal"`."""
    rounding_variance: Any = 0.0

    def __init__(self, base: BaseMeasure, **parameters: Any) -> None:
        # Arrays are traced, so a new data set of the same shape does not compile again.
        self.base, xp = base, array_module(parameters)
        vars(self).update({name: xp.asarray(value, float) for name, value in parameters.items()})

    @property
    @abstractmethod
    def atom_shapes(self) -> dict[str, Shape]:
        """In the order of `pack`."""

    @abstractmethod
    def formulas_on(self, base: Floats) -> Formulas:
        """A new instance, whose other arrays no other thread shares."""

    # What a family may override.

    def pack(self, atoms: Atoms) -> Floats:
        """The sites, with any leading axes, as the matrices of `Formulas`: filled row by row, with
        zeros after the last.
        """
        height, width = self.formulas().shapes[2]
        name, shape = next(iter(self.atom_shapes.items()))
        leading = atoms[name].shape[: atoms[name].ndim - len(shape)]
        packed = np.zeros((*leading, height, width))
        for name, view in ConjugateFamily.unpack(self, packed).items():
            view[...] = atoms[name]
        return packed

    def unpack(self, atoms: Floats) -> Atoms:
        rest, found = atoms.reshape(*atoms.shape[:-2], -1), {}
        for name, shape in self.atom_shapes.items():
            found[name] = rest[..., : math.prod(shape)].reshape(*rest.shape[:-1], *shape)
            rest = rest[..., math.prod(shape) :]
        return found

    def features(self, rows: Rows) -> Any:
        """A row of numbers for each observation: by default its covariates, and then its values."""
        if rows.covariates is None:
            return rows.matrix
        return array_module(rows).hstack([rows.covariates, rows.matrix])

    def native_rows(self, rows: Rows) -> Floats:
        return np.array(self.features(on_host(rows)), float, order="C")

    def positions(self, rows: Rows) -> Floats:
        """A point for each row, near those of like rows. It has NaN for each missing value."""
        return ConjugateFamily.native_rows(self, rows)

    def latent_rows(self, rows: Floats) -> np.ndarray | None:
        """Which of the `native_rows` hold drawn values; `None` if its formulas draw none."""
        return None

    def with_all_open(self, rows: Floats) -> Floats:
        """A sampler's `native_rows`, such that densities integrate out all that was drawn."""
        return rows

    def drawn_values(self, drawn: Floats) -> Floats:
        """The results of `draw_row`, in the order of the data's columns."""
        return drawn

    def log_carrier(self, rows: Rows) -> Any:
        """The part of each row's log density that no atom affects."""
        return 0.0

    def statistics(self, moments: Moments) -> Floats:
        """The statistics of clusters whose features have these moments, if it `has_moments`."""
        raise NotImplementedError

    # What follows, for one base measure or for those of a product.

    @property
    def parts(self) -> tuple["ConjugateFamily", ...]:
        return (self,)

    def split(self, rows: Rows) -> Iterator[tuple["ConjugateFamily", Rows]]:
        """Each part, with its own columns."""
        yield self, rows

    def bases_by_part(self, vectors: Floats) -> Iterator[tuple["ConjugateFamily", Floats]]:
        for part, rules in zip(self.parts, self.rules, strict=True):
            yield part, vectors[:, rules.start : rules.stop]

    def map_parts(self, function: Callable[[Any], Any]) -> Self:
        return function(self)

    @property
    def cluster_work(self) -> float:
        """About the operations in one marginal likelihood. A logarithm counts for eight."""
        sizes = ((part.atom_size, part.second_moments == "full") for part in self.parts)
        return sum(max(size**1.5 * is_full, 8 * size) for size, is_full in sizes)

    def formulas(self) -> Formulas:
        return self.formulas_on(self.base_vectors({}, 1)[0])

    def without_rounding(self) -> Self:
        return self.map_parts(lambda x: x.replace(rounding_variance=0 * x.rounding_variance))

    def with_bounds(self, has_bounds: bool) -> Self:
        def of_part(part: ConjugateFamily) -> ConjugateFamily:
            is_same = part.is_discrete or part.has_bounds == has_bounds
            return part if is_same else part.replace(has_bounds=has_bounds)

        return self.map_parts(of_part)

    def sample_base(self, site: Site) -> Self:
        return self.map_parts(lambda part: part.replace(base=part.base.sample(site)))

    @property
    def base_shapes(self) -> dict[str, Shape]:
        return {site: np.shape(value) for site, value, _ in self._base_entries() if site}

    @property
    def rules(self) -> tuple[BaseRules, ...]:
        """One for each base measure in `Formulas.base`."""
        starts = itertools.accumulate((part.base.size for part in self.parts), initial=0)
        return tuple(
            part.base.rules(start) for part, start in zip(self.parts, starts, strict=False)
        )

    def base_vectors(self, draws: dict[str, Any], count: int) -> Floats:
        """`Formulas.base` for each of `count` draws. What they lack keeps this family's value."""
        vectors = np.empty((count, sum(part.base.size for part in self.parts)))
        for site, value, place in self._base_entries():
            vectors[:, place] = np.reshape(draws.get(site, value), (-1, value.size))
        return vectors

    def base_sites(self, vectors: Floats) -> dict[str, Floats]:
        entries = self._base_entries()
        return {site: vectors[:, at].reshape(-1, *x.shape) for site, x, at in entries if site}

    def _base_entries(self) -> Iterator[tuple[Any, Any, slice]]:
        start = 0
        for site, value in (entry for part in self.parts for entry in part.base.entries):
            yield site, value, slice(start, start := start + np.size(value))


def on_host(rows: Rows) -> Rows:
    return jax.tree.map(lambda x: np.asarray(x, float), rows)


def as_conjugate(family: Family) -> ConjugateFamily:
    if not isinstance(family, ConjugateFamily):
        raise TypeError(f"{type(family).__name__} is not conjugate.")
    return family
