"""The law of what a row of the normal linear model lacks, given an atom and the rest of the row.

With the precision matrix P, r open values cost d² + r³. The density of the rest is the row's at any
values of those, over their conditional density there, whose precision is a block of P.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native, native_methods
from numpyro_crm.mixture.families.formulas import LOG_2_PI, Floats
from numpyro_crm.mixture.families.lacking import CENSORED, EXACT, OPEN, Arrangement
from numpyro_crm.mixture.families.linear_formulas import LinearFormulas, cholesky, subtract
from numpyro_crm.numerics.truncated import add_log_intervals, draw_truncated

_OPENS, _LOWER, _UPPER = range(3)


@native_methods
class GivenAtom(NamedTuple):
    """After the rows of `whole`, an atom has P, or 0 until that is needed."""

    whole: LinearFormulas
    arranged: Arrangement
    places: np.ndarray
    """Those of a row's open values, among its values, with the censored ones last."""
    filled: Floats
    """A block of rows, with an atom's mean for each open value."""
    by_row: Floats
    """For each row of a block: its open values, and the standardised ends of a censored one."""

    @inlined
    def find_precision(self, atoms: Floats, k: int) -> None:
        p, d = self.whole.p, self.whole.d
        precision = atoms[k, p + d + 1 :]
        if precision[0, 0] == 0:
            atoms[k, p + d, 0] = self.whole.rounding_loss(atoms, k)
            for i in range(d):
                for j in range(i + 1):
                    precision[i, j] = precision[j, i] = self.whole.factor[i, j]

    @inlined
    def find_open(self, rows: Floats, row: int) -> tuple[int, int]:
        """Fill `places`. Returns how many values are open, and how many of those are censored."""
        p, d, places = self.whole.p, self.whole.d, self.places
        count = censored = 0
        for i in range(d):
            places[count] = i
            count += self.arranged.state(rows, row, p + i) == OPEN
        for i in range(count - 1 if rows[row, CENSORED] else -1, -1, -1):
            if self.arranged.is_censored(rows, row, p + places[i]):
                censored += 1
                places[i], places[count - censored] = places[count - censored], places[i]
        return count, censored

    @inlined
    def draw_open(self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int) -> None:
        """Draw the open values into the row. That is their joint law if at most one is censored."""
        p, d, places = self.whole.p, self.whole.d, self.places
        block, residuals, changes = self.arranged.factor, self.whole.work[0], self.arranged.solved
        self.find_precision(atoms, k)
        count, censored = self.find_open(rows, row)
        for i in range(d):
            residuals[i] = rows[row, p - 1 + i] - atoms[k, 0, i]
            for c in range(1, p):
                residuals[i] -= atoms[k, c, i] * rows[row, c - 1]
        for i in range(count):
            # From the atom's mean, since an earlier draw may lie far enough out to cost digits.
            rows[row, p - 1 + places[i]] -= residuals[places[i]]
            residuals[places[i]] = 0.0
        condition(atoms[k, p + d + 1 :], residuals[:d], places, count, block)
        for i in range(count - 1, -1, -1):
            slope = block[count, i]
            for later in range(i + 1, count):
                slope += block[later, i] * changes[later]
            scale = 1 / math.sqrt(max(block[i, i], 1e-300))
            mean = rows[row, p - 1 + places[i]] - slope * scale * scale
            if i < count - censored:
                value = mean + scale * rng.standard_normal()
            else:
                lower, upper = self.arranged.bounds(rows, row, p + places[i])
                ends = (lower - mean) / scale, (upper - mean) / scale
                value = mean + scale * draw_truncated(rng, ends[0], ends[1], math.inf)
            changes[i] = value - rows[row, p - 1 + places[i]]
            rows[row, p - 1 + places[i]] = value

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        p, d, filled = self.whole.p, self.whole.d, self.filled
        has_bounds = len(columns) > p + 2 * d + 1
        self.find_precision(atoms, k)
        precision = atoms[k, p + d + 1 :]
        opens, lowers, uppers = self.by_row[_OPENS], self.by_row[_LOWER], self.by_row[_UPPER]
        for r in range(len(out)):
            opens[r], lowers[r], uppers[r] = 0.0, -math.inf, math.inf
        for i in range(p + d - 1):
            source, target, states = columns[i], filled[i], columns[d + i]
            mean = atoms[k, 0, max(i + 1 - p, 0)]
            for r in range(len(out)):
                is_open = (i >= p - 1) & (states[r] == OPEN)
                target[r] = mean if is_open else source[r]
                opens[r] += 1.0 if is_open else 0.0
        self.whole.log_densities(atoms, k, filled, out)
        for i in range(d - 1, -1, -1):
            self.integrate_one(atoms, k, precision, i, columns, out)
            if has_bounds:
                self.standardise_ends(atoms[k, 0, i], precision[i, i], i, columns, len(out))
        self.integrate_several(atoms, k, precision, columns.T, out)
        if has_bounds:
            add_log_intervals(lowers, uppers, math.inf, out)

    @inlined
    def integrate_one(
        self, atoms: Floats, k: int, precision: Floats, i: int, columns: Floats, out: Floats
    ) -> None:
        """For the rows whose only open value is i. Most are such, and take vector instructions.

        It turns row i of `whole.work`, a whitened residual, into that of P times the residuals.
        """
        p, d, slopes, variance = (
            self.whole.p,
            self.whole.d,
            self.whole.work,
            self.whole.rounding_variance,
        )
        own, states, opens = slopes[i, : len(out)], columns[p + d - 1 + i], self.by_row[_OPENS]
        for j in range(i + 1, d):
            subtract(own, atoms[k, p + j, i], slopes[j])
        # Only exact values were rounded.
        spared = precision[i, i] * variance[i, i] / 2
        for j in range(d):
            if j != i and variance[i, j]:
                others, pair = columns[p + d - 1 + j], precision[i, j] * variance[i, j]
                for r in range(len(out)):
                    out[r] += (
                        0.0 if states[r] == EXACT else pair if others[r] == EXACT else pair / 2
                    )
        scale, width = 1 / atoms[k, p + i, i], 0.5 / precision[i, i]
        constant = (LOG_2_PI - math.log(precision[i, i])) / 2
        for r in range(len(out)):
            own[r] *= scale
            gain = constant + width * own[r] * own[r]
            gain = gain if (states[r] == OPEN) & (opens[r] == 1) else 0.0
            out[r] += 0.0 if states[r] == EXACT else gain + spared

    @inlined
    def standardise_ends(
        self, mean: float, precision: float, i: int, columns: Floats, size: int
    ) -> None:
        """For the rows whose only open value is i, and censored."""
        first, d, root = self.whole.p - 1 + i, self.whole.d, math.sqrt(precision)
        states, slopes, opens = columns[first + d], self.whole.work[i], self.by_row[_OPENS]
        lowers, uppers = columns[first + 2 * d], columns[first + 3 * d]
        for ends, found in ((lowers, self.by_row[_LOWER]), (uppers, self.by_row[_UPPER])):
            for r in range(size):
                is_chosen = (states[r] == OPEN) & (opens[r] == 1) & (lowers[r] < uppers[r])
                end = (ends[r] - mean) * root + slopes[r] * (1 / root)
                found[r] = end if is_chosen else found[r]

    def integrate_several(
        self, atoms: Floats, k: int, precision: Floats, rows: Floats, out: Floats
    ) -> None:
        p, slopes, block, places = self.whole.p, self.whole.work, self.arranged.factor, self.places
        last, log_probability = -1, 0.0
        for r in range(len(out)):
            if self.by_row[_OPENS, r] < 2:
                continue
            count, censored = self.find_open(rows, r)
            for i in range(count):
                block[count, i] = slopes[places[i], r]
                for j in range(i + 1):
                    block[i, j] = precision[places[i], places[j]]
            determinant, explained = eliminate(block, count)
            out[r] += (count * LOG_2_PI + explained - determinant) / 2
            if censored == 1:
                i, root = places[count - 1], math.sqrt(max(block[count - 1, count - 1], 1e-300))
                lower, upper = self.arranged.bounds(rows, r, p + i)
                shift = block[count, count - 1] / root
                self.by_row[_LOWER, r] = (lower - atoms[k, 0, i]) * root + shift
                self.by_row[_UPPER, r] = (upper - atoms[k, 0, i]) * root + shift
            elif censored:
                # Rows that are below the limit in every column are all alike.
                if last < 0 or not self.are_alike(rows, r, last):
                    log_probability = self.log_of_intervals(atoms, k, rows, r)
                out[r] += log_probability
                last = r

    def are_alike(self, rows: Floats, first: int, second: int) -> bool:
        for i in range(rows.shape[1]):
            source = self.filled if i < len(self.filled) else rows.T
            a, b = source[i, first], source[i, second]
            if a != b and not (math.isnan(a) and math.isnan(b)):
                return False
        return True

    def log_of_intervals(self, atoms: Floats, k: int, rows: Floats, row: int) -> float:
        """Of several open intervals, by a factor under which the residuals are standard normal."""
        p, d = self.whole.p, self.whole.d
        seen, end = self.arranged.arrange(rows, row)
        order, factor = self.arranged.order, self.arranged.factor
        for i in range(p + d):
            for j in range(i + 1):
                a, b = order[i], order[j]
                total = 1.0 if i == j and i < p else 0.0
                for c in range(min(a, b) - p + 1):
                    total += atoms[k, a, c] * atoms[k, b, c]
                factor[i, j] = total
        cholesky(factor, p + d)
        for i in range(p, p + d):
            for j in range(p):
                factor[i, j] = atoms[k, j, order[i] - p]
        self.arranged.whiten(seen)
        return self.arranged.log_probability(rows, row, seen, end, 1.0, math.inf)


@native
@inlined
def condition(
    precision: Floats, residuals: Floats, places: np.ndarray, count: int, block: Floats
) -> tuple[float, float]:
    """For the values at the first `count` places: the log determinant of their conditional
    precision, and how much of the residuals' squared length goes when they take their mean.
    """
    for i in range(count):
        slope = 0.0
        for j in range(len(places)):
            slope += precision[places[i], j] * residuals[j]
        block[count, i] = slope
        for j in range(i + 1):
            block[i, j] = precision[places[i], places[j]]
    return eliminate(block, count)


@native
@inlined
def eliminate(block: Floats, size: int) -> tuple[float, float]:
    """For a matrix A with a vector g as one more row: log det A, and gᵀA⁻¹g. It overwrites them."""
    log_determinant, product, form = 0.0, 1.0, 0.0
    for j in range(size):
        pivot = max(block[j, j], 1e-300)
        for i in range(j + 1, size + 1):
            ratio = block[i, j] / pivot
            for later in range(j + 1, min(i + 1, size)):
                block[i, later] -= ratio * block[later, j]
        form += block[size, j] ** 2 / pivot
        product *= pivot
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0
    return log_determinant + math.log(product), form


def given_atom(whole: LinearFormulas, arranged: Arrangement) -> GivenAtom:
    width = whole.work.shape[1]
    filled = np.zeros((whole.p + whole.d - 1, width))
    return GivenAtom(whole, arranged, np.zeros(whole.d, np.int64), filled, np.zeros((3, width)))
