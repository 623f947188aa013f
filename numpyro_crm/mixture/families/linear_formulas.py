"""The formulas of a normal linear model, which multivariate and regression components share.

A row is z = (1, covariates, responses), with p entries before the d responses. The prior is a
matrix like Σ zzᵀ, so the posterior is their sum, and one Cholesky factor of it gives everything:
the first p pivots are those of the coefficients' precision, and the rest the residual scatter's.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native, native_methods
from numpyro_crm.mixture.families.base_measure import PRECISION, SCALE, SHAPE, draw_inverse_scale
from numpyro_crm.mixture.families.formulas import (
    BLOCK,
    LOG_2_PI,
    LOG_PI,
    RELATIVE_FLOOR,
    SIZE,
    Floats,
)
from numpyro_crm.mixture.families.moments import Moments

DF, CONSTANT, VOLUME = 0, 1, 3
"""Along the last row of a cache. There are two constants, for the two predictive densities; and two
results of `factorize`, without and with the rounding of one more row."""


@native
def cholesky(matrix: Floats, size: int) -> None:
    """In place, from and to the lower triangle. A pivot that rounding has eaten stays positive."""
    # By columns, whose entries do not wait for each other.
    for j in range(size):
        rest = matrix[j, j]
        for k in range(j):
            rest -= matrix[j, k] * matrix[j, k]
        matrix[j, j] = math.sqrt(max(rest, 1e-15 * abs(matrix[j, j])))
        inverse = 1 / matrix[j, j]
        for i in range(j + 1, size):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = rest * inverse


@native
def log_pivots(factor: Floats, start: int, stop: int) -> float:
    total, product = 0.0, 1.0
    for i in range(start, stop):
        # One logarithm serves many pivots.
        product *= factor[i, i]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@native
def log_multigamma(df: float, d: int) -> float:
    """log Γ_d(df/2), without its power of π."""
    # By the duplication formula two factors are one Γ(x), and each next x is 2 more.
    total = math.lgamma(df / 2) if d % 2 else 0.0
    x = df - d + 1
    of_pair = math.lgamma(x) if d > 1 else 0.0
    for pair in range(d // 2):
        if pair:
            of_pair += math.log(x * (x + 1))
            x += 2
        total += of_pair + (1 - x) * math.log(2) + LOG_PI / 2
    return total


@native_methods
class LinearFormulas(NamedTuple):
    """A cache has two factors of the posterior, with one row's rounding variance more and less, and
    with the reciprocals of their pivots. An atom has the coefficients, the Cholesky factor of the
    covariance, and last a row that keeps `rounding_loss`, or 0 until that is needed.
    """

    base: Floats
    unit: float
    """ν and S are the base measure's shape and scale, times this."""
    p: int
    d: int
    pseudo_observations: Floats
    """The prior's matrix without S, at a precision of 1."""
    rounding_variance: Floats
    is_rounded: bool
    factor: Floats
    work: Floats

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        size = self.p + self.d
        return (size, size), (2 * size + 1, max(size, VOLUME + 2)), (size + 1, self.d)

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        stats[k, SIZE, 0] += weight
        for i in range(rows.shape[1]):
            value = weight * rows[row, i]
            stats[k, i + 1, 0] += value
            for j in range(i + 1):
                stats[k, i + 1, j + 1] += value * rows[row, j]

    def factorize(self, stats: Floats, k: int, share: float, more: float) -> float:
        """Of the matrix that `assemble` gives. Returns half the residuals' log determinant."""
        self.assemble(stats, k, share, more)
        cholesky(self.factor, self.p + self.d)
        return log_pivots(self.factor, self.p, self.p + self.d)

    def assemble(self, stats: Floats, k: int, share: float, more: float) -> None:
        """The posterior matrix under a `share` of the cluster's rows, and the rounding of `more`
        rows besides, into `factor`.
        """
        p, d, rounded = self.p, self.d, share * stats[k, SIZE, 0] + more
        for i in range(p + d):
            for j in range(i + 1):
                prior = self.base[PRECISION] * self.pseudo_observations[i, j]
                self.factor[i, j] = prior + share * stats[k, i, j]
        for i in range(d):
            for j in range(i + 1):
                scale = self.unit * self.base[SCALE + i * d + j]
                self.factor[p + i, p + j] += scale + rounded * self.rounding_variance[i, j]
            self.factor[p + i, p + i] += RELATIVE_FLOOR * share * stats[k, p + i, p + i]

    def log_marginal(self, stats: Floats, k: int) -> float:
        total = -stats[k, SIZE, 0] * self.d / 2 * LOG_PI
        for share in (0.0, 1.0):
            df = self.unit * self.base[SHAPE] + share * stats[k, SIZE, 0]
            volume = df * self.factorize(stats, k, share, 0.0)
            volume += self.d * log_pivots(self.factor, 0, self.p)
            total += (2 * share - 1) * (log_multigamma(df, self.d) - volume)
        return total

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        size, d, df = self.p + self.d, self.d, self.unit * self.base[SHAPE] + stats[k, SIZE, 0]
        cache[k, 2 * size, DF] = df
        volume = other = cache[k, 2 * size, VOLUME] = self.factorize(stats, k, 1.0, 0.0)
        for side in range(2):
            more = 1.0 - 2 * side
            if self.is_rounded:
                other = self.factorize(stats, k, 1.0, more)
            if side == 0:
                cache[k, 2 * size, VOLUME + 1] = other
            for i in range(size):
                for j in range(i):
                    cache[k, side * size + i, j] = self.factor[i, j]
                cache[k, side * size + i, i] = 1 / self.factor[i, i]
            gammas = math.lgamma((df + 1 - side) / 2) - math.lgamma((df + 1 - side - d) / 2)
            change = more * df * (volume - other) - other
            if self.p == 1:
                # Without covariates every row has one leverage.
                change -= more * d / 2 * math.log(max(1 + more / self.factor[0, 0] ** 2, 1e-300))
            cache[k, 2 * size, CONSTANT + side] = gammas + change - d / 2 * LOG_PI

    @inlined
    def log_predictive(self, rows: Floats, row: int, cache: Floats, k: int, own: int) -> float:
        size, sign, solved = self.p + self.d, 1.0 - 2 * own, self.work[0]
        top = own * size
        solved[0] = cache[k, top, 0]
        # The row's leverage, and the squared Mahalanobis length of its residual.
        leverage, residual = solved[0] ** 2, 0.0
        for i in range(rows.shape[1]):
            rest = rows[row, i]
            for j in range(i + 1):
                rest -= cache[k, top + i + 1, j] * solved[j]
            value = solved[i + 1] = rest * cache[k, top + i + 1, i + 1]
            if i + 1 < self.p:
                leverage += value * value
            else:
                residual += value * value
        inflation, df = max(1 + sign * leverage, 1e-300), cache[k, 2 * size, DF] + sign
        tail = df * math.log(max(1 + sign * residual / inflation, 1e-300))
        if self.p > 1:
            tail += self.d * math.log(inflation)
        return cache[k, 2 * size, CONSTANT + own] - sign * tail / 2

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        p, d, factor, work = self.p, self.d, self.factor, self.work
        self.factorize(stats, k, 1.0, 0.0)
        df = self.unit * self.base[SHAPE] + stats[k, SIZE, 0]
        atoms[slot, p + d, 0] = 0.0
        # Bartlett's decomposition, transposed, in the order that keeps the result lower triangular.
        for j in range(d):
            square = 2 * rng.standard_gamma((df - (d - 1 - j)) / 2)
            # A vague prior draws variances past any float; such atoms explain nothing either way.
            work[j, j] = math.sqrt(max(square, 1e-13))
            for i in range(j + 1, d):
                work[j, i] = rng.standard_normal()
        for i in range(d):
            for j in range(d - 1, -1, -1):
                rest = factor[p + i, p + j] if j <= i else 0.0
                for later in range(j + 1, i + 1):
                    rest -= atoms[slot, p + i, later] * work[j, later]
                atoms[slot, p + i, j] = rest / work[j, j]
        for c in range(p - 1, -1, -1):
            for i in range(d):
                work[0, i] = rng.standard_normal()
                rest = factor[p + i, c]
                for j in range(i + 1):
                    rest += atoms[slot, p + i, j] * work[0, j]
                for later in range(c + 1, p):
                    rest -= factor[later, c] * atoms[slot, later, i]
                atoms[slot, c, i] = rest / factor[c, c]

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        p, d, work = self.p, self.d, self.work
        if self.is_rounded and atoms[k, p + d, 0] == 0:
            atoms[k, p + d, 0] = self.rounding_loss(atoms, k)
        constant = -log_pivots(atoms[k, p:], 0, d) - d / 2 * LOG_2_PI - atoms[k, p + d, 0]
        for r in range(len(out)):
            out[r] = constant
        for i in range(d):
            own, column, value = work[i, : len(out)], columns[p - 1 + i], atoms[k, 0, i]
            for r in range(len(out)):
                own[r] = column[r] - value
            for c in range(1, p):
                subtract(own, atoms[k, c, i], columns[c - 1])
            for j in range(i):
                subtract(own, atoms[k, p + i, j], work[j])
            value = 1 / atoms[k, p + i, i]
            for r in range(len(out)):
                own[r] *= value
                out[r] -= 0.5 * own[r] * own[r]

    def add_precision(self, atoms: Floats, k: int) -> None:
        """Add the inverse of the atom's covariance to the lower triangle of `factor`."""
        p, d, inverse = self.p, self.d, self.work
        # Transposed, so that the sums run along rows.
        for j in range(d):
            for i in range(j, d):
                rest = 1.0 if i == j else 0.0
                for earlier in range(j, i):
                    rest -= atoms[k, p + i, earlier] * inverse[j, earlier]
                inverse[j, i] = rest / atoms[k, p + i, i]
        for i in range(d):
            for j in range(i + 1):
                total = 0.0
                for later in range(i, d):
                    total += inverse[i, later] * inverse[j, later]
                self.factor[i, j] += total

    def rounding_loss(self, atoms: Floats, k: int) -> float:
        """What a row's log density loses on average. It leaves the atom's precision in `factor`."""
        _set_diagonal(self.factor, self.d, 0.0)
        self.add_precision(atoms, k)
        total = 0.0
        for i in range(self.d):
            for j in range(i + 1):
                total += (0.5 if i == j else 1.0) * self.factor[i, j] * self.rounding_variance[i, j]
        return total

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        """S is Wishart, whose inverse scale is the prior's plus the atoms' precisions."""
        d, df, factor, root = self.d, self.unit * self.base[SHAPE], self.factor, self.work
        trace = 0.0
        for i in range(d):
            trace += self.unit * self.base[SCALE + i * (d + 1)]
        _set_diagonal(factor, d, draw_inverse_scale(rng, d * d, d, trace, df))
        for k in range(count):
            self.add_precision(atoms, k)
        cholesky(factor, d)
        for i in range(d - 1, -1, -1):
            for j in range(d):
                rest = rng.standard_normal() if j < i else 0.0
                if j == i:
                    rest = math.sqrt(2 * rng.standard_gamma((d + count * df - i) / 2))
                for later in range(i + 1, d):
                    rest -= factor[later, i] * root[later, j]
                root[i, j] = rest / factor[i, i]
        for i in range(d):
            for j in range(d):
                total = 0.0
                for column in range(d):
                    total += root[i, column] * root[j, column]
                self.base[SCALE + i * d + j] = total / self.unit

    @inlined
    def log_predictive_as_drawn(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        return self.log_predictive(rows, row, cache, k, 0)

    def fill_by_cluster(
        self, rng: Generator, rows: Floats, row: int, cache: Floats, k: int
    ) -> None:
        """No value is drawn."""

    @inlined
    def fill_by_atom(self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int) -> None:
        """No value is drawn."""

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        for i in range(self.d):
            self.work[0, i] = rng.standard_normal()
            out[i] = atoms[k, 0, i]
            for c in range(1, self.p):
                out[i] += atoms[k, c, i] * rows[row, c - 1]
            for j in range(i + 1):
                out[i] += atoms[k, self.p + i, j] * self.work[0, j]


@native
@inlined
def subtract(target: Floats, factor: float, values: Floats) -> None:
    for r in range(len(target)):
        target[r] -= factor * values[r]


@native
def _set_diagonal(matrix: Floats, size: int, value: float) -> None:
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] = value if i == j else 0.0


def linear_formulas(
    base: Floats, unit: float, mean: Floats, precision: Floats, rounding_variance: Floats
) -> LinearFormulas:
    """For Σ ~ InverseWishart(ν, S) and coefficients ~ MatrixNormal(mean, (λ precision)⁻¹, Σ)."""
    p, d = mean.shape
    rows = np.hstack([np.eye(p), mean])
    pseudo_observations, rounding_variance = (
        rows.T @ precision @ rows,
        rounding_variance + np.zeros((d, d)),
    )
    work = np.zeros_like(pseudo_observations), np.zeros((d, max(BLOCK, p + d)))
    return LinearFormulas(
        base,
        unit,
        p,
        d,
        pseudo_observations,
        rounding_variance,
        bool(rounding_variance.any()),
        *work,
    )


def linear_statistics(moments: Moments) -> Floats:
    size, centre, first, second = moments
    stats = np.zeros((len(size), centre.shape[1] + 1, centre.shape[1] + 1))
    total, cross = first + size[:, None] * centre, first[..., None] * centre[:, None]
    stats[:, SIZE, 0], stats[:, 1:, 0] = size, total
    stats[:, 1:, 1:] = np.tril(second + cross + centre[..., None] * total[:, None])
    return stats
