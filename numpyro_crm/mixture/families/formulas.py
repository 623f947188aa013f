"""The native side of a conjugate family, on which Gibbs sampling and a fit's summaries run."""

import math
from typing import Annotated, NamedTuple, Protocol, cast

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, link, linked_to

Floats = np.ndarray
Indices = Annotated[np.ndarray, int, 1]
Vector = Annotated[Floats, float, 1]
Matrix = Annotated[Floats, float, 2]
Matrices = Annotated[Floats, float, 3]
"""Contiguous arrays with so many axes."""
LOG_PI, LOG_2_PI = math.log(math.pi), math.log(2 * math.pi)

BLOCK = 256
"""The most rows that `log_densities` takes at once."""
RELATIVE_FLOOR = 1e-13
"""A scatter gains this share of the sum of squares, whose rounding error could pass for one."""
NEGLIGIBLE_WEIGHT = 1e-8
SIZE = 0
"""`stats[k, SIZE, 0]` is the number of rows in cluster k, in every family."""


class Formulas(Protocol):
    """A `NamedTuple` of arrays, with `native_methods`.

    `rows` has the `features` of each observation. `stats`, `cache` and `atoms` each hold a matrix
    for each cluster `k`, laid out as the family likes. Statistics are sums over the cluster's rows.

    Densities allow for rounding, and leave out the family's `log_carrier`. A feature may be NaN if
    the family `has_missing`, and a row then counts through the others.
    """

    @property
    def base(self) -> Floats:
        """The base measure's precision, shape and scale, which the sampler changes in place."""

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        """Those of one cluster's statistics, cache and atom."""

    def add_row(self, rows: Matrix, row: int, weight: float, stats: Matrices, k: int) -> None:
        """A weight of −1 removes the row."""

    def log_marginal(self, stats: Matrices, k: int) -> float:
        """The log marginal likelihood of the cluster's rows."""

    def refresh(self, stats: Matrices, cache: Matrices, k: int) -> None:
        """Compute what `log_predictive` needs."""

    @inlined
    def log_predictive(self, rows: Matrix, row: int, cache: Matrices, k: int, own: int) -> float:
        """The posterior predictive. If `own` is 1 and not 0, the row is one of the cluster's, among
        others, and this is its leave-one-out predictive.
        """

    def draw_atom(
        self, rng: Generator, stats: Matrices, k: int, atoms: Matrices, slot: int
    ) -> None:
        """Draw from the posterior of cluster `k`."""

    def log_densities(self, atoms: Matrices, k: int, columns: Matrix, out: Vector) -> None:
        """Of a block of rows, given as one array for each feature."""

    def draw_scale(self, rng: Generator, atoms: Matrices, count: int) -> None:
        """Draw the base measure's scale, given the first `count` atoms."""

    def draw_row(
        self, rng: Generator, atoms: Matrices, k: int, rows: Matrix, row: int, out: Vector
    ) -> None:
        """A new observation, with the covariates of this row."""

    # Some families' statistics need a draw of each missing or censored value. `log_marginal` counts
    # those draws, and the other densities integrate them out. For other families the last
    # two methods do nothing.

    @inlined
    def log_predictive_as_drawn(self, rows: Matrix, row: int, cache: Matrices, k: int) -> float:
        """The posterior predictive of the row with its draws, in a cluster that it is not in."""

    def fill_by_cluster(
        self, rng: Generator, rows: Matrix, row: int, cache: Matrices, k: int
    ) -> None:
        """Draw what the row lacks from the predictive law of a cluster that it is not in."""

    def fill_by_atom(self, rng: Generator, atoms: Matrices, k: int, rows: Matrix, row: int) -> None:
        """Draw it given an atom."""


class LinkedFormulas(Formulas, Protocol):
    """With loops that are compiled for each family, since a linked call costs about a `log`."""

    def add_rows(self, rows: Matrix, labels: Indices, stats: Matrices) -> None:
        for row in range(len(labels)):
            self.add_row(rows, row, 1.0, stats, labels[row])

    def add_weighted_rows(self, rows: Matrix, weights: Vector, stats: Matrices, k: int) -> None:
        for row in range(len(weights)):
            if weights[row] > NEGLIGIBLE_WEIGHT:
                self.add_row(rows, row, weights[row], stats, k)

    def log_predictives(
        self, rows: Matrix, cache: Matrices, slots: Indices, home: int, out: Vector
    ) -> None:
        """Of all the rows, in each of these clusters in turn. They are among those of `home`."""
        for place in range(len(slots)):
            k = slots[place]
            for row in range(len(rows)):
                out[place * len(rows) + row] = self.log_predictive(
                    rows, row, cache, k, int(k == home)
                )

    def log_odds_as_drawn(
        self, rows: Matrix, row: int, cache: Matrices, first: int, second: int
    ) -> float:
        """Of the second cluster against the first."""
        total = 0.0
        for k in (first, second):
            total = self.log_predictive_as_drawn(rows, row, cache, k) - total
        return total


@linked_to(LinkedFormulas)
class _Linked(NamedTuple):
    base: Floats
    table: np.ndarray


def linked(formulas: Formulas) -> LinkedFormulas:
    """For an entry: the same formulas, in a form that is of one type for every family."""
    return cast(LinkedFormulas, _Linked(formulas.base, link(formulas, LinkedFormulas)))
