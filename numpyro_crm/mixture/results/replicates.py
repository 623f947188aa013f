"""New data sets from the draws of a fit, in standard units."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.random import Generator

from numpyro_crm._runtime.staging import double_precision, staged, widen
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.batches import draw_atoms, draw_own_atoms, no_statistics
from numpyro_crm.mixture.families.conjugate import ConjugateFamily, as_conjugate
from numpyro_crm.mixture.families.family import Atoms, Family
from numpyro_crm.mixture.families.formulas import linked
from numpyro_crm.mixture.measure import Measure
from numpyro_crm.mixture.results.posterior import Posterior
from numpyro_crm.mixture.results.scan import draw_rows
from numpyro_crm.numerics.uniforms import as_key


def replicates(seed: int, posterior: Posterior, data: Rows) -> Iterator[np.ndarray]:
    """(draw, row, ...), with the covariates of these data, some draws at a time."""
    rng = np.random.default_rng([seed, 1])
    whole = posterior.family.with_missing(np.zeros(data.matrix.shape[1], bool))
    whole, data = whole.with_bounds(False), data._replace(bounds=None)
    for part in replace(posterior, family=whole).parts(data.x.size):
        yield draw_given_labels(rng, part, _labels(rng, part, data), data, False)


def draw_given_labels(
    rng: Generator, posterior: Posterior, labels: np.ndarray, data: Rows, is_given: bool
) -> np.ndarray:
    """If the data are given, only what they lack counts, and is drawn given the rest."""
    if isinstance(posterior.family, ConjugateFamily):
        return _natively(rng, posterior, labels, data, is_given)
    return _by_jax(rng, posterior, labels, data)


def _labels(rng: Generator, posterior: Posterior, data: Rows) -> np.ndarray:
    """(draw, row). All the cumulative weights are laid end to end, so one search serves all."""
    weights, law = posterior.weights, np.arange(posterior.size)[:, None]
    if data.groups is not None and posterior.group_weights is not None:
        weights = posterior.group_weights.reshape(-1, posterior.components)
        law = law * posterior.group_weights.shape[1] + data.groups
    totals = np.cumsum(weights, 1, dtype=float)
    edges = (totals / totals[:, -1:] + np.arange(len(totals))[:, None]).ravel()
    found = np.searchsorted(edges, rng.random((posterior.size, data.size)) + law, "right")
    return np.minimum(found - law * posterior.components, posterior.components - 1)


def _natively(
    rng: Generator, part: Posterior, labels: np.ndarray, data: Rows, is_given: bool
) -> np.ndarray:
    family = as_conjugate(part.family)
    formulas, atoms, is_fresh = family.formulas(), part.packed_atoms(), labels == part.instantiated
    labels = labels + part.instantiated * np.arange(part.size)[:, None]
    labels[is_fresh] = len(atoms) + np.arange(is_fresh.sum())
    (draws, rows), features = np.nonzero(is_fresh), family.native_rows(data)
    bases = part.bases()[draws]
    if is_given:
        is_latent = family.latent_rows(features) is not None
        fresh = draw_own_atoms(rng, formulas, features[rows], bases, is_latent)
    else:
        fresh = draw_atoms(rng, formulas, no_statistics(formulas, 1), np.zeros(len(bases)), bases)
    out = np.zeros((*labels.shape, data.x.size // data.size))
    draw_rows(rng, linked(formulas), np.concatenate([atoms, fresh]), labels, features, out)
    values = family.drawn_values(out).reshape(part.size, *data.x.shape)
    return values.astype(int if family.is_discrete else float)


def _by_jax(rng: Generator, part: Posterior, labels: np.ndarray, data: Rows) -> np.ndarray:
    keys = rng.integers(2**32, size=(part.size, 2), dtype=np.uint32)
    # Counts may need 64 bits.
    with double_precision():
        atoms = {name: x.astype(float) for name, x in part.atoms.items()}
        rest = 0.0 if part.components > part.instantiated else None
        return np.asarray(_simulate(widen(part.family), keys, atoms, labels, rest))


@staged
def _simulate(family: Family, keys: Any, atoms: Atoms, labels: Any, rest: float | None) -> Array:
    def simulate(draw: tuple[Array, Atoms, Array]) -> Array:
        key, atoms, labels = draw
        # Given the labels, only the number of the weights matters.
        unused = np.zeros(len(next(iter(atoms.values()))))
        return Measure(family, unused, atoms, rest).simulate(key, labels)  # type: ignore[arg-type]

    return jax.lax.map(simulate, (as_key(keys), atoms, labels))
