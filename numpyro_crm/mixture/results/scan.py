"""The pass over draws, atoms and rows that every summary of a fit is made from."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import entry, native, native_methods
from numpyro_crm.mixture.families.blocks import (
    DRAWS,
    TOP,
    Block,
    accumulate,
    invert,
    load_block,
    log_total,
)
from numpyro_crm.mixture.families.formulas import Floats, Formulas

LOG_DENSITY, DRAWN_LABEL, LIKELIEST_LABEL, RESPONSIBILITIES = range(4)


@native_methods
class Tabulated(NamedTuple):
    """Stands for the `Formulas` of a likelihood that JAX has evaluated. An atom is then its log
    likelihood at each row, and a row is its index.
    """

    size: int

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        for r in range(len(out)):
            out[r] = atoms[k, 0, int(columns[0, r])]


@entry
def scan(
    formulas: Formulas,
    atoms: Floats,
    log_weights: Floats,
    rest: Floats,
    features: Floats,
    groups: np.ndarray | None,
    summary: int,
    block: Block,
    out: Floats,
) -> None:
    """Fill `out`, whose axes are (draw, row, value). For drawn labels it holds uniform draws.

    `atoms` has those of each draw in turn. If there is one more weight than atoms, `rest` is the
    log density that goes with it, for each (draw, row). The weights have the axes (draw, component,
    group), and without `groups` the last has one entry.
    """
    (draws, count, _), (columns, table) = log_weights.shape, block
    instantiated, width = len(atoms) // draws, table.shape[1]
    for first in range(0, len(features), width):
        load_block(features, first, columns)
        size = min(width, len(features) - first)
        for draw in range(draws):
            for k in range(count):
                logits, log_weight = table[k], log_weights[draw, k, 0]
                if k < instantiated:
                    formulas.log_densities(atoms, draw * instantiated + k, columns, logits)
                else:
                    for r in range(width):
                        logits[r] = rest[draw, first + min(r, size - 1)]
                if groups is not None:
                    for r in range(size):
                        logits[r] += log_weights[draw, k, groups[first + r]]
                    continue
                for r in range(width):
                    logits[r] += log_weight
            _summarise(table, count, instantiated, summary, out[draw, first : first + size])


@native
def _summarise(table: Floats, count: int, instantiated: int, summary: int, out: Floats) -> None:
    if summary == LIKELIEST_LABEL:
        for r in range(len(out)):
            best = 0
            for k in range(instantiated):
                best = k if table[k, r] > table[best, r] else best
            out[r, 0] = best
        return
    accumulate(table, count)
    if summary == DRAWN_LABEL:
        for r in range(len(out)):
            table[DRAWS, r] = out[r, 0]
        invert(table, count)
    for r in range(len(out)):
        if summary == LOG_DENSITY:
            out[r, 0] = math.inf if table[TOP, r] == math.inf else log_total(table, count, r)
        elif summary == DRAWN_LABEL:
            out[r, 0] = table[DRAWS, r]
        else:
            for k in range(count):
                out[r, k] = (table[k, r] - (table[k - 1, r] if k else 0.0)) / table[count - 1, r]


@entry
def draw_rows(
    rng: Generator,
    formulas: Formulas,
    atoms: Floats,
    labels: np.ndarray,
    features: Floats,
    out: Floats,
) -> None:
    """A new observation for each (draw, row), from the atom that `labels` names."""
    for draw in range(len(labels)):
        for row in range(len(features)):
            formulas.draw_row(rng, atoms, labels[draw, row], features, row, out[draw, row])
