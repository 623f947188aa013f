"""The formulas of independent normal columns. Each column counts the rows that have it."""

import math
from typing import NamedTuple

from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native_methods
from numpyro_crm.mixture.families.base_measure import PRECISION, SCALE, SHAPE, draw_inverse_scale
from numpyro_crm.mixture.families.formulas import LOG_2_PI, RELATIVE_FLOOR, SIZE, Floats
from numpyro_crm.numerics.scalars import gamma_ratio

# The rows of the statistics, the cache and an atom, which have a column for each of the data's.
COUNT, SUM, SQUARES = range(1, 4)
CENTRE, SHARPNESS, POWER, CONSTANT = 0, 1, 3, 5
"""The last three each have a row for the posterior predictive, and one for leave-one-out."""
LOC, VARIANCE = range(2)


@native_methods
class NormalFormulas(NamedTuple):
    """If no value is missing all columns have one power, and the first has the whole constant."""

    base: Floats
    mean: Floats
    rounding_variance: Floats
    has_missing: bool
    rounded: int = COUNT
    """The row of the statistics that counts the values that were rounded."""

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        d = len(self.mean)
        return (SQUARES + 1, d), (CONSTANT + 2, d), (VARIANCE + 1, d)

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        stats[k, SIZE, 0] += weight
        for j in range(rows.shape[1]):
            if not math.isnan(rows[row, j]):
                stats[k, COUNT, j] += weight
                stats[k, SUM, j] += weight * rows[row, j]
                stats[k, SQUARES, j] += weight * rows[row, j] * rows[row, j]

    @inlined
    def column_posterior(self, stats: Floats, k: int, j: int) -> tuple[float, float]:
        """μ₀ and b after the cluster's rows."""
        count, mean = stats[k, COUNT, j], self.mean[j]
        if count <= 0:
            return mean, self.base[SCALE + j]
        average, share = stats[k, SUM, j] / count, count / (self.base[PRECISION] + count)
        squares = max(stats[k, SQUARES, j] - average * stats[k, SUM, j], 0.0)
        squares += self.base[PRECISION] * share * (average - mean) ** 2
        rounding = stats[k, self.rounded, j] * self.rounding_variance[j]
        squares += rounding + RELATIVE_FLOOR * stats[k, SQUARES, j]
        return mean + share * (average - mean), self.base[SCALE + j] + squares / 2

    def log_marginal(self, stats: Floats, k: int) -> float:
        before, total, constant = self.base[SHAPE], 0.0, 0.0
        for j in range(len(self.mean)):
            count, rate = stats[k, COUNT, j], self.column_posterior(stats, k, j)[1]
            after = before + count / 2
            if j == 0 or self.has_missing:
                constant = math.lgamma(after) - math.lgamma(before) - count / 2 * LOG_2_PI
                constant -= math.log1p(count / self.base[PRECISION]) / 2
            total += constant + before * math.log(self.base[SCALE + j]) - after * math.log(rate)
        return total

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        gained = lost = 0.0
        for j in range(len(self.mean)):
            precision = self.base[PRECISION] + stats[k, COUNT, j]
            shape, at = self.base[SHAPE] + stats[k, COUNT, j] / 2, j if self.has_missing else 0
            with_row, without_row = precision / (precision + 1), precision / (precision - 1)
            if j == at:
                # Γ(a)/Γ(a − ½) follows from Γ(a + ½)/Γ(a).
                ratio = gamma_ratio(shape)
                gained = math.log(with_row * ratio**2) / 2
                lost = math.log(((shape - 0.5) / ratio) ** 2 / without_row) / 2
                cache[k, POWER, j], cache[k, POWER + 1, j] = -shape - 0.5, shape - 0.5
                cache[k, CONSTANT, j] = cache[k, CONSTANT + 1, j] = 0.0
            cache[k, CENTRE, j], rate = self.column_posterior(stats, k, j)
            rounding, both = self.rounding_variance[j] / (2 * rate), math.log(rate) + LOG_2_PI
            cache[k, SHARPNESS, j] = with_row / (2 * rate * (1 + rounding))
            cache[k, SHARPNESS + 1, j] = -without_row / (2 * rate * (1 - rounding))
            cache[k, CONSTANT, at] += gained - both / 2
            cache[k, CONSTANT + 1, at] += lost - both / 2
            if rounding:
                cache[k, CONSTANT, at] -= (shape + 0.5) * math.log1p(rounding)
                cache[k, CONSTANT + 1, at] += (shape - 0.5) * math.log1p(-rounding)

    @inlined
    def log_predictive(self, rows: Floats, row: int, cache: Floats, k: int, own: int) -> float:
        sharpness = cache[k, SHARPNESS + own]
        if self.has_missing:
            total = 0.0
            for j in range(rows.shape[1]):
                change = sharpness[j] * (rows[row, j] - cache[k, CENTRE, j]) ** 2
                if not math.isnan(rows[row, j]):
                    total += cache[k, POWER + own, j] * math.log(max(1 + change, 1e-100))
                    total += cache[k, CONSTANT + own, j]
            return total
        # `log` has a branch for arguments near 1, which would be hard to predict.
        total, product = -math.log(2), 2.0
        for j in range(rows.shape[1]):
            # One logarithm serves many columns.
            product *= 1 + sharpness[j] * (rows[row, j] - cache[k, CENTRE, j]) ** 2
            if not 1e-100 < product < 1e100:
                total, product = total + math.log(max(product, 1e-200)), 1.0
        return cache[k, CONSTANT + own, 0] + cache[k, POWER + own, 0] * (total + math.log(product))

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        for j in range(len(self.mean)):
            count, (mean, rate) = stats[k, COUNT, j], self.column_posterior(stats, k, j)
            # A vague prior draws variances past any float; such atoms explain nothing either way.
            variance = min(rate / rng.standard_gamma(self.base[SHAPE] + count / 2), 1e17)
            offset = math.sqrt(variance / (self.base[PRECISION] + count)) * rng.standard_normal()
            atoms[slot, LOC, j], atoms[slot, VARIANCE, j] = mean + offset, variance

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        for r in range(len(out)):
            out[r] = 0.0
        for j in range(len(self.mean)):
            loc, sharpness, column = atoms[k, LOC, j], 0.5 / atoms[k, VARIANCE, j], columns[j]
            constant = math.log(sharpness / math.pi) / 2 - sharpness * self.rounding_variance[j]
            for r in range(len(out)):
                density = constant - sharpness * (column[r] - loc) * (column[r] - loc)
                out[r] += 0.0 if math.isnan(column[r]) else density

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        d, shape, trace = len(self.mean), self.base[SHAPE], 0.0
        for j in range(d):
            trace += self.base[SCALE + j]
        prior_rate = draw_inverse_scale(rng, d, 1, trace, shape) / 2
        for j in range(d):
            rate = prior_rate
            for k in range(count):
                rate += 1 / atoms[k, VARIANCE, j]
            self.base[SCALE + j] = rng.standard_gamma(0.5 + count * shape) / rate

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
        for j in range(len(self.mean)):
            out[j] = atoms[k, LOC, j] + math.sqrt(atoms[k, VARIANCE, j]) * rng.standard_normal()
