"""The formulas of independent normal columns."""

import math
from typing import NamedTuple

from numpy.random import Generator

from numpyro_crm.mixture.components.base_measure import PRECISION, SCALE, SHAPE, draw_inverse_scale
from numpyro_crm.mixture.components.conjugate import Floats
from numpyro_crm.numerics.native import inlined, native_methods

_LOG_2_PI = math.log(2 * math.pi)


@native_methods
class NormalFormulas(NamedTuple):
    """Each matrix has a column for each of the data's. Statistics are the count, the sum and the
    sum of squares. A cache has the centre, the sharpness for `log_join` and for `log_stay`, and
    then their powers and constants. An atom is the mean and the variance.
    """

    base: Floats
    mean: Floats
    blur: Floats

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        d = len(self.mean)
        return (3, d), (7, d), (2, d)

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        stats[k, 0, 0] += weight
        for j in range(rows.shape[1]):
            stats[k, 1, j] += weight * rows[row, j]
            stats[k, 2, j] += weight * rows[row, j] * rows[row, j]

    @inlined
    def column_posterior(self, stats: Floats, k: int, j: int) -> tuple[float, float]:
        """μ₀ and b after the cluster's rows."""
        count, mean = stats[k, 0, 0], self.mean[j]
        if count <= 0:
            return mean, self.base[SCALE + j]
        average, share = stats[k, 1, j] / count, count / (self.base[PRECISION] + count)
        squares = max(stats[k, 2, j] - average * stats[k, 1, j], 0.0)
        squares += self.base[PRECISION] * share * (average - mean) ** 2
        return mean + share * (average - mean), self.base[SCALE + j] + (
            squares + count * self.blur[j]
        ) / 2

    def log_marginal(self, stats: Floats, k: int) -> float:
        count, before = stats[k, 0, 0], self.base[SHAPE]
        after = before + count / 2
        total = math.lgamma(after) - math.lgamma(before) - count / 2 * _LOG_2_PI
        total = len(self.mean) * (total - math.log1p(count / self.base[PRECISION]) / 2)
        for j in range(len(self.mean)):
            rate = self.column_posterior(stats, k, j)[1]
            total += before * math.log(self.base[SCALE + j]) - after * math.log(rate)
        return total

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        d, precision = len(self.mean), self.base[PRECISION] + stats[k, 0, 0]
        power = self.base[SHAPE] + stats[k, 0, 0] / 2
        joining, leaving = precision / (precision + 1), precision / (precision - 1)
        constant = -d / 2 * _LOG_2_PI
        gained = lost = 0.0
        for j in range(d):
            cache[k, 0, j], rate = self.column_posterior(stats, k, j)
            blur = self.blur[j]
            cache[k, 1, j], cache[k, 2, j] = (
                joining / (2 * rate + blur),
                leaving / (2 * rate - blur),
            )
            constant -= math.log(rate) / 2
            gained += math.log1p(blur / (2 * rate))
            lost += math.log1p(-blur / (2 * rate))
        # Γ(a)/Γ(a − ½) follows from Γ(a + ½)/Γ(a).
        gammas = math.lgamma(power + 0.5) - math.lgamma(power)
        cache[k, 3, 0], cache[k, 4, 0] = power + 0.5, power - 0.5
        cache[k, 5, 0] = constant + d * (gammas + math.log(joining) / 2) - (power + 0.5) * gained
        cache[k, 6, 0] = constant + d * (math.log((power - 0.5) ** 2 / leaving) / 2 - gammas)
        cache[k, 6, 0] += (power - 0.5) * lost

    @inlined
    def log_join(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        # One logarithm serves many columns.
        total, product = 0.0, 1.0
        for j in range(rows.shape[1]):
            product *= 1 + cache[k, 1, j] * (rows[row, j] - cache[k, 0, j]) ** 2
            if product > 1e100:
                total, product = total + math.log(product), 1.0
        return cache[k, 5, 0] - cache[k, 3, 0] * (total + math.log(product))

    @inlined
    def log_stay(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        total, product = 0.0, 1.0
        for j in range(rows.shape[1]):
            product *= max(1 - cache[k, 2, j] * (rows[row, j] - cache[k, 0, j]) ** 2, 1e-100)
            if product < 1e-100:
                total, product = total + math.log(product), 1.0
        return cache[k, 6, 0] + cache[k, 4, 0] * (total + math.log(product))

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        count = stats[k, 0, 0]
        for j in range(len(self.mean)):
            mean, rate = self.column_posterior(stats, k, j)
            # A vague prior draws variances past any float; such atoms explain nothing either way.
            variance = min(rate / rng.standard_gamma(self.base[SHAPE] + count / 2), 1e17)
            spread = math.sqrt(variance / (self.base[PRECISION] + count))
            atoms[slot, 0, j], atoms[slot, 1, j] = mean + spread * rng.standard_normal(), variance

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        constant = 0.0
        for j in range(len(self.mean)):
            constant -= (math.log(atoms[k, 1, j]) + _LOG_2_PI) / 2
        for r in range(len(out)):
            out[r] = constant
        for j in range(len(self.mean)):
            loc, sharpness = atoms[k, 0, j], 0.5 / atoms[k, 1, j]
            for r in range(len(out)):
                out[r] -= sharpness * (columns[j, r] - loc) * (columns[j, r] - loc)

    def log_blur(self, atoms: Floats, k: int) -> float:
        total = 0.0
        for j in range(len(self.mean)):
            total -= 0.5 * self.blur[j] / atoms[k, 1, j]
        return total

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        d, shape, trace = len(self.mean), self.base[SHAPE], 0.0
        for j in range(d):
            trace += self.base[SCALE + j]
        prior_rate = draw_inverse_scale(rng, d, 1, trace, shape) / 2
        for j in range(d):
            rate = prior_rate
            for k in range(count):
                rate += 1 / atoms[k, 1, j]
            self.base[SCALE + j] = rng.standard_gamma(0.5 + count * shape) / rate

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        for j in range(len(self.mean)):
            out[j] = atoms[k, 0, j] + math.sqrt(atoms[k, 1, j]) * rng.standard_normal()
