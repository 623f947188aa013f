"""The law of one column, as users see it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from numpyro_crm._runtime.checks import as_parameter, check_memory, in_range, one_of, require
from numpyro_crm._runtime.staging import methods_in_one_call
from numpyro_crm.mixture.laws.mixture import Mixture
from numpyro_crm.mixture.results import distribution_plots
from numpyro_crm.mixture.results.column_law import (
    ColumnLaw,
    log_density,
    log_tail,
    moments_in_units,
    restricted_means,
)
from numpyro_crm.mixture.results.conditions import Conditions
from numpyro_crm.mixture.results.record import MOST_BEYOND, Record

_DRAWS = 64


@methods_in_one_call
class ColumnDistribution:
    """The law of one column under each posterior draw. `MixtureFit.distribution` makes it.

    Each method returns a NumPy array in the data's units, with the axes (chain, draw, ...). Its
    argument broadcasts against the rows of the conditions. So with 50 rows,
    `quantile([[0.1], [0.5], [0.9]])` gives three curves, with the axes (chain, draw, 3, 50).
    """

    def __init__(self, record: Record, conditions: Conditions, law: ColumnLaw) -> None:
        self._record, self._conditions, self._law = record, conditions, law
        self._column, self._units = record.schema.x[law.column], record.units.of_column(law.column)

    @property
    def predictive(self) -> "ColumnDistribution":
        """The posterior predictive law. It has the same methods, with no chain or draw axes.

        With `given`, each posterior draw is weighted by its density at the given values. The
        quantiles of this law are not the means of the draws' quantiles.
        """
        # The mean of a new group's law is the population's.
        law = replace(self._law, posterior=self._record.posterior, is_pooled=True)
        return ColumnDistribution(self._record, self._conditions, law)

    def density(self, x: Any) -> np.ndarray:
        """The density at `x`. For a column of counts, it is the probability of `x`."""
        return np.exp(self._log_density(x))

    def cdf(self, x: Any) -> np.ndarray:
        r"""$P(X \le x)$."""
        return np.exp(self._at(partial(log_tail, False), self._standard(x)))

    def survival(self, x: Any) -> np.ndarray:
        """$P(X > x)$. It is not computed as 1 - `cdf`, so very small values stay accurate."""
        return np.exp(self._at(partial(log_tail, True), self._standard(x)))

    def hazard(self, x: Any) -> np.ndarray:
        r"""The density over the survival. Of counts, it is $P(X = x \mid X \ge x)$."""
        logs, beyond = self._log_density(x), self._at(partial(log_tail, True), self._standard(x))
        with np.errstate(invalid="ignore"):
            return np.exp(logs - (np.logaddexp(logs, beyond) if self._is_discrete else beyond))

    def quantile(self, p: Any) -> np.ndarray:
        """The least x whose `cdf` is at least `p`, for 0 < p < 1."""
        p = np.asarray(as_parameter("p", p), float)
        require(lambda p: (p > 0) & (p < 1), "p must lie in (0, 1)", p=p)
        own = self._numbers(self._record.rows.matrix[:, self._law.column])
        typical = {"centre": np.nanmedian(own), "spread": np.nanstd(own) or 1.0}
        with np.errstate(over="ignore"):
            return self._units.from_standard(self._at(partial(Mixture.quantile, **typical), p))

    def mean(self, *, up_to: float | None = None) -> np.ndarray:
        """The mean. With `n=None`, a draw's remainder is left out if it has no mean.

        Under `transform="log"` the mean has an infinite posterior expectation, because the data
        cannot rule out very heavy tails. So this and `std` cap the variable at ten times the
        column's largest value. Both are refused where that cap would decide the result, as when
        many patients never have the event.

        Args:
            up_to: A value t, for the restricted mean, which is that of min(X, t). Of a time, it is
                the area under the survival curve up to t.
        """
        if up_to is None:
            return self._moment(0)
        least = -np.inf if self._units.is_log is None else 0.0
        up_to = float(in_range("up_to", up_to, least, np.inf))
        return self._average(partial(restricted_means, units=self._units, up_to=up_to), 0)

    def std(self) -> np.ndarray:
        """The standard deviation. With `n=None`, a remainder with no variance is left out."""
        return np.sqrt(self._moment(1))

    def probabilities(self) -> np.ndarray:
        """(chain, draw, ..., level): each level's probability, ordered as `MixtureFit.levels`."""
        if self._column.levels is None:
            raise ValueError(f"Column {self._column.label!r} is not a category. Use density.")
        shape = self._conditions.shape
        codes = np.arange(float(len(self._column.levels))).reshape(-1, *[1] * len(shape))
        return np.moveaxis(np.exp(self._at(log_density, codes)), -1 - len(shape), -1)

    def plot(self, kind: str | None = None, *, ax: Any = None) -> Any:
        """Draw the law with a 90% credible band, beside the data.

        Args:
            kind: `"density"`, `"cdf"`, `"survival"` or `"hazard"`, which draw a curve for each of
                up to ten rows of conditions. Or `"quantiles"`, which draws the 10%, 50% and 90%
                points against the one condition that varies; of a category, its probabilities. By
                default it is `"density"`, or `"quantiles"` for over ten rows.
            ax: The Matplotlib axes to draw on; by default a new figure's. They are returned.
        """
        is_many = self._conditions.rows.size > distribution_plots.MOST_CURVES
        kind = one_of(
            "kind", kind or ("quantiles" if is_many else "density"), *distribution_plots.KINDS
        )
        law = self._with_draws(distribution_plots.DRAWS)
        return distribution_plots.plot_law(
            ax, kind, law, self._record, self._conditions, self._law.column
        )

    def __repr__(self) -> str:
        size = self._conditions.shape
        which = "the posterior predictive law" if self._law.is_pooled else "the law under each draw"
        given = f", for {size[0]} row(s) of conditions" if size else ""
        return f"ColumnDistribution: {which} of column {self._column.label!r}{given}"

    @property
    def _is_discrete(self) -> bool:
        return self._record.is_discrete(self._law.column)

    @property
    def _leading(self) -> tuple[int, ...]:
        return () if self._law.is_pooled else self._record.shape

    def _numbers(self, values: Any) -> Any:
        if self._column.levels is not None:
            raise ValueError(f"Column {self._column.label!r} is a category. Use probabilities().")
        return values

    def _standard(self, x: Any) -> np.ndarray:
        x = np.asarray(as_parameter("x", self._numbers(x)), float)
        require(lambda x: ~np.isnan(x), "x must not be NaN", x=x)
        return self._units.to_standard(x)

    def _log_density(self, x: Any) -> np.ndarray:
        standard = self._standard(x)
        return self._at(log_density, standard) + self._units.log_slope(standard)

    def _moment(self, index: int) -> np.ndarray:
        ceiling = self._record.ceilings[self._law.column]
        if np.isfinite(ceiling):
            self._check_cap(ceiling)
        return self._average(partial(moments_in_units, units=self._units, ceiling=ceiling), index)

    def _average(self, of_law: Callable[..., Any], index: int) -> np.ndarray:
        self._numbers(None)
        return self._at(lambda mixture, _: mixture.moments(of_law)[index], np.zeros(()))

    def _check_cap(self, ceiling: float) -> None:
        largest = np.nanmax(self._record.data.rows.matrix[:, self._law.column])
        law = self._with_draws(_DRAWS)
        beyond = np.median(1 - law.mean(up_to=largest) / law.mean(up_to=ceiling), 0).max()
        if beyond > MOST_BEYOND:
            raise ValueError(
                f"The data do not determine the mean or the spread of column "
                f"{self._column.label!r}: {beyond:.0%} of the mean comes from beyond the largest "
                f"value, {largest:.6g}. Use the restricted mean, mean(up_to={largest:.6g}), or a "
                "quantile."
            )

    def _with_draws(self, count: int) -> "ColumnDistribution":
        some = replace(self._law, posterior=self._law.posterior.subset(count), is_pooled=False)
        return _FlatDraws(self._record, self._conditions, some)

    def _at(self, function: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray:
        rows = np.arange(self._conditions.rows.size).reshape(self._conditions.shape)
        try:
            rows, values = np.broadcast_arrays(rows, values)
        except ValueError as error:
            raise ValueError(
                f"An argument of shape {values.shape} does not broadcast against {rows.size} rows "
                "of conditions. For each value in every row, add an axis: values[:, None]."
            ) from error
        remedy = "Use .predictive, or fewer values."
        check_memory("The result", rows.size * int(np.prod(self._leading)), remedy)
        found = self._law.evaluate(function, rows.ravel(), values.ravel())
        return found.reshape((*self._leading, *rows.shape))


class _FlatDraws(ColumnDistribution):
    """With some of the draws, along one axis."""

    @property
    def _leading(self) -> tuple[int, ...]:
        return (self._law.posterior.size,)
