"""The draws of the mixing measure, and passes over them in standard units and bounded memory."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import in_blocks
from numpyro_crm._runtime.staging import staged
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.batches import log_predictives, no_statistics
from numpyro_crm.mixture.families.blocks import empty_block
from numpyro_crm.mixture.families.conjugate import ConjugateFamily, as_conjugate
from numpyro_crm.mixture.families.family import Atoms, Family
from numpyro_crm.mixture.families.formulas import linked
from numpyro_crm.mixture.measure import Measure
from numpyro_crm.mixture.results.scan import (
    DRAWN_LABEL,
    LOG_DENSITY,
    RESPONSIBILITIES,
    Tabulated,
    scan,
)

_VALUES_PER_CHUNK = 2**19
# In about nanoseconds: for a pass, and for a row and an atom apart from its parameters.
_WORK_OF_A_PASS, _FIXED_WORK = 1e8, 3
# For a censored value; and under full covariances, for a row with several.
_WORK_OF_AN_INTERVAL, _WORK_OF_A_LATTICE = 15, 1e3
# JAX sees blocks of one shape, so that it compiles once for all the summaries.
_JAX_DRAWS, _JAX_ROWS = 64, 256


@dataclass(frozen=True)
class Posterior:
    """Draws of a `Measure`, with the chains and their draws along one axis.

    Those of the infinite model have one more weight than atoms, which is the remainder's.
    """

    family: Family
    weights: np.ndarray
    atoms: Atoms
    base: Atoms
    """The sites of a learned base measure."""
    seed: int
    numbers: np.ndarray
    """Each draw has its own random numbers, so every summary sees the same labels."""
    group_weights: np.ndarray | None = None
    """(draw, group, component)."""

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def components(self) -> int:
        return self.weights.shape[1]

    @property
    def instantiated(self) -> int:
        return next(iter(self.atoms.values())).shape[1]

    def take(self, draws: Any) -> "Posterior":
        names = "weights", "atoms", "base", "numbers", "group_weights"
        fields = {name: getattr(self, name) for name in names}
        return replace(self, **jax.tree.map(lambda x: x[draws], fields))

    def weights_of(self, rows: Rows) -> np.ndarray:
        """(draw, row, component). For rows with no groups the second axis has one entry."""
        if rows.groups is None or self.group_weights is None:
            return self.weights[:, None]
        return self.group_weights[:, rows.groups]

    def subset(self, count: int) -> "Posterior":
        """At most `count` evenly spaced draws."""
        if count >= self.size:
            return self
        return self.take(np.unique(np.linspace(0, self.size - 1, count).astype(int)))

    def draws_for(self, rows: Rows, least: int, most: int) -> int:
        """Between these numbers: as many as a pass over these rows takes in a moment."""
        size = sum(x[0, 0].size for x in self.atoms.values())
        work = rows.size * (_FIXED_WORK + size**0.75)
        work += _WORK_OF_AN_INTERVAL * rows.is_censored.sum()
        work += _WORK_OF_A_LATTICE * rows.has_several_intervals.sum() * ("scale_tril" in self.atoms)
        work *= self.components
        return int(np.clip(_WORK_OF_A_PASS / work, least, most))

    def parts(self, values_per_draw: int) -> Iterator["Posterior"]:
        of_atoms = sum(x[0].size for x in jax.tree.leaves((self.atoms, self.group_weights)))
        length = max(_VALUES_PER_CHUNK // (values_per_draw + of_atoms), 1)
        return (self.take(slice(i, i + length)) for i in range(0, self.size, length))

    def bases(self) -> np.ndarray:
        return as_conjugate(self.family).base_vectors(self.base, self.size)

    def packed_atoms(self) -> np.ndarray:
        atoms = np.ascontiguousarray(as_conjugate(self.family).pack(self.atoms), float)
        return np.require(atoms.reshape(-1, *atoms.shape[2:]), requirements="W")

    def chunks(self, summary: int, data: Rows) -> Iterator[np.ndarray]:
        """A summary of `scan` for each draw and row, some draws at a time.

        Labels and responsibilities allow for rounding, as fitting did. Densities, which must
        integrate to 1, do not.
        """
        width = self.components if summary == RESPONSIBILITIES else 1
        family, back = self.family.for_rows(data), slice(None)
        family = family.without_rounding() if summary == LOG_DENSITY else family
        if family.has_missing or data.has_several_intervals.any():
            # Rows that lack the same values share their work, if they meet in a block.
            order = np.lexsort(~data.is_exact.reshape(data.matrix.shape).T)
            data, back = data.take(order), np.argsort(order)  # type: ignore[assignment]
        is_native = isinstance(family, ConjugateFamily)
        features = as_conjugate(family).native_rows(data) if is_native else None
        data = family.annotated(data)
        for part in replace(self, family=family).parts(data.size * width):
            out = np.empty((part.size, data.size, width))
            if summary == DRAWN_LABEL:
                part._fill_with_uniforms(out)
            if features is None:
                part._scan_by_jax(summary, data, out)
            else:
                part._scan_natively(summary, features, data.groups, out)
                if summary == LOG_DENSITY:
                    out += np.reshape(as_conjugate(family).log_carrier(data), (-1, 1))
            out = out[:, back]
            if summary == RESPONSIBILITIES:
                yield out
            else:
                yield out[..., 0] if summary == LOG_DENSITY else out[..., 0].astype(np.int32)

    def stack(self, summary: int, data: Rows) -> np.ndarray:
        return stacked(self.chunks(summary, data), self.size)

    def _fill_with_uniforms(self, out: np.ndarray) -> None:
        bits, position = np.random.PCG64(self.seed), 0
        rng = np.random.Generator(bits)
        for number, values in zip(self.numbers.tolist(), out, strict=True):
            bits.advance(number * values.size - position)
            rng.random(out=values)
            position = (number + 1) * values.size

    def _scan(
        self, formulas: Any, atoms: Any, rest: Any, rows: tuple[Any, Any], summary: int, out: Any
    ) -> None:
        features, groups = rows
        weights: Any = self.weights[:, None] if groups is None else self.group_weights
        with np.errstate(divide="ignore"):
            log_weights = np.log(np.ascontiguousarray(np.swapaxes(weights, 1, 2), float))
        groups = groups if groups is None else np.array(groups, np.int64)
        block = empty_block(features, self.components)
        scan(formulas, atoms, log_weights, rest, features, groups, summary, block, out)

    def _scan_natively(self, summary: int, features: Any, groups: Any, out: np.ndarray) -> None:
        formulas, rest = as_conjugate(self.family).formulas(), np.empty((0, 0))
        if self.components > self.instantiated:
            rest = log_predictives(formulas, no_statistics(formulas, 1), features, self.bases())
        self._scan(linked(formulas), self.packed_atoms(), rest, (features, groups), summary, out)

    def _scan_by_jax(self, summary: int, data: Rows, out: np.ndarray) -> None:
        for draws in in_blocks(np.arange(self.size), _JAX_DRAWS):
            part = self.take(draws)
            for rows in in_blocks(np.arange(data.size), _JAX_ROWS):
                drawn = part.weights, part.atoms, part.base
                table = np.array(_log_likelihoods(self.family, drawn, data.take(rows)), float)
                index, cells = np.arange(float(_JAX_ROWS))[:, None], np.ix_(draws, rows)
                found, table = np.ascontiguousarray(out[cells]), table.reshape(-1, 1, _JAX_ROWS)
                own = index, None if data.groups is None else data.groups[rows]
                part._scan(Tabulated(_JAX_ROWS), table, np.empty((0, 0)), own, summary, found)
                out[cells] = found


def stacked(chunks: Iterator[np.ndarray], size: int) -> np.ndarray:
    """As `concatenate`, which would hold everything twice."""
    first = next(chunks)
    whole, done = np.empty((size, *first.shape[1:]), first.dtype), 0
    for chunk in itertools.chain([first], chunks):
        whole[done : (done := done + len(chunk))] = chunk
    return whole


@staged
def _log_likelihoods(family: Family, draws: tuple[Any, Atoms, Atoms], rows: Rows) -> Array:
    def one_draw(draw: tuple[Array, Atoms, Atoms]) -> Array:
        weights, atoms, base = draw
        given = family.sample_base(lambda name, _: base[name])
        logs, n = jax.numpy.log(weights), len(next(iter(atoms.values())))
        return Measure(given, logs[:n], atoms, *logs[n:]).log_likelihoods(rows)

    return jax.lax.map(one_draw, draws)
