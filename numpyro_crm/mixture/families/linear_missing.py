"""The normal linear model for rows with missing and censored values.

Such rows have no sufficient statistics, so the sampler keeps a draw of each value that they lack.
Densities integrate those out. For a cluster's predictive law, an `Arrangement` does so for any row,
at a cost of d³. Missing values alone take the precision matrix, as in `given_atom.py`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native, native_methods
from numpyro_crm.mixture.families.formulas import LOG_PI, Floats
from numpyro_crm.mixture.families.given_atom import GivenAtom, condition, eliminate, given_atom
from numpyro_crm.mixture.families.lacking import (
    CENSORED,
    EXACT,
    LACKING,
    OPEN,
    Arrangement,
    arrangement,
)
from numpyro_crm.mixture.families.linear_formulas import (
    DF,
    VOLUME,
    LinearFormulas,
    cholesky,
    log_pivots,
)
from numpyro_crm.numerics.scalars import draw_index

# Of Gibbs sampling among a row's censored values, for a draw that follows no other.
_SCANS = 6


@native_methods
class LatentLinearFormulas(NamedTuple):
    """Its rows are from `with_states`, and only their exact values were rounded.

    A cache has that of `whole`; the posterior matrix; the precision of the residuals, with one more
    row's rounding; and for each number of values, the constant of their Student density.
    """

    base: Floats
    whole: LinearFormulas
    arranged: Arrangement
    given: GivenAtom
    is_rounded_apart: bool
    """Whether the rounding variance is diagonal."""

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        stats, (height, width), (atom_height, d) = self.whole.shapes
        return stats, (height + stats[0] + d + 1, width), (atom_height + d, d)

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        p, d = self.whole.p, self.whole.d
        self.whole.add_row(rows[:, : p + d - 1], row, weight, stats, k)
        for i in range(d if rows[row, LACKING] and self.whole.is_rounded else 0):
            if self.arranged.state(rows, row, p + i) != EXACT:
                for j in range(d):
                    if j <= i or self.arranged.state(rows, row, p + j) == EXACT:
                        unrounded = weight * self.whole.rounding_variance[i, j]
                        stats[k, p + max(i, j), p + min(i, j)] -= unrounded

    def log_marginal(self, stats: Floats, k: int) -> float:
        return self.whole.log_marginal(stats, k)

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        p, d = self.whole.p, self.whole.d
        size = p + d
        self.whole.refresh(stats, cache, k)
        self.whole.assemble(stats, k, 1.0, 0.0)
        matrix = cache[k, 2 * size + 1 :]
        for i in range(size):
            for j in range(i + 1):
                matrix[i, j] = matrix[j, i] = self.whole.factor[i, j]
        _invert(cache[k, p:, p:], d, self.arranged.factor, cache[k, 3 * size + 1 :])
        freedom = cache[k, 2 * size, DF] - d + 1
        constants = cache[k, 3 * size + d + 1]
        constants[0] = 0.0
        constants[1] = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - LOG_PI / 2
        for count in range(2, d + 1):
            constants[count] = constants[count - 2] + math.log(
                (freedom + count - 2) / (2 * math.pi)
            )

    @inlined
    def log_predictive(self, rows: Floats, row: int, cache: Floats, k: int, own: int) -> float:
        if not rows[row, LACKING]:
            width = self.whole.p + self.whole.d - 1
            return self.whole.log_predictive(rows[:, :width], row, cache, k, own)
        if own or rows[row, CENSORED] or not self.is_rounded_apart:
            return self.student_by_factor(rows, row, cache, k, float(own))
        return self.student_by_precision(rows, row, cache, k)

    @inlined
    def student_by_precision(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        """The posterior predictive density of a row with missing values."""
        p, d = self.whole.p, self.whole.d
        size = p + d
        solved, residuals, order = self.arranged.solved, self.arranged.z, self.given.places
        solved[0] = cache[k, 0, 0]
        inflation = 1 + solved[0] ** 2
        squares = 0.0
        missing = 0
        for i in range(1, size):
            rest = rows[row, i - 1]
            for j in range(min(i, p)):
                rest -= cache[k, i, j] * solved[j]
            if i >= p and self.arranged.state(rows, row, i) == OPEN:
                rest = 0.0
                order[missing] = i - p
                missing += 1
            residuals[i] = rest
            for j in range(p, i):
                rest -= cache[k, i, j] * solved[j]
            value = solved[i] = rest * cache[k, i, i]
            if i < p:
                inflation += value * value
            else:
                squares += value * value
        precision, block = cache[k, 3 * size + 1 :], self.arranged.factor
        determinant, explained = condition(precision, residuals[p:], order, missing, block)
        df, count = cache[k, 2 * size, DF], d - missing
        volume = cache[k, 2 * size, VOLUME + 1]
        total = df * (cache[k, 2 * size, VOLUME] - volume) - volume
        if self.whole.is_rounded:
            # The volume had the rounding of the missing values too.
            for i in range(missing):
                for j in range(i + 1):
                    a, b = order[i], order[j]
                    roots = self.whole.rounding_variance[a, a] * self.whole.rounding_variance[b, b]
                    block[i, j] = (i == j) - math.sqrt(roots) * precision[a, b]
                block[missing, i] = 0.0
            total -= df / 2 * eliminate(block, missing)[0]
        total += cache[k, 3 * size + d + 1, count] - (determinant + count * math.log(inflation)) / 2
        tail = math.log(1 + max(squares - explained, 0.0) / inflation)
        return total - (df - d + 1 + count) / 2 * tail

    def student_by_factor(self, rows: Floats, row: int, cache: Floats, k: int, own: float) -> float:
        """The predictive density of what any row has, under the cluster's other rows."""
        p, d, arranged = self.whole.p, self.whole.d, self.arranged
        seen, end = arranged.arrange(rows, row)
        df = cache[k, 2 * (p + d), DF] - own
        before = cache[k, 2 * (p + d), VOLUME]
        if own and self.whole.is_rounded:
            before = self.factor_cluster(rows, row, cache, k, own, -own)
        after = self.factor_cluster(rows, row, cache, k, own, 1 - own)
        total = df * (before - after) if self.whole.is_rounded else 0.0
        inflation, residual = arranged.whiten(seen)
        freedom, count = df - d + 1, seen - p
        total += math.lgamma((freedom + count) / 2) - math.lgamma(freedom / 2)
        total -= log_pivots(arranged.factor, p, seen) + count / 2 * (LOG_PI + math.log(inflation))
        if end > seen:
            squares = inflation + residual
            total += arranged.log_probability(rows, row, seen, end, squares, freedom + count)
        return total - (freedom + count) / 2 * math.log(1 + residual / inflation)

    def factor_cluster(
        self, rows: Floats, row: int, cache: Floats, k: int, own: float, rounded: float
    ) -> float:
        """Without `own` times the arranged row, and with its rounding. Returns the log volume."""
        p, size = self.whole.p, self.whole.p + self.whole.d
        z, order, factor = self.arranged.z, self.arranged.order, self.arranged.factor
        matrix = cache[k, 2 * size + 1 :]
        for i in range(size):
            a = order[i]
            for j in range(i + 1):
                factor[i, j] = matrix[a, order[j]] - own * z[a] * z[order[j]]
            if rounded and i >= p and self.arranged.state(rows, row, a) == EXACT:
                for j in range(i if self.is_rounded_apart else p, i + 1):
                    if self.arranged.state(rows, row, order[j]) == EXACT:
                        factor[i, j] += rounded * self.whole.rounding_variance[a - p, order[j] - p]
        cholesky(factor, size)
        return log_pivots(factor, p, size)

    @inlined
    def log_predictive_as_drawn(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        width = self.whole.p + self.whole.d - 1
        return self.whole.log_predictive(rows[:, :width], row, cache, k, 0)

    def fill_by_cluster(
        self, rng: Generator, rows: Floats, row: int, cache: Floats, k: int
    ) -> None:
        if rows[row, LACKING]:
            p, d = self.whole.p, self.whole.d
            seen, end = self.arranged.arrange(rows, row)
            self.factor_cluster(rows, row, cache, k, 0.0, 1.0)
            inflation, residual = self.arranged.whiten(seen)
            freedom = cache[k, 2 * (p + d), DF] - d + 1 + seen - p
            self.arranged.draw(rng, rows, row, seen, end, inflation + residual, freedom)

    @inlined
    def fill_by_atom(self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int) -> None:
        """The open values come first, since the label may have been drawn without them. Then
        several censored values are drawn one at a time, and one of them is left open.
        """
        censored = int(rows[row, CENSORED])
        for turn in range(1 + censored if censored > 1 else 1):
            if turn:
                self.arranged.open_only(rows, row, turn - 1)
            self.given.draw_open(rng, atoms, k, rows, row)
        if censored > 1:
            self.arranged.open_only(rows, row, draw_index(rng, censored))

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        """Only the missing and the censored values, given the rest of the row."""
        for _ in range(_SCANS if rows[row, CENSORED] > 1 else 1):
            self.fill_by_atom(rng, atoms, k, rows, row)
        self.arranged.open_only(rows, row, -1)
        for i in range(self.whole.d):
            out[i] = rows[row, self.whole.p - 1 + i]

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        self.whole.draw_atom(rng, stats, k, atoms, slot)
        atoms[slot, self.whole.p + self.whole.d + 1, 0] = 0.0

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        self.given.log_densities(atoms, k, columns, out)

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        self.whole.draw_scale(rng, atoms, count)


@native
def _invert(factor: Floats, d: int, work: Floats, out: Floats) -> None:
    """The inverse of a matrix, from its Cholesky factor with the reciprocals of the pivots."""
    for j in range(d):
        for i in range(j, d):
            rest = 1.0 if i == j else 0.0
            for earlier in range(j, i):
                rest -= factor[i, earlier] * work[j, earlier]
            work[j, i] = rest * factor[i, i]
    for i in range(d):
        for j in range(i + 1):
            total = 0.0
            for later in range(i, d):
                total += work[i, later] * work[j, later]
            out[i, j] = out[j, i] = total


def with_latent_values(whole: LinearFormulas) -> LatentLinearFormulas:
    variance, arranged = whole.rounding_variance, arrangement(whole.p, whole.d)
    return LatentLinearFormulas(
        base=whole.base,
        whole=whole,
        arranged=arranged,
        given=given_atom(whole, arranged),
        is_rounded_apart=not np.tril(variance, -1).any(),
    )
