"""The verdict on n for any model, from its fits at several sizes."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_crm.diagnostics.convergence import LEAST_EFFECTIVE_DRAWS, STANDARD_ERRORS, WORST_RHAT
from numpyro_crm.diagnostics.drawing import new_axes
from numpyro_crm.diagnostics.shared_draws import shared_draws
from numpyro_crm.diagnostics.shifts import joint_margin
from numpyro_crm.diagnostics.verdicts import (
    COLUMNS,
    INTERVAL,
    MEAN,
    NOT_SETTLED,
    PREFIXES,
    SETTLED,
    TOLERANCE,
    TOO_FEW_RUNS,
    WORST_FIRST,
    Judgement,
    is_poor,
    judge,
    num_judged,
    summarise,
)

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN = 5
_PRINTED = ["mean", "sd", "ess", "r_hat", "shift", "shift_error", "width_shift"]


def compare_truncations(
    fits: Mapping[int | None, Any], var_names: Sequence[str] | str | None = None
) -> "TruncationStudy":
    """Judge whether the largest `n` is large enough, from independent fits of one model.

    It is large enough if every posterior mean, and the half-width of every 90% interval, is within
    a quarter of a posterior standard deviation of its value under the infinite model. The
    half-width is taken as 1.645 standard deviations, without the far tails. With no fit of the
    infinite model, the remaining error is extrapolated from the three largest sizes. Space them by
    a factor of 4 or more. The quantities are judged together, so noise in one of many is not taken
    for a drift.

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
    summaries = {name: summarise(draws, independent) for name, draws in quantities.items()}
    table = pd.DataFrame(
        {key: np.concatenate([each[key] for each in summaries.values()]) for key in COLUMNS},
        pd.MultiIndex.from_product(
            [list(summaries), list(map(_label, sizes))], names=["quantity", "n"]
        ),
    )
    margin = joint_margin(len(PREFIXES) * len(summaries))
    remaining = pd.DataFrame(
        [judge(sizes, each, margin) for each in summaries.values()],
        pd.Index(list(summaries), name="quantity"),
        list(Judgement._fields),
    )
    remaining["decides"] = _deciding(remaining)
    table["decides"] = np.repeat(remaining["decides"].to_numpy(), len(sizes))
    variational = tuple(n for n, x in zip(sizes, independent, strict=True) if x)
    return TruncationStudy(sizes, table, remaining, variational, {n: fits[n] for n in sizes})


def _deciding(remaining: "pd.DataFrame") -> "pd.Series":
    """Those with the worst verdict, or if all have settled the one that came nearest to failing."""
    ranks = remaining["verdict"].map(WORST_FIRST.index)
    if WORST_FIRST[ranks.min()] == SETTLED:
        return remaining["high"] == remaining["high"].max()
    return ranks == ranks.min()


@dataclass(frozen=True, repr=False, eq=False)
class TruncationStudy:
    """What n does to a posterior. Print it for a verdict, and for what to run next.

    Attributes:
        sizes: The values of `n` in increasing order, with `None` last.
        table: For each quantity and `n`: the posterior's `mean` and `sd`, the `ess` and `r_hat`,
            and the `shift` of the mean from that of the last fit, with its Monte Carlo
            `shift_error`. `width_shift` and `width_shift_error` are the same for the half-width of
            a 90% interval. `error` and `width_error` are each fit's own Monte Carlo errors. All six
            are in the last fit's standard deviations. `decides` is as in `remaining`.
        remaining: For each quantity: an `estimate` of the error at the largest finite `n`, in the
            same units, the range `low` to `high` that Monte Carlo error leaves, and a `verdict`.
            They are those of the `statistic` with the worse verdict: the mean or the interval.
            `moves` says that the fits differ in it by more than noise. `decides` marks the
            quantities that have the study's verdict, or if that is settled the one nearest
            to failing.
        independent: The sizes whose draws look independent, as those of a variational fit do.
        fits: The fit at each size.
        limit: The limit at which `study_truncation` stopped without settling, if it did.
    """

    sizes: tuple[int | None, ...]
    table: "pd.DataFrame"
    remaining: "pd.DataFrame"
    independent: tuple[int | None, ...] = ()
    fits: dict[int | None, Any] = field(default_factory=dict)
    limit: str | None = None

    @property
    def verdict(self) -> str:
        """The worst of `"not settled"`, `"too few runs"`, `"too few draws"` and `"settled"`."""
        found = set(self.remaining["verdict"])
        return next(each for each in WORST_FIRST if each in found)

    @property
    def settled(self) -> bool:
        """Whether the largest finite `n` is shown to be large enough."""
        return self.verdict == SETTLED

    def judged(self, quantity: str) -> "pd.DataFrame":
        """The rows of the table that a quantity's verdict rests on."""
        return self.table.loc[quantity].iloc[-num_judged(self.sizes) :]

    def plot(self, ax: Any = None) -> Any:
        """Plot each quantity's shifts against `n`, with those that decide in colour."""
        ax, finite = new_axes(ax), np.array(self._finite)
        last = "the infinite model" if None in self.sizes else f"n={finite[-1]}"
        ax.axhspan(-TOLERANCE, TOLERANCE, color="0.92", lw=0)
        ax.axhline(0, color="0.6", lw=0.8)
        handles, labels = [], []
        for i, name in enumerate(self._shown):
            statistic = self.remaining.loc[name, "statistic"]
            rows, shift = self.table.loc[name].iloc[: len(finite)], f"{PREFIXES[statistic]}shift"
            bars = STANDARD_ERRORS * rows[f"{shift}_error"]
            labels.append(f"{name}, width" if statistic == INTERVAL else name)
            style = {"marker": "o", "ms": 4, "label": labels[-1], "zorder": 3}
            handles.append(ax.errorbar(finite * 1.02**i, rows[shift], bars, **style))
        if others := list(self.remaining.index.difference(self._shown)):
            shifts = self.table.loc[others, "shift"].to_numpy().reshape(len(others), -1)
            handles.append(ax.plot(finite, shifts[:, : len(finite)].T, color="0.7", lw=0.6)[0])
            labels.append(f"{len(others)} more" if others[1:] else others[0])
        ax.set(xscale="log", xlabel="atoms, n", ylabel=f"shift from {last}, in posterior sd")
        ax.set_xticks(finite, map(str, finite))
        ax.set_xticks([], minor=True)
        ax.set_title(f"n={finite[-1]}: {self.verdict}")
        for text in ax.legend(handles, labels, frameon=False).get_texts():
            text.set_parse_math(False)
        return ax

    def __repr__(self) -> str:
        shown = self.table.loc[self._shown, _PRINTED].to_string(float_format="{:.3g}".format)
        limit = [f"The study stopped at its limit, {self.limit}."] if self.limit else []
        text = " ".join([*self._sentences(), *limit])
        return f"{self._heading}\n{shown}\n\n{textwrap.fill(text, 88)}"

    @property
    def _heading(self) -> str:
        total, deciding = len(self.remaining), int(self.remaining["decides"].sum())
        if total == 1:
            return "The one quantity:"
        if self.settled:
            return f"Of {total} quantities, the nearest to failing:"
        worst = f". The worst {_MOST_SHOWN}" * (deciding > _MOST_SHOWN)
        return f"Of {total} quantities, {deciding} decide{'s' * (deciding == 1)}{worst}:"

    @property
    def _finite(self) -> list[int]:
        return [n for n in self.sizes if n is not None]

    @property
    def _shown(self) -> list[str]:
        deciding = self.remaining[self.remaining["decides"]]
        return list(deciding.sort_values("high", ascending=False).index[:_MOST_SHOWN])

    def _sentences(self) -> Iterator[str]:
        n, name = self._finite[-1], self._shown[0]
        estimate, low, high, _, statistic, moves, _ = self.remaining.loc[name]
        what = (
            f"mean of {name}" if statistic == MEAN else f"half-width of the {statistic} of {name}"
        )
        larger = f"Next, fit n={4 * n}"
        yield f"n={n}: {self.verdict}{' to tell' * self.verdict.startswith('too few')}."
        rows = self.judged(name)
        if len(self.sizes) < 3 and None not in self.sizes:
            yield f"Two sizes cannot show what remains, however small the step. {larger}."
        elif self.verdict == TOO_FEW_RUNS:
            yield (
                f"The fits differ in {name}, but one of them is a single chain of independent "
                "draws. If it is variational, the noise of its optimisation cannot be told from "
                "the effect of n. Next, give a list of several runs for each n, or use NUTS. Exact "
                "draws may simply be split into two chains."
            )
        elif (poor := rows[is_poor(rows)]).size:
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
                "No posterior mean is off, nor any half-width of a 90% interval, by more than "
                f"about {self.remaining['estimate'].max():.2f} standard deviations. Monte Carlo "
                f"error leaves room for {high:.2f}. That is for the largest n alone, and for the "
                "quantities whose shape does not depend on n. Each shift is from its fit, in its "
                "standard deviations."
            )
        elif self.verdict == NOT_SETTLED:
            yield (
                f"The {what} may be off by about {estimate:.2f} standard deviations."
                if high < math.inf
                else f"The steps in the {what} do not shrink, or too little."
            )
            yield f"{larger}{', or use the infinite fit' * (None in self.sizes)}."
        else:
            yield _range_of_error(what, low, high)
            longer = "Next, run each fit four times as long."
            if low >= TOLERANCE / 2:
                yield f"{larger}: n is likely too small."
            else:
                yield f"{larger}, or run each fit four times as long." if moves else longer


def _label(n: int | None) -> str:
    return str(n or "infinite")


def _range_of_error(what: str, low: float, high: float) -> str:
    if low < 0.005 and high == math.inf:
        return f"The draws set no bound on the error in the {what}."
    reach = f"{low:.2f} to {high:.2f}" if high < math.inf else f"at least {low:.2f}"
    reach = reach if low >= 0.005 else f"up to {high:.2f}"
    return f"The {what} is off by {reach} standard deviations, against {TOLERANCE}."
