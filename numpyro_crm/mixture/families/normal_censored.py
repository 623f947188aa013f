"""Independent normal columns with censored values.

The sampler keeps a draw of each such value, within its bounds. Densities integrate those out, and
so have the probability of the interval.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native_methods
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.base_measure import PRECISION, SHAPE
from numpyro_crm.mixture.families.formulas import BLOCK, Floats
from numpyro_crm.mixture.families.normal_formulas import (
    CENTRE,
    CONSTANT,
    COUNT,
    LOC,
    SQUARES,
    VARIANCE,
    NormalFormulas,
)
from numpyro_crm.numerics.truncated import add_log_intervals, draw_truncated, log_interval

# The rows that follow those of the plain statistics, and of the plain cache.
EXACT_COUNT, CACHED_COUNT, RATE = SQUARES + 1, CONSTANT + 2, CONSTANT + 3


@native_methods
class CensoredNormalFormulas(NamedTuple):
    """A row has four entries for each column, in four groups: the exact values, with NaN for the
    others; those with the drawn ones; the lower bounds; and the upper. Only exact values were
    rounded.
    """

    base: Floats
    plain: NormalFormulas
    d: int
    lower_ends: Floats
    upper_ends: Floats
    """Room for the standardised bounds of a block of rows."""

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        return (EXACT_COUNT + 1, self.d), (RATE + 1, self.d), self.plain.shapes[2]

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        self.plain.add_row(rows[:, self.d : 2 * self.d], row, weight, stats, k)
        for j in range(self.d):
            if not math.isnan(rows[row, j]):
                stats[k, EXACT_COUNT, j] += weight

    def log_marginal(self, stats: Floats, k: int) -> float:
        return self.plain.log_marginal(stats, k)

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        self.plain.refresh(stats, cache, k)
        for j in range(self.d):
            cache[k, CACHED_COUNT, j] = stats[k, COUNT, j]
            cache[k, RATE, j] = self.plain.column_posterior(stats, k, j)[1]

    @inlined
    def student(
        self, cache: Floats, k: int, j: int, own: int, value: float
    ) -> tuple[float, float, float]:
        """The predictive law's centre, scale and degrees of freedom, without `own` such values."""
        count, offset = cache[k, CACHED_COUNT, j] - own, value - cache[k, CENTRE, j]
        precision, df = self.base[PRECISION] + count, 2 * self.base[SHAPE] + count
        squares = 2 * cache[k, RATE, j] - own * (1 + 1 / precision) * offset * offset
        scale = math.sqrt(max(squares, 1e-15 * cache[k, RATE, j]) * (1 + 1 / precision) / df)
        return cache[k, CENTRE, j] - own * offset / precision, scale, df

    @inlined
    def log_predictive(self, rows: Floats, row: int, cache: Floats, k: int, own: int) -> float:
        d, total = self.d, self.plain.log_predictive(rows[:, : self.d], row, cache, k, own)
        for j in range(d):
            lower, upper = rows[row, 2 * d + j], rows[row, 3 * d + j]
            if lower < upper:
                loc, scale, df = self.student(cache, k, j, own, rows[row, d + j])
                total += log_interval((lower - loc) / scale, (upper - loc) / scale, df)
        return total

    @inlined
    def log_predictive_as_drawn(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        return self.plain.log_predictive(rows[:, self.d : 2 * self.d], row, cache, k, 0)

    def fill_by_cluster(
        self, rng: Generator, rows: Floats, row: int, cache: Floats, k: int
    ) -> None:
        d = self.d
        for j in range(d):
            lower, upper = rows[row, 2 * d + j], rows[row, 3 * d + j]
            if lower < upper:
                loc, scale, df = self.student(cache, k, j, 0, 0.0)
                t = draw_truncated(rng, (lower - loc) / scale, (upper - loc) / scale, df)
                rows[row, d + j] = loc + scale * t

    @inlined
    def fill_by_atom(self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int) -> None:
        for j in range(self.d):
            if rows[row, 2 * self.d + j] < rows[row, 3 * self.d + j]:
                rows[row, self.d + j] = self.draw_value(rng, atoms, k, rows, row, j)

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        """Only the missing and the censored values."""
        for j in range(self.d):
            if math.isnan(rows[row, j]):
                out[j] = self.draw_value(rng, atoms, k, rows, row, j)

    def draw_value(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, j: int
    ) -> float:
        loc, scale = atoms[k, LOC, j], math.sqrt(atoms[k, VARIANCE, j])
        lower, upper = rows[row, 2 * self.d + j], rows[row, 3 * self.d + j]
        if math.isnan(lower):
            lower, upper = -math.inf, math.inf
        z = draw_truncated(rng, (lower - loc) / scale, (upper - loc) / scale, math.inf)
        return loc + scale * z

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        self.plain.draw_atom(rng, stats, k, atoms, slot)

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        self.plain.log_densities(atoms, k, columns, out)
        for j in range(self.d):
            loc, inverse = atoms[k, LOC, j], 1 / math.sqrt(atoms[k, VARIANCE, j])
            lowers, uppers = columns[2 * self.d + j], columns[3 * self.d + j]
            censored = 0
            for r in range(len(out)):
                is_censored = lowers[r] < uppers[r]
                censored += is_censored
                self.lower_ends[r] = (lowers[r] - loc) * inverse if is_censored else -math.inf
                self.upper_ends[r] = (uppers[r] - loc) * inverse if is_censored else math.inf
            if censored:
                add_log_intervals(self.lower_ends, self.upper_ends, math.inf, out)

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        self.plain.draw_scale(rng, atoms, count)


def with_bounds(base: Floats, mean: Floats, rounding_variance: Floats) -> CensoredNormalFormulas:
    plain = NormalFormulas(base, mean, rounding_variance, True, EXACT_COUNT)
    return CensoredNormalFormulas(base, plain, len(mean), *np.zeros((2, BLOCK)))


def censored_rows(rows: Rows) -> Floats:
    """The rows of these formulas."""
    lower, upper = rows.ends
    groups = np.where(lower == upper, lower, np.nan), first_values(rows), lower, upper
    return np.ascontiguousarray(np.hstack(groups))


def first_values(rows: Rows) -> Floats:
    """Values beyond one bound start spread out, or a pile of them would pass for a tight group."""
    lower, upper = rows.ends
    # Multiples of the golden ratio fill (0, 1) evenly, in any stretch of rows.
    spread = ((np.arange(rows.size) + 1) * 0.618034 % 1)[:, None]
    return rows.matrix + spread * (np.isposinf(upper) * 1.0 - np.isneginf(lower))
