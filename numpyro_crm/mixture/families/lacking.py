"""What a row of the normal linear model lacks, and the law of its values under a Cholesky factor.

With what the row has put first, the leading part of the factor is its marginal law, and the rest is
the law of the other values given it. Censored values come next, and missing ones last.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native, native_methods
from numpyro_crm.mixture.families.formulas import Floats
from numpyro_crm.mixture.families.linear_formulas import subtract
from numpyro_crm.numerics.scalars import relative_exp
from numpyro_crm.numerics.truncated import (
    add_log_intervals,
    draw_truncated,
    log_interval,
    truncated_quantiles,
)

EXACT, OPEN, HELD = range(3)
"""The state of a value. An open one is missing or censored, and densities integrate it out. A held
one is censored, and stands at its latest draw, so that a sampler integrates over one interval."""
CENSORED, LACKING = -2, -1
"""The last two entries of a row: how many of its values are censored, and how many are not
exact.
"""

_PAIR_NODES, _NODES = 16, 128


def with_states(features: Floats, lower: Floats, upper: Floats, has_bounds: bool) -> Floats:
    """After the features come each value's state, any bounds, and the two counts.

    The bounds are those of the last features. A missing value starts at 0.
    """
    is_open = lower != upper
    bounds = [lower, upper] if has_bounds else []
    counts = (lower < upper).sum(1), is_open.sum(1)
    columns = np.nan_to_num(features), OPEN * is_open, *bounds, *counts
    return np.ascontiguousarray(np.column_stack(columns), float)


@native_methods
class Arrangement(NamedTuple):
    """One row z = (1, covariates, values), with p entries before its d values."""

    p: int
    d: int
    z: Floats
    order: np.ndarray
    """The places in z of the entries of `factor` and `solved`."""
    factor: Floats
    solved: Floats
    nodes: Floats
    """Points of the unit cube as columns, with their log weights last: first for one dimension,
    then for more.
    """
    by_node: Floats

    @inlined
    def state(self, rows: Floats, row: int, place: int) -> float:
        """Of the value at this place in z."""
        return rows[row, self.d + place - 1]

    @inlined
    def bounds(self, rows: Floats, row: int, place: int) -> tuple[float, float]:
        return rows[row, 2 * self.d + place - 1], rows[row, 3 * self.d + place - 1]

    @inlined
    def is_censored(self, rows: Floats, row: int, place: int) -> bool:
        if not rows[row, CENSORED]:
            return False
        lower, upper = self.bounds(rows, row, place)
        return lower < upper

    @inlined
    def arrange(self, rows: Floats, row: int) -> tuple[int, int]:
        """Load the row. Returns where its open censored values begin and end, in `order`."""
        size = self.p + self.d
        seen, last = 1, size
        for i in range(1, size):
            self.z[i] = rows[row, i - 1]
            if i < self.p or self.state(rows, row, i) != OPEN:
                self.order[seen] = i
                seen += 1
            else:
                last -= 1
                self.order[last] = i
        end = seen
        for i in range(seen, size if rows[row, CENSORED] else seen):
            if self.is_censored(rows, row, self.order[i]):
                self.order[i], self.order[end] = self.order[end], self.order[i]
                end += 1
        return seen, end

    @inlined
    def whiten(self, seen: int) -> tuple[float, float]:
        """1 plus the loaded row's leverage, and the squared length of its residual."""
        inflation, residual = 1.0, 0.0
        for i in range(seen):
            value = self.solved[i] = (self.z[self.order[i]] - self.fitted(i)) / self.factor[i, i]
            if i < self.p:
                inflation += value * value
            else:
                residual += value * value
        return inflation, residual

    @inlined
    def fitted(self, i: int) -> float:
        """The mean of entry i, given the whitened residuals before it."""
        total = 0.0
        for j in range(i):
            total += self.factor[i, j] * self.solved[j]
        return total

    @inlined
    def interval(self, rows: Floats, row: int, i: int, scale: float) -> tuple[float, float]:
        """The bounds of entry i, as whitened residuals of this scale."""
        loc, unit = self.fitted(i), self.factor[i, i] * scale
        lower, upper = self.bounds(rows, row, self.order[i])
        return (lower - loc) / unit, (upper - loc) / unit

    def log_probability(
        self, rows: Floats, row: int, seen: int, end: int, squares: float, df: float
    ) -> float:
        """After `whiten`: of the open censored values' intervals. The residuals are Student's,
        given this sum of squares, or with `df` infinite standard normal.

        One interval is exact. Several are integrated by Genz's (1992) separation of variables.
        """
        if end == seen + 1:
            lower, upper = self.interval(rows, row, seen, _scale(squares, df))
            return log_interval(lower, upper, df)
        first, count = (0, _PAIR_NODES) if end == seen + 2 else (_PAIR_NODES, _NODES)
        work = self.by_node
        terms, sums, lowers, uppers = work[-1, :count], work[-2], work[-3], work[-4]
        for node in range(count):
            terms[node], sums[node] = self.nodes[-1, first + node], squares
        for step in range(end - seen):
            i, values = seen + step, work[step, :count]
            lower, upper = self.bounds(rows, row, self.order[i])
            self.solved[i] = 0.0
            fitted = self.fitted(i)
            for node in range(count):
                values[node] = fitted
            for earlier in range(step):
                subtract(values, -self.factor[i, seen + earlier], work[earlier])
            for node in range(count):
                unit = self.factor[i, i] * _scale(sums[node], df + step)
                lowers[node], uppers[node] = (
                    (lower - values[node]) / unit,
                    (upper - values[node]) / unit,
                )
            add_log_intervals(lowers, uppers, df + step, terms)
            if i + 1 < end:
                truncated_quantiles(self.nodes[step, first:], lowers, uppers, df + step, values)
                for node in range(count):
                    values[node] *= _scale(sums[node], df + step)
                    sums[node] += values[node] ** 2
        top, total = -1e300, 1e-300
        for term in terms:
            top = max(top, term)
        for node in range(count):
            total += relative_exp(terms[node] - top)
        return top + math.log(total)

    def draw(
        self, rng: Generator, rows: Floats, row: int, seen: int, end: int, squares: float, df: float
    ) -> None:
        """After `whiten`: draw the open values into the row, each given those before it.

        That is their joint law if at most one is censored.
        """
        for i in range(seen, end):
            lower, upper = self.interval(rows, row, i, _scale(squares, df))
            value = self.solved[i] = _scale(squares, df) * draw_truncated(rng, lower, upper, df)
            squares += value * value
            df += 1
        scale = 1.0
        if df < math.inf:
            scale = math.sqrt(squares / max(2 * rng.standard_gamma(df / 2), 1e-13))
        for i in range(seen, self.p + self.d):
            if i >= end:
                self.solved[i] = scale * rng.standard_normal()
            rows[row, self.order[i] - 1] = self.fitted(i) + self.factor[i, i] * self.solved[i]

    def open_only(self, rows: Floats, row: int, chosen: int) -> None:
        """Hold all the row's censored values but this one of them; with −1, hold none."""
        count = 0
        for place in range(self.p, self.p + self.d):
            if self.is_censored(rows, row, place):
                rows[row, self.d + place - 1] = OPEN if chosen in (count, -1) else HELD
                count += 1


@native
@inlined
def _scale(squares: float, df: float) -> float:
    return math.sqrt(squares / df) if df < math.inf else 1.0


def arrangement(p: int, d: int) -> Arrangement:
    size = p + d
    work = np.zeros(size, np.int64), np.zeros((size, size)), np.zeros(size)
    return Arrangement(p, d, np.ones(size), *work, _nodes(d), np.zeros((d + 4, _NODES)))


@functools.cache
def _nodes(d: int) -> Floats:
    """Gauss's rule, bent to suit the steep ends of a quantile function; and a Kronecker lattice."""
    t, weights = np.polynomial.legendre.leggauss(_PAIR_NODES)
    t = (t + 1) / 2
    nodes = np.zeros((_PAIR_NODES + _NODES, d + 1))
    nodes[:_PAIR_NODES, 0] = t * t * (3 - 2 * t)
    nodes[:_PAIR_NODES, -1] = np.log(3 * weights * t * (1 - t))
    primes = [n for n in range(2, 8 * d + 3) if all(n % k for k in range(2, n))][:d]
    middles = np.arange(_NODES)[:, None] + 0.5
    nodes[_PAIR_NODES:, :d] = np.clip(abs(2 * (middles * np.sqrt(primes) % 1) - 1), 1e-6, 1 - 1e-6)
    nodes[_PAIR_NODES:, :1] = middles / _NODES
    nodes[_PAIR_NODES:, -1] = -math.log(_NODES)
    return np.ascontiguousarray(nodes.T)
