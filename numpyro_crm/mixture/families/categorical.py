"""Independent categories, with a Dirichlet base measure."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.random import Generator

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.native import inlined, native_methods
from numpyro_crm._runtime.products import matmul
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.base_measure import SHAPE, BaseMeasure
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.families.family import Atoms, Site
from numpyro_crm.mixture.families.formulas import SIZE, Floats, Formulas
from numpyro_crm.mixture.families.independent_columns import IndependentColumns
from numpyro_crm.numerics.scalars import draw_index

COUNTS = 1
"""Where the columns' counts begin among the statistics."""
# A vague prior draws values below any float32; such levels are as good as impossible either way.
_LEAST_PROBABILITY = 1e-30
_LEAST_TOTAL = 1e-290
_MOST_INDICATORS, _FEW_LEVELS = 32, 10


class CategoricalFamily(ConjugateFamily):
    is_discrete = True
    static_fields = ("sites", "sizes")

    def __init__(self, base: BaseMeasure, sizes: dict[str, int]) -> None:
        """`sizes` has each column's site, and its number of levels."""
        self.base, self.sites, self.sizes = base, tuple(sizes), tuple(sizes.values())

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return {site: (size,) for site, size in zip(self.sites, self.sizes, strict=True)}

    def sample_atoms(self, site: Site) -> Atoms:
        atoms = {}
        for name, shape in self.atom_shapes.items():
            law = dist.Dirichlet(self.base.shape * jnp.ones(shape), validate_args=False)
            atoms[name] = site(name, law)
            if jnp.shape(atoms[name])[-1:] != shape:
                raise ValueError(
                    f"The values given for {name!r} have shape {jnp.shape(atoms[name])}, but that "
                    f"column has {shape[0]} level(s) in these rows. Declare all its levels in its "
                    "type, with pandas.CategoricalDtype or polars.Enum."
                )
        return atoms

    def likelihood(self, atoms: Atoms, rows: Rows | None = None) -> dist.Distribution:
        laws = [dist.Categorical(atoms[name], validate_args=False) for name in self.atom_shapes]
        return (
            IndependentColumns(laws, tuple((j,) for j in range(len(laws)))) if laws[1:] else laws[0]
        )

    def log_likelihood(self, atoms: Atoms, rows: Rows) -> Array:
        logs = [jnp.log(jnp.maximum(atoms[name], _LEAST_PROBABILITY)) for name in self.sites]
        x, few = rows.matrix, [j for j, size in enumerate(self.sizes) if size <= _MOST_INDICATORS]
        total = jnp.zeros((len(logs[0]), rows.size))
        if few:
            # One product serves them all, and its gradient is far quicker than a lookup's.
            sizes = [self.sizes[j] for j in few]
            indicators = x[:, np.repeat(few, sizes)] == np.concatenate(list(map(np.arange, sizes)))
            total += matmul(jnp.hstack([logs[j] for j in few]), indicators.T.astype(total.dtype))
        for j in sorted(set(range(len(logs))) - set(few)):
            found = logs[j][:, jnp.nan_to_num(x[:, j]).astype(int)]
            total += jnp.where(jnp.isnan(x[:, j]), 0.0, found)
        return total

    def log_prior_predictive(self, rows: Rows) -> Array:
        return -(jnp.reshape(rows.is_exact, (rows.size, -1)) * np.log(self.sizes)).sum(1)

    def positions(self, rows: Rows) -> Floats:
        """Each level is a unit vector; where they are many, a random one of few dimensions."""
        rng, found = np.random.default_rng(0), []
        for codes, size in zip(self.native_rows(rows).T, self.sizes, strict=True):
            width = min(size, _MOST_INDICATORS)
            points = np.eye(size) if size == width else rng.normal(0, width**-0.5, (size, width))
            points = np.vstack([points, np.full(width, np.nan)])
            found.append(points[np.nan_to_num(codes, nan=size).astype(int)])
        return np.hstack(found)

    def formulas_on(self, base: Floats) -> Formulas:
        return CategoricalFormulas(base, np.array(self.sizes, np.int64))

    def pack(self, atoms: Atoms) -> Floats:
        columns = [atoms[name] for name in self.atom_shapes]
        packed = np.zeros((*columns[0].shape[:-1], len(columns), max(self.sizes)))
        for j, probabilities in enumerate(columns):
            packed[..., j, : probabilities.shape[-1]] = np.log(
                np.maximum(probabilities, _LEAST_PROBABILITY)
            )
        return packed

    def unpack(self, atoms: Floats) -> Atoms:
        return {
            name: np.maximum(np.exp(atoms[..., j, :n]), _LEAST_PROBABILITY)
            for j, (name, (n,)) in enumerate(self.atom_shapes.items())
        }


@native_methods
class CategoricalFormulas(NamedTuple):
    """Each matrix has a row for each of the data's columns, along its levels. Statistics are the
    cluster's size and then the counts. A cache has the posterior predictive probabilities,
    and then the leave-one-out ones. An atom has log probabilities.
    """

    base: Floats
    sizes: np.ndarray

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        d, most = len(self.sizes), int(self.sizes.max())
        return (d + 1, most), (2 * d, most), (d, most)

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        stats[k, SIZE, 0] += weight
        for j in range(len(self.sizes)):
            if not math.isnan(rows[row, j]):
                stats[k, COUNTS + j, int(rows[row, j])] += weight

    def log_marginal(self, stats: Floats, k: int) -> float:
        prior, total = self.base[SHAPE], 0.0
        of_prior = math.lgamma(prior)
        for j in range(len(self.sizes)):
            before = after = prior * self.sizes[j]
            for level in range(self.sizes[j]):
                if stats[k, COUNTS + j, level] > 0:
                    after += stats[k, COUNTS + j, level]
                    total += math.lgamma(prior + stats[k, COUNTS + j, level]) - of_prior
            total += math.lgamma(before) - math.lgamma(after)
        return total

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        d = len(self.sizes)
        for j in range(d):
            total = self.base[SHAPE] * self.sizes[j]
            for level in range(self.sizes[j]):
                total += stats[k, COUNTS + j, level]
            for level in range(self.sizes[j]):
                count = self.base[SHAPE] + stats[k, COUNTS + j, level]
                cache[k, j, level] = count / total
                cache[k, d + j, level] = (count - 1) / (total - 1)

    @inlined
    def log_predictive(self, rows: Floats, row: int, cache: Floats, k: int, own: int) -> float:
        # One logarithm serves many columns.
        total, product, top = 0.0, 1.0, own * len(self.sizes)
        for j in range(len(self.sizes)):
            if not math.isnan(rows[row, j]):
                product *= cache[k, top + j, int(rows[row, j])]
                if product < 1e-100:
                    total, product = total + math.log(product), 1.0
        return total + math.log(product)

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        for j in range(len(self.sizes)):
            total = 0.0
            for level in range(self.sizes[j]):
                atoms[slot, j, level] = rng.standard_gamma(
                    self.base[SHAPE] + stats[k, COUNTS + j, level]
                )
                total += atoms[slot, j, level]
            if total < _LEAST_TOTAL:
                # Only a tiny concentration gives that, and then one level has it all.
                atoms[slot, j, draw_index(rng, self.sizes[j])] = total = 1.0
            for level in range(self.sizes[j]):
                atoms[slot, j, level] = math.log(max(atoms[slot, j, level] / total, 1e-300))

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        for r in range(len(out)):
            out[r] = 0.0
        for j in range(len(self.sizes)):
            column = columns[j]
            if self.sizes[j] > _FEW_LEVELS:
                for r in range(len(out)):
                    if not math.isnan(column[r]):
                        out[r] += atoms[k, j, int(column[r])]
                continue
            # Comparisons take vector instructions, and a lookup does not.
            for level in range(0, self.sizes[j], 2):
                first, second = atoms[k, j, level], atoms[k, j, min(level + 1, self.sizes[j] - 1)]
                for r in range(len(out)):
                    out[r] += (
                        first if column[r] == level else second if column[r] == level + 1 else 0.0
                    )

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        """There is none."""

    @inlined
    def log_predictive_as_drawn(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        return self.log_predictive(rows, row, cache, k, 0)

    def fill_by_cluster(
        self, rng: Generator, rows: Floats, row: int, cache: Floats, k: int
    ) -> None:
        """No value is drawn."""

    @inlined
    def fill_by_atom(self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int) -> None:
        """No value is drawn."""

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        for j in range(len(self.sizes)):
            level, left = 0, rng.random() - math.exp(atoms[k, j, 0])
            while left > 0 and level + 1 < self.sizes[j]:
                level += 1
                left -= math.exp(atoms[k, j, level])
            out[j] = level
