"""The formulas of a normal linear model, which multivariate and regression components share.

A row is z = (1, covariates, responses), with p entries before the d responses. The prior is a
matrix like Σ zzᵀ, so the posterior is their sum, and one Cholesky factor of it gives everything:
the first p pivots are those of the coefficients' precision, and the rest the residual scatter's.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.components.conjugate import BLOCK, Floats
from numpyro_crm.mixture.data.moments import Moments
from numpyro_crm.numerics.native import inlined, native, native_methods

_LOG_PI, _LOG_2_PI = math.log(math.pi), math.log(2 * math.pi)


@native
def cholesky(matrix: Floats, size: int) -> None:
    """In place, from and to the lower triangle. A pivot that rounding has eaten stays positive."""
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            else:
                matrix[i, i] = math.sqrt(max(rest, 1e-15 * abs(matrix[i, i])))


@native
def log_pivots(factor: Floats, start: int, stop: int) -> float:
    total = 0.0
    for i in range(start, stop):
        total += math.log(factor[i, i])
    return total


@native
def log_multigamma(df: float, d: int) -> float:
    """log Γ_d(df/2), without its power of π."""
    total = 0.0
    for i in range(d):
        total += math.lgamma((df - i) / 2)
    return total


@native_methods
class GaussianFormulas(NamedTuple):
    """A cache has the factor of the posterior, with the reciprocals of its pivots, and then a row
    with ν and the constants of `log_join` and `log_stay`. An atom has the coefficients, and then
    the Cholesky factor of the covariance.
    """

    p: int
    d: int
    prior: Floats
    df: float
    factor: Floats
    work: Floats

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        size = self.p + self.d
        return (size, size), (size + 1, max(size, 3)), (size, self.d)

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        stats[k, 0, 0] += weight
        for i in range(rows.shape[1]):
            value = weight * rows[row, i]
            stats[k, i + 1, 0] += value
            for j in range(i + 1):
                stats[k, i + 1, j + 1] += value * rows[row, j]

    def factorize(self, stats: Floats, k: int, share: float) -> None:
        for i in range(self.p + self.d):
            for j in range(i + 1):
                self.factor[i, j] = self.prior[i, j] + share * stats[k, i, j]
        cholesky(self.factor, self.p + self.d)

    def log_evidence(self, stats: Floats, k: int, share: float) -> float:
        self.factorize(stats, k, share)
        df, p, d = self.df + share * stats[k, 0, 0], self.p, self.d
        volume = d * log_pivots(self.factor, 0, p) + df * log_pivots(self.factor, p, p + d)
        return log_multigamma(df, d) - volume - df * d / 2 * _LOG_PI

    def log_marginal(self, stats: Floats, k: int) -> float:
        return self.log_evidence(stats, k, 1.0) - self.log_evidence(stats, k, 0.0)

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        size, d, df = self.p + self.d, self.d, self.df + stats[k, 0, 0]
        self.factorize(stats, k, 1.0)
        for i in range(size):
            for j in range(i):
                cache[k, i, j] = self.factor[i, j]
            cache[k, i, i] = 1 / self.factor[i, i]
        constant = -log_pivots(self.factor, self.p, size) - d / 2 * _LOG_PI
        cache[k, size, 0] = df
        cache[k, size, 1] = constant + math.lgamma((df + 1) / 2) - math.lgamma((df + 1 - d) / 2)
        cache[k, size, 2] = constant + math.lgamma(df / 2) - math.lgamma((df - d) / 2)

    @inlined
    def distances(self, rows: Floats, row: int, cache: Floats, k: int) -> tuple[float, float]:
        """The row's leverage, and the squared Mahalanobis length of its residual."""
        solved = self.work[0]
        solved[0] = cache[k, 0, 0]
        leverage, residual = solved[0] ** 2, 0.0
        for i in range(rows.shape[1]):
            rest = rows[row, i]
            for j in range(i + 1):
                rest -= cache[k, i + 1, j] * solved[j]
            value = solved[i + 1] = rest * cache[k, i + 1, i + 1]
            if i + 1 < self.p:
                leverage += value * value
            else:
                residual += value * value
        return leverage, residual

    @inlined
    def log_join(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        leverage, residual = self.distances(rows, row, cache, k)
        last, inflation = self.p + self.d, 1 + leverage
        tail = (cache[k, last, 0] + 1) * math.log(1 + residual / inflation)
        return cache[k, last, 1] - (self.d * math.log(inflation) + tail) / 2

    @inlined
    def log_stay(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        leverage, residual = self.distances(rows, row, cache, k)
        last, deflation = self.p + self.d, max(1 - leverage, 1e-300)
        tail = (cache[k, last, 0] - 1) * math.log(max(1 - residual / deflation, 1e-300))
        return cache[k, last, 2] + (self.d * math.log(deflation) + tail) / 2

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        p, d, factor, work = self.p, self.d, self.factor, self.work
        self.factorize(stats, k, 1.0)
        # Bartlett's decomposition, transposed, in the order that keeps the result lower triangular.
        for j in range(d):
            square = 2 * rng.standard_gamma((self.df + stats[k, 0, 0] - (d - 1 - j)) / 2)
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
        constant = -log_pivots(atoms[k, p:], 0, d) - d / 2 * _LOG_2_PI
        for r in range(len(out)):
            out[r] = constant
        for i in range(d):
            own, column, value = work[i, : len(out)], columns[p - 1 + i], atoms[k, 0, i]
            for r in range(len(out)):
                own[r] = column[r] - value
            for c in range(1, p):
                _subtract(own, atoms[k, c, i], columns[c - 1])
            for j in range(i):
                _subtract(own, atoms[k, p + i, j], work[j])
            value = 1 / atoms[k, p + i, i]
            for r in range(len(out)):
                own[r] *= value
                out[r] -= 0.5 * own[r] * own[r]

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
def _subtract(target: Floats, factor: float, values: Floats) -> None:
    for r in range(len(target)):
        target[r] -= factor * values[r]


def gaussian_formulas(
    mean: Floats, precision: Floats, df: float, scale: Floats
) -> GaussianFormulas:
    """For Σ ~ InverseWishart(df, scale) and coefficients ~ MatrixNormal(mean, precision⁻¹, Σ)."""
    p, d = mean.shape
    imagined = np.hstack([np.eye(p), mean])
    prior = imagined.T @ precision @ imagined
    prior[p:, p:] += scale
    work = np.zeros((d, max(BLOCK, p + d)))
    return GaussianFormulas(p, d, prior, float(df), np.zeros_like(prior), work)


def gaussian_statistics(moments: Moments) -> Floats:
    size, centre, first, second = moments
    stats = np.zeros((len(size), centre.shape[1] + 1, centre.shape[1] + 1))
    total, cross = first + size[:, None] * centre, first[..., None] * centre[:, None]
    stats[:, 0, 0], stats[:, 1:, 0] = size, total
    stats[:, 1:, 1:] = np.tril(second + cross + centre[..., None] * total[:, None])
    return stats
