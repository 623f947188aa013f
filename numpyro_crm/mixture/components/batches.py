"""A family's `Formulas`, called from Python on many clusters at once."""

from typing import cast

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.components.conjugate import Floats, Formulas, LatentFormulas
from numpyro_crm.numerics.native import entry, native

_NEGLIGIBLE_SHARE = 1e-8


def no_statistics(formulas: Formulas, clusters: int) -> Floats:
    return np.zeros((clusters, *formulas.shapes[0]))


def weighted_statistics(formulas: Formulas, rows: Floats, shares: Floats) -> Floats:
    """Under a weight for each (cluster, row)."""
    stats = no_statistics(formulas, len(shares))
    _add_rows(formulas, rows, np.ascontiguousarray(shares, float), stats)
    return stats


def filled_statistics(
    rng: Generator, formulas: Formulas, rows: Floats, shares: Floats, before: Floats
) -> Floats:
    """The same, where each cluster draws the gaps of its rows, given its statistics `before`."""
    stats, cache = (
        no_statistics(formulas, len(shares)),
        np.zeros((len(shares), *formulas.shapes[1])),
    )
    latent, shares = cast(LatentFormulas, formulas), np.ascontiguousarray(shares, float)
    _add_filled_rows(rng, latent, rows, shares, np.ascontiguousarray(before), cache, stats)
    return stats


def log_marginals(formulas: Formulas, stats: Floats) -> Floats:
    out = np.empty(len(stats))
    _log_marginals(formulas, np.ascontiguousarray(stats), out)
    return out


def log_predictives(formulas: Formulas, stats: Floats, rows: Floats) -> Floats:
    """The log density of one more observation, for each (cluster, row)."""
    out, cache = np.empty((len(stats), len(rows))), np.zeros((len(stats), *formulas.shapes[1]))
    _log_predictives(
        formulas, formulas.base[None].copy(), np.ascontiguousarray(stats), cache, rows, out
    )
    return out


def log_prior_predictives(formulas: Formulas, bases: Floats, rows: Floats) -> Floats:
    """For each (base measure, row)."""
    out, cache = np.empty((len(bases), len(rows))), np.zeros((1, *formulas.shapes[1]))
    _log_predictives(formulas, bases, no_statistics(formulas, 1), cache, rows, out)
    return out


def log_blurs(formulas: Formulas, atoms: Floats) -> Floats:
    out = np.empty(len(atoms))
    _log_blurs(formulas, atoms, out)
    return out


def draw_atoms(
    rng: Generator,
    formulas: Formulas,
    stats: Floats,
    clusters: np.ndarray,
    bases: Floats | None = None,
) -> Floats:
    """An atom for each entry of `clusters`, from the posterior of the cluster that it names.

    `bases` has the base measure of each row of `clusters`, and is by default that of `formulas`.
    """
    bases = formulas.base[None].copy() if bases is None else bases
    atoms, flat = np.empty((clusters.size, *formulas.shapes[2])), clusters.astype(np.int64).ravel()
    _draw_atoms(rng, formulas, bases, np.ascontiguousarray(stats), flat, atoms)
    return atoms.reshape(*clusters.shape, *atoms.shape[1:])


@native
def copy_vector(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@entry
def _add_rows(formulas: Formulas, rows: Floats, shares: Floats, stats: Floats) -> None:
    for k in range(len(shares)):
        for row in range(len(rows)):
            if shares[k, row] > _NEGLIGIBLE_SHARE:
                formulas.add_row(rows, row, shares[k, row], stats, k)


@entry
def _add_filled_rows(
    rng: Generator,
    formulas: LatentFormulas,
    rows: Floats,
    shares: Floats,
    before: Floats,
    cache: Floats,
    stats: Floats,
) -> None:
    for k in range(len(shares)):
        formulas.refresh(before, cache, k)
        for row in range(len(rows)):
            if shares[k, row] > _NEGLIGIBLE_SHARE:
                formulas.fill_by_cluster(rng, rows, row, cache, k)
                formulas.add_row(rows, row, shares[k, row], stats, k)


@entry
def _log_marginals(formulas: Formulas, stats: Floats, out: Floats) -> None:
    for k in range(len(stats)):
        out[k] = formulas.log_marginal(stats, k)


@entry
def _log_predictives(
    formulas: Formulas, bases: Floats, stats: Floats, cache: Floats, rows: Floats, out: Floats
) -> None:
    for i in range(len(bases)):
        copy_vector(bases[i], formulas.base)
        for k in range(len(stats)):
            formulas.refresh(stats, cache, k)
            for row in range(len(rows)):
                out[i * len(stats) + k, row] = formulas.log_join(rows, row, cache, k)


@entry
def _log_blurs(formulas: Formulas, atoms: Floats, out: Floats) -> None:
    for k in range(len(atoms)):
        out[k] = formulas.log_blur(atoms, k)


@entry
def _draw_atoms(
    rng: Generator,
    formulas: Formulas,
    bases: Floats,
    stats: Floats,
    clusters: np.ndarray,
    atoms: Floats,
) -> None:
    for i in range(len(bases)):
        copy_vector(bases[i], formulas.base)
        each = len(clusters) // len(bases)
        for slot in range(i * each, (i + 1) * each):
            formulas.draw_atom(rng, stats, clusters[slot], atoms, slot)
