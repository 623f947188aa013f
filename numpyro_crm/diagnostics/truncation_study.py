"""The verdict on n for any model, from its fits at several sizes."""

import math
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_crm.diagnostics.convergence import (
    LEAST_EFFECTIVE_DRAWS,
    WORST_RHAT,
    bulk_ess,
    mean_ess,
    rhat,
)
from numpyro_crm.diagnostics.drawing import new_axes
from numpyro_crm.diagnostics.shared_draws import shared_draws
from numpyro_crm.diagnostics.shifts import (
    STANDARD_ERRORS,
    Remaining,
    extrapolated,
    measured,
    moves_steadily,
)

if TYPE_CHECKING:
    import pandas as pd

TOLERANCE = 0.25
SETTLED, NOT_SETTLED, TOO_FEW_DRAWS = "settled", "not settled", "too few draws"
TOO_FEW_RUNS = "too few runs"
_WORST_FIRST = (NOT_SETTLED, TOO_FEW_RUNS, TOO_FEW_DRAWS, SETTLED)
_MOST_SHOWN = 8
_MEAN, _INTERVAL = "mean", "90% interval"
# The half-width of a 90% interval, in standard deviations.
_HALF_WIDTH = 1.645


def compare_truncations(
    fits: Mapping[int | None, Any], var_names: Sequence[str] | str | None = None
) -> "TruncationStudy":
    """Judge whether the largest `n` is large enough, from independent fits of one model.

    It is large enough if every posterior mean, and the half-width of every 90% interval, is within
    a quarter of a posterior standard deviation of its value under the infinite model. The
    half-width is taken as 1.645 standard deviations. Without a fit of the infinite model, the
    remaining error is extrapolated from the three largest sizes. Space them by a factor of 4 or
    more.

    Two runs of SVI on one model can differ by many of their own standard deviations. So give a
    list of several runs for each `n`, which are treated as chains. A single chain of independent
    draws could be one run of SVI. If a fit is such a chain and the fits differ, the verdict is
    `"too few runs"`, since the difference need not be due to `n`.

    Args:
        fits: A dict from `n`, or `None` for the infinite model, to its fit: an `MCMC`, a
            `MixtureFit`, ArviZ data, a dict of (chain, draw, ...) arrays, or a list of these.
        var_names: The quantities to compare. By default, all that have one shape in every fit.
    """
    import pandas as pd

    sizes, quantities, independent = shared_draws(fits, var_names)
    summaries = {name: _summarise(draws, independent) for name, draws in quantities.items()}
    table = pd.DataFrame(
        {key: np.concatenate([each[key] for each in summaries.values()]) for key in _COLUMNS},
        pd.MultiIndex.from_product(
            [list(summaries), list(map(_label, sizes))], names=["quantity", "n"]
        ),
    )
    remaining = pd.DataFrame(
        [_judge(sizes, each) for each in summaries.values()],
        pd.Index(list(summaries), name="quantity"),
        [*Remaining._fields, "verdict", "statistic"],
    )
    return TruncationStudy(
        sizes, table, remaining, tuple(n for n, x in zip(sizes, independent, strict=True) if x)
    )


@dataclass(frozen=True, repr=False, eq=False)
class TruncationStudy:
    """What n does to a posterior. Print it for a verdict, and for what to run next.

    Attributes:
        sizes: The values of `n` in increasing order, with `None` last.
        table: For each quantity and `n`: the posterior's `mean` and `sd`, the `ess` and `r_hat`,
            and the `shift` of the mean from that of the last fit, with its Monte Carlo
            `shift_error`. `width_shift` and `width_shift_error` are the same for the half-width of
            a 90% interval. All four are in the last fit's standard deviations.
        remaining: For each quantity: an `estimate` of the error at the largest finite `n`, in the
            same units, the range `low` to `high` that Monte Carlo error leaves, and a `verdict`.
            They are those of the `statistic` with the worse verdict: the mean or the interval.
        independent: The sizes whose draws look independent, as those of a variational fit do.
    """

    sizes: tuple[int | None, ...]
    table: "pd.DataFrame"
    remaining: "pd.DataFrame"
    independent: tuple[int | None, ...] = ()

    @property
    def verdict(self) -> str:
        """The worst of `"not settled"`, `"too few runs"`, `"too few draws"` and `"settled"`."""
        found = set(self.remaining["verdict"])
        return next(each for each in _WORST_FIRST if each in found)

    @property
    def settled(self) -> bool:
        """Whether the largest finite `n` is shown to be large enough."""
        return self.verdict == SETTLED

    def plot(self, ax: Any = None) -> Any:
        """Plot the shifts of the eight worst quantities against `n`, and return the axes."""
        ax, finite = new_axes(ax), np.array(self._finite)
        last = "the infinite model" if None in self.sizes else f"n={finite[-1]}"
        ax.axhspan(-TOLERANCE, TOLERANCE, color="0.9", lw=0)
        ax.axhline(0, color="0.6", lw=0.8)
        for i, name in enumerate(self._worst):
            rows = self.table.loc[name].iloc[: len(finite)]
            is_width = self.remaining.loc[name, "statistic"] == _INTERVAL
            shift, label = ("width_shift", f"{name}, width") if is_width else ("shift", name)
            bars = STANDARD_ERRORS * rows[f"{shift}_error"]
            ax.errorbar(finite * 1.02**i, rows[shift], bars, marker="o", ms=4, label=label)
        ax.set(xscale="log", xlabel="atoms, n", ylabel=f"shift from {last}, in posterior sd")
        ax.set_xticks(finite, map(str, finite))
        ax.set_xticks([], minor=True)
        ax.set_title(f"n={finite[-1]}: {self.verdict}")
        ax.legend(frameon=False)
        return ax

    def __repr__(self) -> str:
        shown = self.table.loc[self._worst, list(_COLUMNS[:-1])].to_string(
            float_format="{:.3g}".format
        )
        left_out = len(self.remaining) - len(self._worst)
        more = f"\nThe table has {left_out} more quantities, with smaller errors." * (left_out > 0)
        return f"{shown}{more}\n\n{textwrap.fill(' '.join(self._sentences()), 88)}"

    @property
    def _finite(self) -> list[int]:
        return [n for n in self.sizes if n is not None]

    @property
    def _worst(self) -> list[str]:
        rank = -self.remaining["verdict"].map(_WORST_FIRST.index)
        ranked = self.remaining.assign(rank=rank).sort_values(["rank", "high"], ascending=False)
        return list(ranked.index[:_MOST_SHOWN])

    def _sentences(self) -> Iterator[str]:
        n, name = self._finite[-1], self._worst[0]
        estimate, low, high, _, statistic = self.remaining.loc[name]
        what = (
            f"mean of {name}" if statistic == _MEAN else f"half-width of the {statistic} of {name}"
        )
        larger = f"Next, fit n={4 * n}"
        yield f"n={n}: {self.verdict}{' to tell' * self.verdict.startswith('too few')}."
        rows = self.table.loc[name].iloc[-_fits_judged(self.sizes) :]
        if len(self.sizes) < 3 and None not in self.sizes:
            yield f"Two sizes cannot show what remains, however small the step. {larger}."
        elif self.verdict == TOO_FEW_RUNS:
            yield (
                f"The fits differ in {name}, but one of them is a single chain of independent "
                "draws. If it is variational, the noise of its optimisation cannot be told from "
                "the effect of n. Next, give a list of several runs for each n, or use NUTS. Exact "
                "draws may simply be split into two chains."
            )
        elif (poor := rows[_is_poor(rows)]).size:
            independent = poor.index[0] in map(_label, self.independent)
            remedy = "run that fit for longer"
            if independent and poor["r_hat"].iloc[0] > WORST_RHAT:
                remedy = "use NUTS, or optimise for longer until the runs agree"
            yield (
                f"At n={poor.index[0]}, {name} has {poor['ess'].iloc[0]:.0f} effective draws and "
                f"an R-hat of {poor['r_hat'].iloc[0]:.2f}, where a verdict needs "
                f"{LEAST_EFFECTIVE_DRAWS} and {WORST_RHAT}. Next, {remedy}."
            )
        elif self.settled:
            yield (
                f"No posterior mean is off by more than {high:.2f} standard deviations, and no "
                f"half-width of a 90% interval by more than {TOLERANCE}."
            )
        elif self.verdict == NOT_SETTLED:
            yield (
                f"The {what} is off by about {estimate:.2f} standard deviations."
                if high < math.inf
                else f"The steps in the {what} do not shrink, or too little to show."
            )
            yield f"{larger}{', or use the infinite fit' * (None in self.sizes)}."
        else:
            yield _range_of_error(what, low, high)
            longer = "Next, run each fit four times as long."
            yield (longer if low < TOLERANCE / 2 else f"{larger}: n is likely too small.")


_COLUMNS = (
    "mean",
    "sd",
    "ess",
    "r_hat",
    "shift",
    "shift_error",
    "width_shift",
    "width_shift_error",
)


def _label(n: int | None) -> str:
    return str(n or "infinite")


def _range_of_error(what: str, low: float, high: float) -> str:
    if low < 0.005 and high == math.inf:
        return f"The draws set no bound on the error in the {what}."
    reach = f"{low:.2f} to {high:.2f}" if high < math.inf else f"at least {low:.2f}"
    reach = reach if low >= 0.005 else f"up to {high:.2f}"
    return f"The {what} is off by {reach} standard deviations, against {TOLERANCE}."


def _summarise(fits: list[np.ndarray], independent: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of the table for one quantity, and each fit's own Monte Carlo errors."""
    mean, sd = np.array([[x.mean(), x.std(ddof=1) if np.ptp(x) else 0.0] for x in fits]).T
    # A quantity that the last fit holds constant has moved by a great deal, or not at all.
    unit = sd[-1] or 1e-9 * np.abs(mean).max() or 1.0
    ess = np.array([_effective_draws(x, bulk_ess) for x in fits])
    found = {"mean": mean, "sd": sd, "ess": ess, "r_hat": np.concatenate([rhat(x) for x in fits])}
    # By the delta method, a standard deviation has the error of the mean of these.
    squares = [(x - x.mean()) ** 2 / (2 * (own or 1.0)) for x, own in zip(fits, sd, strict=True)]
    statistics = {"": (mean, fits, 1.0), "width_": (sd, squares, _HALF_WIDTH)}
    for prefix, (values, terms, factor) in statistics.items():
        within = [x.std(ddof=1) / np.sqrt(_effective_draws(x, mean_ess)) for x in terms]
        between = np.where(independent, list(map(_error_between_runs, terms)), 0.0)
        error = found[f"{prefix}error"] = factor * np.maximum(within, between) / unit
        found[f"{prefix}shift"] = factor * (values - values[-1]) / unit
        found[f"{prefix}shift_error"] = np.append(np.hypot(error[:-1], error[-1]), 0.0)
    return found | {"one_run": independent & (np.array(list(map(len, fits))) == 1)}


def _error_between_runs(draws: np.ndarray) -> float:
    """The standard error of the runs' mean, if they differ by more than their draws explain."""
    error = draws.mean(1).std(ddof=1) / math.sqrt(len(draws)) if len(draws) > 1 else 0.0
    return error * (error > STANDARD_ERRORS * draws.std() / math.sqrt(draws.size))


def _effective_draws(draws: np.ndarray, estimate: Callable[[np.ndarray], float]) -> float:
    # Constant draws may be those of a chain that is stuck.
    return estimate(draws) if np.ptp(draws) else 1.0


def _fits_judged(sizes: Sequence[int | None]) -> int:
    return 2 if None in sizes else 3


def _is_poor(rows: Any) -> Any:
    return (rows["ess"] < LEAST_EFFECTIVE_DRAWS) | (rows["r_hat"] > WORST_RHAT)


def _judge(sizes: Sequence[int | None], summary: dict[str, np.ndarray]) -> tuple[Any, ...]:
    last = {key: column[-_fits_judged(sizes) :] for key, column in summary.items()}
    widths = {key.removeprefix("width_"): x for key, x in last.items() if "width_" in key}
    both = (*_verdict(sizes, last), _MEAN), (*_verdict(sizes, last | widths), _INTERVAL)
    return min(both, key=lambda found: _WORST_FIRST.index(found[-2]))


def _verdict(sizes: Sequence[int | None], last: dict[str, np.ndarray]) -> tuple[Any, ...]:
    if None in sizes:
        remaining = measured(last["shift"][0], last["shift_error"][0])
    elif len(sizes) < 3:
        return math.inf, 0.0, math.inf, NOT_SETTLED
    else:
        remaining = extrapolated(np.array(sizes[-3:], float), last["shift"], last["error"])
    if _is_poor(last).any():
        return *remaining, TOO_FEW_DRAWS
    if last["one_run"].any() and remaining.high > TOLERANCE:
        return math.nan, 0.0, math.inf, TOO_FEW_RUNS
    if remaining.high == math.inf and moves_steadily(last["shift"], last["error"]):
        return *remaining, NOT_SETTLED
    if remaining.low <= TOLERANCE < remaining.high:
        return *remaining, TOO_FEW_DRAWS
    return *remaining, SETTLED if remaining.high <= TOLERANCE else NOT_SETTLED
