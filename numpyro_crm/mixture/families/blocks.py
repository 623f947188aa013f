"""Steps on a table of log weights, with a row for each atom and a column for each of a block of
observations. The loops run along the block, so they use vector instructions.
"""

import math
from typing import NamedTuple

import numpy as np

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.formulas import BLOCK
from numpyro_crm.numerics.scalars import relative_exp

DRAWS, TOP = -2, -1
"""The two rows of a table after the atoms'."""


class Block(NamedTuple):
    columns: np.ndarray
    """The observations' features."""
    table: np.ndarray


def empty_block(features: np.ndarray, atoms: int) -> Block:
    """Of a width that wastes little on the last block, in whole vectors."""
    blocks = max(math.ceil(len(features) / BLOCK), 1)
    width = 4 * math.ceil(len(features) / blocks / 4)
    return Block(np.zeros((features.shape[1], width)), np.zeros((atoms + 2, width)))


@native
def load_block(features: np.ndarray, first: int, columns: np.ndarray) -> None:
    """The features of the rows from `first` on, going round past the last."""
    row = first
    for r in range(columns.shape[1]):
        for j in range(features.shape[1]):
            columns[j, r] = features[row, j]
        row = row + 1 if row + 1 < len(features) else 0


@native
def accumulate(table: np.ndarray, count: int) -> None:
    """Turn the first `count` rows into running totals, relative to the largest log weight, which
    is left in the row `TOP`.
    """
    top = table[TOP]
    for r in range(table.shape[1]):
        top[r] = -1e300
    for k in range(count):
        row = table[k]
        for r in range(table.shape[1]):
            top[r] = row[r] if row[r] > top[r] else top[r]
    for k in range(count):
        row = table[k]
        for r in range(table.shape[1]):
            row[r] = relative_exp(row[r] - top[r])
    for k in range(1, count):
        row, before = table[k], table[k - 1]
        for r in range(table.shape[1]):
            row[r] += before[r]


@native
def log_total(table: np.ndarray, count: int, r: int) -> float:
    return table[TOP, r] + math.log(table[count - 1, r])


@native
def invert(table: np.ndarray, count: int) -> None:
    """After `accumulate`, replace the uniform draws in the row `DRAWS` by atoms. `TOP` is lost."""
    level, chosen = table[TOP], table[DRAWS]
    for r in range(table.shape[1]):
        level[r] = chosen[r] * table[count - 1, r]
        chosen[r] = 0.0
    for k in range(count - 1):
        row = table[k]
        for r in range(table.shape[1]):
            chosen[r] += 1.0 if row[r] <= level[r] else 0.0
