"""The draws of the mixing measure, and passes over them in standard units and bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm.mixture.components.batches import log_blurs, log_prior_predictives
from numpyro_crm.mixture.components.blocks import empty_block
from numpyro_crm.mixture.components.censoring import log_interval_probability
from numpyro_crm.mixture.components.conjugate import ConjugateFamily, as_conjugate
from numpyro_crm.mixture.components.family import Atoms, Family
from numpyro_crm.mixture.data.observations import Observations
from numpyro_crm.mixture.results.scan import DRAWN_LABEL, LOG_DENSITY, SHARES, Tabulated, scan
from numpyro_crm.numerics.staging import staged

_VALUES_PER_CHUNK = 2**21
# JAX sees blocks of one shape, so that it compiles once for all the summaries.
_JAX_DRAWS, _JAX_ROWS = 64, 256


@dataclass(frozen=True)
class Posterior:
    """Chains and draws lie along one axis.

    A draw of the infinite model has one more weight than atoms. It is that of all the atoms too
    small to list, whose mixture is the prior predictive law.
    """

    family: Family
    weights: np.ndarray
    atoms: Atoms
    base: Atoms
    """The sites of a learned base measure."""
    seed: int
    numbers: np.ndarray
    """Each draw has its own random numbers, so every summary sees the same labels."""

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def components(self) -> int:
        return self.weights.shape[1]

    @property
    def listed(self) -> int:
        return next(iter(self.atoms.values())).shape[1]

    def take(self, draws: Any) -> "Posterior":
        fields = {name: getattr(self, name) for name in ("weights", "atoms", "base", "numbers")}
        return replace(self, **jax.tree.map(lambda x: x[draws], fields))

    def subset(self, count: int) -> "Posterior":
        """At most `count` evenly spaced draws."""
        if count >= self.size:
            return self
        return self.take(np.unique(np.linspace(0, self.size - 1, count).astype(int)))

    def parts(self, values_per_draw: int) -> Iterator["Posterior"]:
        of_atoms = sum(x[0].size for x in self.atoms.values())
        length = max(_VALUES_PER_CHUNK // (values_per_draw + of_atoms), 1)
        return (self.take(slice(i, i + length)) for i in range(0, self.size, length))

    def bases(self) -> np.ndarray:
        return as_conjugate(self.family).base_vectors(self.base, self.size)

    def packed_atoms(self) -> np.ndarray:
        atoms = np.ascontiguousarray(as_conjugate(self.family).pack(self.atoms), float)
        return np.require(atoms.reshape(-1, *atoms.shape[2:]), requirements="W")

    def chunks(self, summary: int, data: Observations) -> Iterator[np.ndarray]:
        """A summary of `scan` for each draw and row, some draws at a time.

        Labels and shares allow for rounding, as fitting did. Densities, which must integrate to 1,
        do not.
        """
        width = self.components if summary == SHARES else 1
        family, back = self.family.for_rows(data), slice(None)
        if family.has_gaps:
            # Rows with the same gaps share their work, if they meet in a block.
            order = np.lexsort(np.isnan(data.x).reshape(data.size, -1).T)
            data, back = data.take_on_host(order), np.argsort(order)  # type: ignore[assignment]
        is_native = isinstance(family, ConjugateFamily) and data.bounds is None
        features = as_conjugate(family).native_rows(data) if is_native else None
        for part in replace(self, family=family).parts(data.size * width):
            out = np.empty((part.size, data.size, width))
            if summary == DRAWN_LABEL:
                part._fill_with_uniforms(out)
            if features is None:
                part._scan_by_jax(summary, data, out)
            else:
                part._scan_natively(summary, features, out)
                if summary == LOG_DENSITY:
                    out += np.reshape(as_conjugate(family).log_carrier(data), (-1, 1))
            out = out[:, back]
            if summary == SHARES:
                yield out
            else:
                yield out[..., 0] if summary == LOG_DENSITY else out[..., 0].astype(np.int32)

    def stack(self, summary: int, data: Observations) -> np.ndarray:
        return np.concatenate(list(self.chunks(summary, data)))

    def _fill_with_uniforms(self, out: np.ndarray) -> None:
        bits, position = np.random.PCG64(self.seed), 0
        rng = np.random.Generator(bits)
        for number, values in zip(self.numbers.tolist(), out, strict=True):
            bits.advance(number * values.size - position)
            rng.random(out=values)
            position = (number + 1) * values.size

    def _scan(
        self,
        formulas: Any,
        atoms: Any,
        rest: Any,
        features: Any,
        summary: int,
        out: np.ndarray,
        log_blur: Any = 0.0,
    ) -> None:
        with np.errstate(divide="ignore"):
            log_weights = np.log(np.ascontiguousarray(self.weights, float))
        log_weights[:, : self.listed] += log_blur
        block = empty_block(features, self.components)
        scan(formulas, atoms, log_weights, rest, features, summary, block, out)

    def _scan_natively(self, summary: int, features: np.ndarray, out: np.ndarray) -> None:
        family = as_conjugate(self.family)
        family = family.learning((), 0.0) if summary == LOG_DENSITY else family
        formulas, atoms, rest = family.formulas(), self.packed_atoms(), np.empty((0, 0))
        log_blur: Any = 0.0
        if self.components > self.listed:
            rest = log_prior_predictives(formulas, self.bases(), features)
        if np.any(family.blur):
            log_blur = log_blurs(formulas, atoms).reshape(self.size, -1)
        self._scan(formulas, atoms, rest, features, summary, out, log_blur)

    def _scan_by_jax(self, summary: int, data: Observations, out: np.ndarray) -> None:
        flags = self.components > self.listed, summary != LOG_DENSITY
        for draws in _blocks(self.size, _JAX_DRAWS):
            part = self.take(draws)
            for rows in _blocks(data.size, _JAX_ROWS):
                block = jax.tree.map(lambda x, rows=rows: x[rows], data)
                table = np.array(
                    _log_likelihoods(self.family, (part.atoms, part.base), block, *flags), float
                )
                index, cells = np.arange(float(_JAX_ROWS))[:, None], np.ix_(draws, rows)
                found, table = np.ascontiguousarray(out[cells]), table.reshape(-1, 1, _JAX_ROWS)
                part._scan(Tabulated(_JAX_ROWS), table, np.empty((0, 0)), index, summary, found)
                out[cells] = found


def _blocks(size: int, length: int) -> Iterator[np.ndarray]:
    """Indices in blocks of one length; the last is filled up with its last index."""
    return (np.minimum(first + np.arange(length), size - 1) for first in range(0, size, length))


@staged
def _log_likelihoods(
    family: Family, draws: tuple[Atoms, Atoms], data: Observations, has_rest: bool, blurred: bool
) -> Array:
    def one_draw(draw: tuple[Atoms, Atoms]) -> Array:
        atoms, base = draw
        table = (family.log_fit if blurred else family.log_likelihood)(atoms, data)
        if not has_rest:
            return table
        assert data.bounds is not None
        law = (
            as_conjugate(family)
            .sample_base(lambda name, _: base[name])
            .prior_predictive(data.covariates)
        )
        exact, interval = (
            data.bounds.lower == data.bounds.upper,
            log_interval_probability(law, *data.bounds),
        )
        return jnp.vstack([table, jnp.where(exact, law.log_prob(data.x), interval)])

    return jax.lax.map(one_draw, draws)
