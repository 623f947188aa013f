"""The normal linear model for rows with missing values, and up to one censored value each.

Such rows have no sufficient statistics, so the sampler keeps a draw of each missing value.
Densities integrate those out: with what a row has put first, the leading part of a Cholesky factor
is the marginal law, and the rest is the law of the missing values given it. A censored
value is a missing one with bounds. It comes next, so that its law is that of one number.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native_methods
from numpyro_crm.mixture.families.formulas import LOG_2_PI, LOG_PI, Floats
from numpyro_crm.mixture.families.linear_formulas import DF, LinearFormulas, cholesky, log_pivots
from numpyro_crm.numerics.truncated import draw_truncated, log_interval

CENSORED, LOWER, UPPER, PATTERN = range(-4, 0)


@native_methods
class LatentLinearFormulas(NamedTuple):
    """After a row's features come a flag for each value that it lacks; the censored one's column,
    counted from 1, and its bounds; and the number of that pattern. The numbers are 0 for none. A
    cache has that of `whole`, the posterior matrix, and its log volume. Only what a row has was
    rounded.
    """

    base: Floats
    whole: LinearFormulas
    z: Floats
    order: np.ndarray
    factor: Floats
    solved: Floats
    done: np.ndarray

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        stats, (height, width), atom = self.whole.shapes
        return stats, (height + len(self.z) + 1, width), atom

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        p, d, width = self.whole.p, self.whole.d, len(self.z) - 1
        self.whole.add_row(rows[:, :width], row, weight, stats, k)
        for i in range(d if rows[row, PATTERN] else 0):
            for j in range(i + 1):
                if rows[row, width + i] or rows[row, width + j]:
                    stats[k, p + i, p + j] -= weight * self.whole.rounding_variance[i, j]

    def log_marginal(self, stats: Floats, k: int) -> float:
        return self.whole.log_marginal(stats, k)

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        size, factor = len(self.z), self.whole.factor
        self.whole.refresh(stats, cache, k)
        cache[k, 3 * size + 1, 0] = self.whole.factorize(stats, k, 1.0, 0.0)
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for c in range(j + 1):
                    total += factor[i, c] * factor[j, c]
                cache[k, 2 * size + 1 + i, j] = cache[k, 2 * size + 1 + j, i] = total

    @inlined
    def log_predictive(self, rows: Floats, row: int, cache: Floats, k: int, own: int) -> float:
        if rows[row, PATTERN]:
            return self.log_student(rows, row, cache, k, float(own))
        return self.whole.log_predictive(rows[:, : len(self.z) - 1], row, cache, k, own)

    @inlined
    def arrange(self, rows: Floats, row: int) -> int:
        """Load the row, and put what it has first. Returns how many entries that is."""
        p, size = self.whole.p, len(self.z)
        seen, last = 1, size
        for i in range(1, size):
            self.z[i] = rows[row, i - 1]
            if i >= p and rows[row, size - 1 + i - p]:
                last -= 1
                self.order[last] = i
            else:
                self.order[seen] = i
                seen += 1
        for i in range(seen + 1, size):
            if self.order[i] == p - 1 + rows[row, CENSORED]:
                self.order[i], self.order[seen] = self.order[seen], self.order[i]
        return seen

    def factor_cluster(self, cache: Floats, k: int, seen: int, own: float, rounded: float) -> float:
        """Without `own` times the loaded row, and with its rounding. Returns the log volume."""
        p, size = self.whole.p, len(self.z)
        for i in range(size):
            for j in range(i + 1):
                a, b = self.order[i], self.order[j]
                self.factor[i, j] = cache[k, 2 * size + 1 + a, b] - own * self.z[a] * self.z[b]
                if j >= p and i < seen:
                    self.factor[i, j] += rounded * self.whole.rounding_variance[a - p, b - p]
        cholesky(self.factor, size)
        return log_pivots(self.factor, p, size)

    def factor_atom(self, atoms: Floats, k: int) -> None:
        """A factor of the same form, under which the residuals are standard normal."""
        p, d, factor = self.whole.p, self.whole.d, self.factor
        for i in range(p + d):
            for j in range(i + 1):
                a, b = self.order[i], self.order[j]
                factor[i, j] = 1.0 if i == j and i < p else 0.0
                for c in range(min(a, b) - p + 1):
                    factor[i, j] += atoms[k, a, c] * atoms[k, b, c]
        cholesky(factor, p + d)
        for i in range(p, p + d):
            for j in range(p):
                factor[i, j] = atoms[k, j, self.order[i] - p]

    @inlined
    def whiten(self, seen: int) -> tuple[float, float]:
        """1 plus the loaded row's leverage, and the squared length of its residual."""
        inflation, residual = 1.0, 0.0
        for i in range(seen):
            rest = self.z[self.order[i]]
            for j in range(i):
                rest -= self.factor[i, j] * self.solved[j]
            value = self.solved[i] = rest / self.factor[i, i]
            if i < self.whole.p:
                inflation += value * value
            else:
                residual += value * value
        return inflation, residual

    @inlined
    def interval(self, rows: Floats, row: int, seen: int, scale: float) -> tuple[float, float]:
        """After `whiten`: the censored value's bounds, as whitened residuals of this scale."""
        loc, unit = 0.0, self.factor[seen, seen] * scale
        for j in range(seen):
            loc += self.factor[seen, j] * self.solved[j]
        return (rows[row, LOWER] - loc) / unit, (rows[row, UPPER] - loc) / unit

    def log_student(self, rows: Floats, row: int, cache: Floats, k: int, own: float) -> float:
        """The predictive density of what the row has, under the cluster's other rows."""
        p, size, seen = self.whole.p, len(self.z), self.arrange(rows, row)
        df, before = cache[k, 2 * size, DF] - own, cache[k, 3 * size + 1, 0]
        if own:
            before = self.factor_cluster(cache, k, seen, own, -own)
        change = df * (before - self.factor_cluster(cache, k, seen, own, 1 - own))
        inflation, residual = self.whiten(seen)
        freedom, count = df - self.whole.d + 1, seen - p
        gammas = math.lgamma((freedom + count) / 2) - math.lgamma(freedom / 2)
        volume = log_pivots(self.factor, p, seen) + count / 2 * (LOG_PI + math.log(inflation))
        if rows[row, CENSORED]:
            scale = math.sqrt((inflation + residual) / (freedom + count))
            lower, upper = self.interval(rows, row, seen, scale)
            change += log_interval(lower, upper, freedom + count)
        return change + gammas - volume - (freedom + count) / 2 * math.log(1 + residual / inflation)

    def draw_rest(
        self, rng: Generator, rows: Floats, row: int, seen: int, squares: float, df: float
    ) -> None:
        """After `whiten`: draw the whitened residuals that the row lacks. They are Student's, given
        this sum of squares, or with `df` infinite standard normal.
        """
        scale = 1.0
        if rows[row, CENSORED]:
            scale = math.sqrt(squares / df) if df < math.inf else 1.0
            lower, upper = self.interval(rows, row, seen, scale)
            value = self.solved[seen] = scale * draw_truncated(rng, lower, upper, df)
            squares, df, seen = squares + value * value, df + 1, seen + 1
        if df < math.inf:
            scale = math.sqrt(squares / max(2 * rng.standard_gamma(df / 2), 1e-13))
        for i in range(seen, len(self.z)):
            self.solved[i] = scale * rng.standard_normal()

    def write_rest(self, seen: int, out: Floats) -> None:
        for i in range(seen, len(self.z)):
            value = 0.0
            for j in range(i + 1):
                value += self.factor[i, j] * self.solved[j]
            out[self.order[i] - self.whole.p] = value

    def fill_by_cluster(
        self, rng: Generator, rows: Floats, row: int, cache: Floats, k: int
    ) -> None:
        if rows[row, PATTERN]:
            p, seen = self.whole.p, self.arrange(rows, row)
            self.factor_cluster(cache, k, seen, 0.0, 1.0)
            inflation, residual = self.whiten(seen)
            freedom = cache[k, 2 * len(self.z), DF] - self.whole.d + 1 + seen - p
            self.draw_rest(rng, rows, row, seen, inflation + residual, freedom)
            self.write_rest(seen, rows[row, p - 1 :])

    def fill_by_atom(self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int) -> None:
        self.draw_row(rng, atoms, k, rows, row, rows[row, self.whole.p - 1 :])

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        """Only the missing and the censored values, given the rest of the row."""
        seen = self.arrange(rows, row)
        self.factor_atom(atoms, k)
        self.whiten(seen)
        self.draw_rest(rng, rows, row, seen, 1.0, math.inf)
        self.write_rest(seen, out)

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        self.whole.draw_atom(rng, stats, k, atoms, slot)

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        self.whole.log_densities(atoms, k, columns, out)
        if self.whole.is_rounded:
            self.whole.rounding_loss(atoms, k)
        p, patterns, precision = self.whole.p, columns[PATTERN], self.whole.factor
        for r in range(len(out)):
            self.done[r] = not patterns[r]
        for first in range(len(out)):
            if self.done[first]:
                continue
            seen = self.arrange(columns.T, first)
            self.factor_atom(atoms, k)
            constant = -log_pivots(self.factor, p, seen) - (seen - p) / 2 * LOG_2_PI
            for i in range(p, seen if self.whole.is_rounded else p):
                for j in range(p, i + 1):
                    a, b = self.order[i] - p, self.order[j] - p
                    constant -= (
                        (0.5 if i == j else 1.0)
                        * precision[a, b]
                        * self.whole.rounding_variance[a, b]
                    )
            for r in range(first, len(out)):
                if patterns[r] == patterns[first]:
                    for i in range(1, len(self.z)):
                        self.z[i] = columns[i - 1, r]
                    out[r], self.done[r] = constant - self.whiten(seen)[1] / 2, True
                    if columns[CENSORED, r]:
                        lower, upper = self.interval(columns.T, r, seen, 1.0)
                        out[r] += log_interval(lower, upper, math.inf)

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        self.whole.draw_scale(rng, atoms, count)


def with_latent_values(whole: LinearFormulas) -> LatentLinearFormulas:
    size = whole.p + whole.d
    work = np.zeros((size, size)), np.zeros(size), np.zeros(whole.work.shape[1], bool)
    return LatentLinearFormulas(whole.base, whole, np.ones(size), np.zeros(size, np.int64), *work)


def flag_missing(features: Floats, lower: Floats, upper: Floats) -> Floats:
    """The rows of these formulas, given the bounds of the last features. NaN starts at 0."""
    lacking, is_censored = lower != upper, lower < upper
    if (is_censored.sum(1) > 1).any():
        raise ValueError("Full covariances allow one censored value in a row.")
    codes = np.packbits(np.hstack([lacking, is_censored]), 1)
    patterns = np.unique(codes, axis=0, return_inverse=True)[1].ravel() + 1
    places = is_censored @ np.arange(1, lower.shape[1] + 1)
    ends = (np.where(is_censored, end, 0.0).sum(1) for end in (lower, upper))
    columns = np.nan_to_num(features), lacking, places, *ends, patterns * lacking.any(1)
    return np.ascontiguousarray(np.column_stack(columns))
