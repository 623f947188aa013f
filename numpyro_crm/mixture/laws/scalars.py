"""Batches of scalar laws, in float64, with tails that keep their digits.

SciPy's own distributions check their arguments at each call, and take a second to import.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from scipy import special

Floats = np.ndarray


@dataclass(frozen=True)
class ScalarLaw(ABC):
    """Its fields are arrays that broadcast. Of a discrete law, a density is a probability."""

    is_discrete = False

    def map(self, function: Callable[[Floats], Floats]) -> Self:
        return replace(self, **{x.name: function(getattr(self, x.name)) for x in fields(self)})

    @abstractmethod
    def log_density(self, x: Floats) -> Floats: ...

    @abstractmethod
    def tail(self, x: Floats, is_upper: Any) -> Floats:
        """P(X > x) where `is_upper`, and elsewhere P(X ≤ x)."""

    def log_tail(self, x: Floats, is_upper: Any) -> Floats:
        return np.log(self.tail(x, is_upper))

    @abstractmethod
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance. One that does not exist is not finite."""

    def excess(self, x: float) -> Floats:
        """The mean of max(X − x, 0)."""
        raise ValueError("up_to is for measurements under normal or regression components.")

    def log_interval(self, lower: Floats, upper: Floats) -> Floats:
        """log P(lower < X ≤ upper), as a difference in the tail that the interval lies in."""
        above_lower, below_upper = self.log_tail(lower, True), self.log_tail(upper, False)
        is_right = above_lower < below_upper
        whole = np.where(is_right, above_lower, below_upper)
        beyond = self.log_tail(np.where(is_right, upper, lower), is_right)
        return np.where(whole > -np.inf, whole + np.log(-np.expm1(beyond - whole)), -np.inf)


@dataclass(frozen=True)
class Normal(ScalarLaw):
    loc: Floats
    scale: Floats

    def log_density(self, x: Floats) -> Floats:
        return -0.5 * ((x - self.loc) / self.scale) ** 2 - np.log(self.scale * math.tau**0.5)

    def tail(self, x: Floats, is_upper: Any) -> Floats:
        return special.ndtr((x - self.loc) / self.scale * np.where(is_upper, -1, 1))

    def log_tail(self, x: Floats, is_upper: Any) -> Floats:
        return special.log_ndtr((x - self.loc) / self.scale * np.where(is_upper, -1, 1))

    def moments(self) -> tuple[Floats, Floats]:
        return self.loc, self.scale**2

    def excess(self, x: float) -> Floats:
        z = (x - self.loc) / self.scale
        return self.scale * (np.exp(-z * z / 2) / math.tau**0.5 - z * special.ndtr(-z))

    def restricted_exp_moments(self, ceiling: float) -> tuple[Floats, Floats]:
        """The mean and the variance of min(exp(X), ceiling)."""
        z, scale = (math.log(ceiling) - self.loc) / self.scale, self.scale

        # By erfcx, the large terms of a wide component have cancelled.
        def below(power: int) -> Floats:
            shifted = z - power * scale
            near = np.exp(np.minimum(power * scale * (power * scale / 2 - z), 0.0))
            far = np.exp(-z * z / 2) * special.erfcx(np.abs(shifted) / math.sqrt(2)) / 2
            return np.where(shifted > 0, near * special.ndtr(shifted), far)

        first, second = (below(power) + special.ndtr(-z) for power in (1, 2))
        return ceiling * first, ceiling**2 * np.maximum(second - first**2, 0.0)


@dataclass(frozen=True)
class Student(ScalarLaw):
    df: Floats
    loc: Floats
    scale: Floats

    def log_density(self, x: Floats) -> Floats:
        constant = -special.betaln(self.df / 2, 0.5) - np.log(self.scale * np.sqrt(self.df))
        return constant - (self.df + 1) / 2 * np.log1p(((x - self.loc) / self.scale) ** 2 / self.df)

    def tail(self, x: Floats, is_upper: Any) -> Floats:
        return special.stdtr(self.df, (x - self.loc) / self.scale * np.where(is_upper, -1, 1))

    def moments(self) -> tuple[Floats, Floats]:
        variance = np.where(self.df > 2, self.scale**2 * self.df / (self.df - 2), np.inf)
        return np.where(self.df > 1, self.loc, np.nan), variance

    def excess(self, x: float) -> Floats:
        z, at = (x - self.loc) / self.scale, np.array(x)
        density = self.scale * np.exp(self.log_density(at))
        return self.scale * ((self.df + z * z) / (self.df - 1) * density - z * self.tail(at, True))


@dataclass(frozen=True)
class _Count(ScalarLaw):
    is_discrete = True

    @abstractmethod
    def _log_probability(self, count: Floats) -> Floats: ...

    @abstractmethod
    def _tails(self, count: Floats) -> tuple[Floats, Floats]: ...

    def log_density(self, x: Floats) -> Floats:
        is_count = (x >= 0) & (x % 1 == 0)
        return np.where(is_count, self._log_probability(np.where(is_count, x, 0)), -np.inf)

    def tail(self, x: Floats, is_upper: Any) -> Floats:
        below, above = self._tails(np.floor(np.clip(x, 0, 1e150)))
        return np.where(x < 0, is_upper, np.where(is_upper, above, below))


@dataclass(frozen=True)
class Poisson(_Count):
    rate: Floats

    def _log_probability(self, count: Floats) -> Floats:
        return special.xlogy(count, self.rate) - self.rate - special.gammaln(count + 1)

    def _tails(self, count: Floats) -> tuple[Floats, Floats]:
        return special.gammaincc(count + 1, self.rate), special.gammainc(count + 1, self.rate)

    def moments(self) -> tuple[Floats, Floats]:
        return self.rate, self.rate


@dataclass(frozen=True)
class NegativeBinomial(_Count):
    """A Poisson count whose mean is gamma, with this shape and scale."""

    shape: Floats
    scale: Floats

    def _log_probability(self, count: Floats) -> Floats:
        ways = -special.betaln(self.shape, count + 1) - np.log(self.shape + count)
        of_counts = special.xlog1py(count, 1 / self.scale)
        return ways - self.shape * np.log1p(self.scale) - of_counts

    def _tails(self, count: Floats) -> tuple[Floats, Floats]:
        arguments = self.shape, count + 1, 1 / (1 + self.scale)
        return special.betainc(*arguments), special.betaincc(*arguments)

    def moments(self) -> tuple[Floats, Floats]:
        return (mean := self.shape * self.scale), mean * (1 + self.scale)


@dataclass(frozen=True)
class Categorical(ScalarLaw):
    """Each member of the batch is a row of `table`, which has its log probabilities."""

    member: Floats
    table: Floats
    is_discrete = True

    def map(self, function: Callable[[Floats], Floats]) -> Self:
        return replace(self, member=function(self.member))

    def log_density(self, x: Floats) -> Floats:
        return self.table[self.member, np.nan_to_num(x).astype(int)]

    def tail(self, x: Floats, is_upper: Any) -> Floats:
        raise TypeError("A category has no order.")

    def moments(self) -> tuple[Floats, Floats]:
        raise TypeError("A category has no moments.")
