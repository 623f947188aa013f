"""The normal linear model for rows with missing and censored values.

Such rows have no sufficient statistics, so the sampler keeps a draw of each value that they lack.
Densities integrate those out. An `Arrangement` does so for any row, at a cost of d³. For r missing
values the precision matrix P does it in d² + r³: the density of the rest is the row's at any values
of those, over their conditional density there, whose precision is a block of P.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native, native_methods
from numpyro_crm.mixture.families.formulas import LOG_2_PI, LOG_PI, Floats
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
    subtract,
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
    is_rounded_apart: bool
    """Whether the rounding variance is diagonal."""
    places: np.ndarray
    """Those of a row's missing values, among its values."""
    filled: Floats
    """A block of rows, with an atom's mean for each open value."""

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        stats, (height, width), atom = self.whole.shapes
        return stats, (height + stats[0] + self.whole.d + 1, width), atom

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

    def student_by_precision(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        """The posterior predictive density of a row with missing values."""
        p, d = self.whole.p, self.whole.d
        size = p + d
        solved, residuals, order = self.arranged.solved, self.arranged.z, self.places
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
        determinant, explained = _condition(precision, residuals[p:], order, missing, block)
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
            total -= df / 2 * _eliminate(block, missing)[0]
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

    def factor_atom(self, atoms: Floats, k: int) -> None:
        """A factor of the same form, under which the residuals are standard normal."""
        p, d = self.whole.p, self.whole.d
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

    def fill_by_atom(self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int) -> None:
        """The open values come first, since the label may have been drawn without them. Then
        several censored values are drawn one at a time, and one of them is left open.
        """
        censored = int(rows[row, CENSORED])
        for turn in range(1 + censored if censored > 1 else 1):
            if turn:
                self.arranged.open_only(rows, row, turn - 1)
            seen, end = self.arranged.arrange(rows, row)
            self.factor_atom(atoms, k)
            self.arranged.whiten(seen)
            self.arranged.draw(rng, rows, row, seen, end, 1.0, math.inf)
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

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        p, d, filled = self.whole.p, self.whole.d, self.filled
        loss = atoms[k, p + d, 0] = self.whole.rounding_loss(atoms, k)
        for i in range(p + d - 1):
            source, target, states = columns[i], filled[i], columns[d + i]
            mean = atoms[k, 0, max(i + 1 - p, 0)]
            for r in range(len(out)):
                target[r] = mean if i >= p - 1 and states[r] == OPEN else source[r]
        self.whole.log_densities(atoms, k, filled, out)
        self.integrate_missing(atoms, k, columns, out)
        self.censored_densities(atoms, k, columns.T, loss, out)

    def integrate_missing(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        """After `whole.log_densities`, which leaves the whitened residuals in its `work`."""
        p, d = self.whole.p, self.whole.d
        precision, slopes = self.whole.factor, self.whole.work
        variance, lacking = self.whole.rounding_variance, columns[LACKING]
        for i in range(d - 1, -1, -1):
            # The precision times the residuals, by back substitution.
            own = slopes[i, : len(out)]
            for j in range(i + 1, d):
                subtract(own, atoms[k, p + j, i], slopes[j])
            spared = 0.0
            for j in range(d):
                precision[min(i, j), max(i, j)] = precision[max(i, j), min(i, j)]
                spared += (
                    (0.5 if i == j else 1.0) * precision[max(i, j), min(i, j)] * variance[i, j]
                )
            # Most rows lack at most one value, and those take vector instructions.
            scale, width = 1 / atoms[k, p + i, i], 0.5 / precision[i, i]
            constant = (LOG_2_PI - math.log(precision[i, i])) / 2 + spared
            states = columns[p + d - 1 + i]
            for r in range(len(out)):
                own[r] *= scale
                gain = constant + width * own[r] * own[r]
                out[r] += gain if (states[r] == OPEN) & (lacking[r] == 1) else 0.0
        block, places = self.arranged.factor, self.places
        for r in range(len(out)):
            if lacking[r] > 1 and not columns[CENSORED, r]:
                missing = 0
                for i in range(d):
                    places[missing] = i
                    missing += columns[p + d - 1 + i, r] == OPEN
                for i in range(missing):
                    block[missing, i] = slopes[places[i], r]
                    for j in range(i + 1):
                        block[i, j] = precision[places[i], places[j]]
                determinant, explained = _eliminate(block, missing)
                out[r] += (missing * LOG_2_PI + explained - determinant) / 2
                out[r] += self.spared_loss(columns.T, r)

    def censored_densities(
        self, atoms: Floats, k: int, rows: Floats, loss: float, out: Floats
    ) -> None:
        """Rows in the same states share a factor, if no other comes between them."""
        p, d, arranged = self.whole.p, self.whole.d, self.arranged
        last, constant = -1, 0.0
        for r in range(len(out)):
            if not rows[r, CENSORED]:
                continue
            seen, end = arranged.arrange(rows, r)
            is_like_last = last >= 0
            for i in range(p, p + d):
                is_like_last &= arranged.state(rows, r, i) == arranged.state(rows, last, i)
                is_like_last &= arranged.is_censored(rows, r, i) == arranged.is_censored(
                    rows, last, i
                )
            if not is_like_last:
                self.factor_atom(atoms, k)
                constant = -log_pivots(arranged.factor, p, seen) - (seen - p) / 2 * LOG_2_PI
                constant += self.spared_loss(rows, r) - loss
            last = r
            out[r] = constant - arranged.whiten(seen)[1] / 2
            out[r] += arranged.log_probability(rows, r, seen, end, 1.0, math.inf)

    @inlined
    def spared_loss(self, rows: Floats, row: int) -> float:
        """After `rounding_loss`: the part of it that is due to values which are not exact."""
        p, d, total = self.whole.p, self.whole.d, 0.0
        for i in range(d if self.whole.is_rounded else 0):
            if self.arranged.state(rows, row, p + i) != EXACT:
                for j in range(i * self.is_rounded_apart, i + 1 if self.is_rounded_apart else d):
                    share = 1.0 if self.arranged.state(rows, row, p + j) == EXACT else 0.5
                    total += share * self.whole.factor[i, j] * self.whole.rounding_variance[i, j]
        return total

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


@native
@inlined
def _condition(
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
    return _eliminate(block, count)


@native
@inlined
def _eliminate(block: Floats, size: int) -> tuple[float, float]:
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


def with_latent_values(whole: LinearFormulas) -> LatentLinearFormulas:
    variance = whole.rounding_variance
    return LatentLinearFormulas(
        base=whole.base,
        whole=whole,
        arranged=arrangement(whole.p, whole.d),
        is_rounded_apart=not np.tril(variance, -1).any(),
        places=np.zeros(whole.d, np.int64),
        filled=np.zeros((whole.p + whole.d - 1, whole.work.shape[1])),
    )
