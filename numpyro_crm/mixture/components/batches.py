"""A family's `Formulas`, called from Python on many clusters at once."""

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.components.conjugate import Floats, Formulas
from numpyro_crm.numerics.native import entry

_NEGLIGIBLE_SHARE = 1e-8


def no_statistics(formulas: Formulas, clusters: int) -> Floats:
    return np.zeros((clusters, *formulas.shapes[0]))


def weighted_statistics(formulas: Formulas, rows: Floats, shares: Floats) -> Floats:
    """Under a weight for each (cluster, row)."""
    stats = no_statistics(formulas, len(shares))
    _add_rows(formulas, rows, np.ascontiguousarray(shares, float), stats)
    return stats


def log_marginals(formulas: Formulas, stats: Floats) -> Floats:
    out = np.empty(len(stats))
    _log_marginals(formulas, np.ascontiguousarray(stats), out)
    return out


def log_predictives(formulas: Formulas, stats: Floats, rows: Floats) -> Floats:
    """The log density of one more observation, for each (cluster, row)."""
    out, cache = np.empty((len(stats), len(rows))), np.zeros((len(stats), *formulas.shapes[1]))
    _log_predictives(formulas, np.ascontiguousarray(stats), cache, rows, out)
    return out


def draw_atoms(rng: Generator, formulas: Formulas, stats: Floats, clusters: np.ndarray) -> Floats:
    """An atom for each entry of `clusters`, from the posterior of the cluster that it names."""
    atoms = np.empty((clusters.size, *formulas.shapes[2]))
    _draw_atoms(
        rng, formulas, np.ascontiguousarray(stats), clusters.astype(np.int64).ravel(), atoms
    )
    return atoms.reshape(*clusters.shape, *atoms.shape[1:])


@entry
def _add_rows(formulas: Formulas, rows: Floats, shares: Floats, stats: Floats) -> None:
    for k in range(len(shares)):
        for row in range(len(rows)):
            if shares[k, row] > _NEGLIGIBLE_SHARE:
                formulas.add_row(rows, row, shares[k, row], stats, k)


@entry
def _log_marginals(formulas: Formulas, stats: Floats, out: Floats) -> None:
    for k in range(len(stats)):
        out[k] = formulas.log_marginal(stats, k)


@entry
def _log_predictives(
    formulas: Formulas, stats: Floats, cache: Floats, rows: Floats, out: Floats
) -> None:
    for k in range(len(stats)):
        formulas.refresh(stats, cache, k)
        for row in range(len(rows)):
            out[k, row] = formulas.log_join(rows, row, cache, k)


@entry
def _draw_atoms(
    rng: Generator, formulas: Formulas, stats: Floats, clusters: np.ndarray, atoms: Floats
) -> None:
    for slot in range(len(clusters)):
        formulas.draw_atom(rng, stats, clusters[slot], atoms, slot)
