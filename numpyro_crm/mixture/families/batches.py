"""A family's `Formulas`, called from Python on many clusters at once."""

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import entry, native
from numpyro_crm.mixture.families.formulas import (
    NEGLIGIBLE_WEIGHT,
    Floats,
    Formulas,
    LinkedFormulas,
    linked,
)

_VALUES_AT_ONCE = 2**20


def no_statistics(formulas: Formulas, clusters: int) -> Floats:
    return np.zeros((clusters, *formulas.shapes[0]))


def weighted_statistics(
    formulas: Formulas, rows: Floats, weights: Floats, fill: tuple[Generator, Floats] | None = None
) -> Floats:
    """Under a weight for each (cluster, row).

    With `fill`, each cluster first draws what its rows lack, given these earlier statistics.
    """
    stats, cache = (np.zeros((len(weights), *shape)) for shape in formulas.shapes[:2])
    rng, before = (None, stats) if fill is None else (fill[0], np.ascontiguousarray(fill[1]))
    _add_rows(
        rng, linked(formulas), rows, np.ascontiguousarray(weights, float), before, cache, stats
    )
    return stats


def row_statistics(rng: Generator, formulas: Formulas, stats: Floats, rows: Floats) -> Floats:
    """(row, entry): what each row adds to those entries of a cluster's `stats` that are not 0.

    What a row lacks is first drawn from the cluster's predictive law.
    """
    cache, found = np.zeros((1, *formulas.shapes[1])), []
    for part in np.array_split(rows, 1 + len(rows) * stats.size // _VALUES_AT_ONCE):
        each = no_statistics(formulas, len(part))
        _add_apart(rng, linked(formulas), part.copy(), stats[None].copy(), cache, each)
        found.append(each[:, stats != 0])
    return np.concatenate(found)


def log_marginals(formulas: Formulas, stats: Floats) -> Floats:
    out = np.empty(len(stats))
    _log_marginals(linked(formulas), np.ascontiguousarray(stats), out)
    return out


def log_predictives(
    formulas: Formulas, stats: Floats, rows: Floats, bases: Floats | None = None
) -> Floats:
    """The posterior predictive, for each (cluster, row), under each of `bases` in turn."""
    bases = formulas.base[None].copy() if bases is None else bases
    out, slots = (
        np.empty((len(bases), len(stats) * len(rows))),
        np.arange(len(stats), dtype=np.int64),
    )
    cache = np.zeros((len(stats), *formulas.shapes[1]))
    _log_predictives(linked(formulas), bases, np.ascontiguousarray(stats), cache, slots, rows, out)
    return out.reshape(len(bases) * len(stats), len(rows))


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
    _draw_atoms(rng, linked(formulas), bases, np.ascontiguousarray(stats), flat, atoms)
    return atoms.reshape(*clusters.shape, *atoms.shape[1:])


def draw_own_atoms(
    rng: Generator, formulas: Formulas, rows: Floats, bases: Floats, is_latent: bool
) -> Floats:
    """For each row, an atom from the posterior given that row alone, under its own base measure."""
    stats, cache = (np.zeros((len(rows) + 1, *shape)) for shape in formulas.shapes[:2])
    _add_each_row(rng if is_latent else None, linked(formulas), bases, rows.copy(), cache, stats)
    return draw_atoms(rng, formulas, stats, np.arange(len(rows)), bases)


@native
def copy_vector(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@entry
def _add_rows(
    rng: Generator | None,
    formulas: LinkedFormulas,
    rows: Floats,
    weights: Floats,
    before: Floats,
    cache: Floats,
    stats: Floats,
) -> None:
    for k in range(len(weights)):
        if rng is not None:
            formulas.refresh(before, cache, k)
            for row in range(len(rows)):
                if weights[k, row] > NEGLIGIBLE_WEIGHT:
                    formulas.fill_by_cluster(rng, rows, row, cache, k)
        formulas.add_weighted_rows(rows, weights[k], stats, k)


@entry
def _add_each_row(
    rng: Generator | None,
    formulas: Formulas,
    bases: Floats,
    rows: Floats,
    cache: Floats,
    stats: Floats,
) -> None:
    for row in range(len(rows)):
        if rng is not None:
            copy_vector(bases[row], formulas.base)
            formulas.refresh(stats, cache, row)
            formulas.fill_by_cluster(rng, rows, row, cache, row)
        formulas.add_row(rows, row, 1.0, stats, row)


@entry
def _add_apart(
    rng: Generator, formulas: Formulas, rows: Floats, cluster: Floats, cache: Floats, stats: Floats
) -> None:
    formulas.refresh(cluster, cache, 0)
    for row in range(len(rows)):
        formulas.fill_by_cluster(rng, rows, row, cache, 0)
        formulas.add_row(rows, row, 1.0, stats, row)


@entry
def _log_marginals(formulas: Formulas, stats: Floats, out: Floats) -> None:
    for k in range(len(stats)):
        out[k] = formulas.log_marginal(stats, k)


@entry
def _log_predictives(
    formulas: LinkedFormulas,
    bases: Floats,
    stats: Floats,
    cache: Floats,
    slots: np.ndarray,
    rows: Floats,
    out: Floats,
) -> None:
    for i in range(len(bases)):
        copy_vector(bases[i], formulas.base)
        for k in range(len(stats)):
            formulas.refresh(stats, cache, k)
        formulas.log_predictives(rows, cache, slots, -1, out[i])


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
