"""Mixtures of scalar laws: their densities, tails, moments and quantiles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from numpyro_crm.mixture.laws.scalars import Floats, ScalarLaw

# A Newton step from this relative error leaves its square.
_NEAR, _MOST_STEPS = 1e-6, 300
# A component of less weight than this share of a tail cannot move its quantile.
_NEGLIGIBLE = 1e-11


class Part(NamedTuple):
    """Components of one kind, with the axes (draw, row, component)."""

    log_weights: Floats
    law: ScalarLaw


def log_sum(terms: Floats, axis: int = -1) -> Floats:
    """Several times as fast as SciPy's `logsumexp`."""
    top = terms.max(axis, keepdims=True)
    top[~np.isfinite(top)] = 0.0
    return np.log(np.exp(terms - top).sum(axis)) + top.squeeze(axis)


class Mixture(NamedTuple):
    """A law for each (draw, row). The first part has the atoms, and any second the remainder."""

    parts: list[Part]

    @property
    def is_discrete(self) -> bool:
        return self.parts[0].law.is_discrete

    def log_total(self) -> Floats:
        return self.log_mean(lambda law: np.zeros(()))

    def log_mean(self, log_function: Callable[[ScalarLaw], Floats]) -> Floats:
        """The log of the weighted sum of a function of the components."""
        sums = [log_sum(weights + log_function(law)) for weights, law in self.parts]
        return np.logaddexp(*sums) if sums[1:] else sums[0]

    def normalised(self) -> "Mixture":
        total = self.log_total()[..., None]
        return Mixture([Part(weights - total, law) for weights, law in self.parts])

    def pooled(self) -> "Mixture":
        """The components of all the draws, as those of one."""

        def pool(part: Part) -> Part:
            def join(x: Floats) -> Floats:
                by_row = np.broadcast_to(x, part.log_weights.shape).swapaxes(0, 1)
                return by_row.reshape(1, len(by_row), -1)

            return Part(join(part.log_weights), part.law.map(join))

        return Mixture(list(map(pool, self.parts)))

    def take(self, rows: np.ndarray) -> "Mixture":
        def of_rows(x: Floats) -> Floats:
            x = np.reshape(x, (1,) * (3 - np.ndim(x)) + np.shape(x))
            return x if x.shape[1] == 1 else x[:, rows]

        return Mixture([Part(of_rows(weights), law.map(of_rows)) for weights, law in self.parts])

    def moments(
        self, of_law: Callable[[ScalarLaw], tuple[Floats, Floats]] = lambda law: law.moments()
    ) -> tuple[Floats, Floats]:
        """The mean and the variance. Each leaves out a remainder that lacks it."""
        columns = []
        for index, (log_weights, law) in enumerate(self.parts):
            columns.append(np.broadcast_arrays(np.exp(log_weights), *of_law(law), index > 0))
        weights, means, variances, is_rest = (
            np.concatenate(x, -1) for x in zip(*columns, strict=True)
        )

        def average(values: Floats, needed: Floats) -> Floats:
            counted = weights * (np.isfinite(needed) | ~is_rest)
            return (counted * np.where(counted > 0, values, 0.0)).sum(-1) / counted.sum(-1)

        offsets = means - average(means, variances)[..., None]
        return average(means, means), average(variances + offsets**2, variances)

    def quantile(self, p: Floats, centre: float = 0.0, spread: float = 1.0) -> Floats:
        """With one `p` in (0, 1) for each row. The other two are about those of the data."""
        shape = np.broadcast_shapes(self.parts[0].log_weights.shape[:2], p.shape)
        p = np.broadcast_to(p, shape)
        is_upper, tail = (p > 0.5).ravel(), np.minimum(p, 1 - p).ravel()
        parts = [_sparse(part, shape, tail) for part in self.parts]
        x, reach = _first_guess(parts[0], p.ravel(), centre, spread)
        return _solve(parts, is_upper, tail, np.round(x) if self.is_discrete else x, reach).reshape(
            shape
        )


class _Sparse(NamedTuple):
    """The components that matter, each with the index of its mixture."""

    owner: np.ndarray
    weights: Floats
    law: ScalarLaw

    def sum(self, values: Any, size: int) -> Floats:
        return np.bincount(self.owner, self.weights * values, size)

    def of(self, is_kept: np.ndarray) -> "_Sparse":
        kept = np.flatnonzero(is_kept[self.owner])
        return _Sparse(self.owner[kept], self.weights[kept], self.law.map(lambda x: x[kept]))


def _sparse(part: Part, shape: tuple[int, ...], tail: Floats) -> _Sparse:
    matters = part.log_weights > np.log(_NEGLIGIBLE * tail).reshape(*shape, 1)

    def chosen(x: Floats) -> Floats:
        return np.broadcast_to(x, matters.shape)[matters]

    owner = np.repeat(np.arange(len(tail)), matters.sum(-1).ravel())
    return _Sparse(owner, np.exp(chosen(part.log_weights)), part.law.map(chosen))


def _first_guess(atoms: _Sparse, p: Floats, centre: float, spread: float) -> tuple[Floats, Floats]:
    """The quantile of a normal law that is like the mixture, and its standard deviation."""
    try:
        means, variances = atoms.law.moments()
    except ValueError:
        means, variances = np.array(centre), np.array(spread**2)
    # Squared weights keep a light and very wide component from setting the scale.
    heavy = atoms._replace(weights=atoms.weights**2)
    total = heavy.sum(1.0, len(p))
    mean = heavy.sum(means, len(p)) / total
    deviation = np.sqrt(heavy.sum(variances + (means - mean[atoms.owner]) ** 2, len(p)) / total)
    is_sound = np.isfinite(deviation) & (deviation > 0)
    mean, deviation = np.where(is_sound, mean, centre), np.where(is_sound, deviation, spread)
    return mean + deviation * ndtri(p), deviation


def _solve(
    parts: list[_Sparse], is_upper: Floats, tail: Floats, x: Floats, reach: Floats
) -> Floats:
    """Newton's method on the log of the tail, inside a bracket. For counts, bisection alone."""
    size, is_discrete = len(x), parts[0].law.is_discrete
    low, high, is_open = np.full(size, -np.inf), np.full(size, np.inf), np.ones(size, bool)
    for _ in range(_MOST_STEPS):
        found = sum(
            each.sum(each.law.tail(x[each.owner], is_upper[each.owner]), size) for each in parts
        )
        excess = np.log(found / tail) * np.where(is_upper, -1, 1)
        is_short = excess < -_NEGLIGIBLE * is_discrete
        low, high = np.where(is_short, x, low), np.where(is_short, high, x)
        middle = np.clip((low + high) / 2, x - reach, x + reach)
        if is_discrete:
            is_done = high - low <= 1
            following = np.where(is_done, high, np.clip(np.round(middle), low + 1, high - 1))
        else:
            density = sum(
                each.sum(np.exp(each.law.log_density(x[each.owner])), size) for each in parts
            )
            newton = np.clip(x - excess * found / density, x - reach, x + reach)
            is_inside = (low < newton) & (newton < high)
            is_done = (np.abs(excess) < _NEAR) | (middle == low) | (middle == high)
            following = np.where(is_inside, newton, np.where(is_done, x, middle))
        reach = np.where(np.abs(following - x) >= reach / 2, 4 * reach, reach)
        x, is_open = np.where(is_open, following, x), is_open & ~is_done
        if not is_open.any():
            break
        if 2 * is_open[parts[0].owner].sum() < len(parts[0].owner):
            parts = [each.of(is_open) for each in parts]
    return np.where(is_open, np.nan, x)
