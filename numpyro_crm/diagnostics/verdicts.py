"""The verdict on each quantity of a study, from its draws at each size."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_crm.diagnostics.convergence import (
    LEAST_EFFECTIVE_DRAWS,
    STANDARD_ERRORS,
    WORST_RHAT,
    bulk_ess,
    mean_ess,
    rhat,
)
from numpyro_crm.diagnostics.shifts import (
    Remaining,
    extrapolated,
    measured,
    moves,
)

TOLERANCE = 0.25
UNSEEN_LIMIT = 0.45
"""Where the draws cannot tell an error from 0, they must at least rule this one out."""
SETTLED, NOT_SETTLED = "settled", "not settled"
TOO_FEW_DRAWS, TOO_FEW_RUNS = "too few draws", "too few runs"
WORST_FIRST = (NOT_SETTLED, TOO_FEW_RUNS, TOO_FEW_DRAWS, SETTLED)
MEAN, INTERVAL = "mean", "90% interval"
PREFIXES = {MEAN: "", INTERVAL: "width_"}
"""Of each statistic's columns."""
COLUMNS = (
    *("mean", "sd", "ess", "r_hat", "shift", "shift_error", "width_shift", "width_shift_error"),
    *("error", "width_error"),
)
# The half-width of a 90% interval, in standard deviations.
_HALF_WIDTH = 1.645
_CLIPPED = 0.01
_CLIPPED_GAIN = 0.87
"""The share of a change in a normal law's standard deviation that shows once it is clipped."""

Summary = dict[str, np.ndarray]


class Judgement(NamedTuple):
    estimate: float
    low: float
    high: float
    verdict: str
    statistic: str
    moves: bool


def summarise(fits: list[np.ndarray], independent: np.ndarray) -> Summary:
    """The columns of the table for one quantity."""
    mean, sd = np.array([[x.mean(), x.std(ddof=1) if np.ptp(x) else 0.0] for x in fits]).T
    # A quantity that the last fit holds constant has moved by a great deal, or not at all.
    unit = sd[-1] or 1e-9 * np.abs(mean).max() or 1.0
    ess = np.array([_effective_draws(x, bulk_ess) for x in fits])
    found = {"mean": mean, "sd": sd, "ess": ess, "r_hat": np.concatenate([rhat(x) for x in fits])}
    statistics = {"": (mean, fits, 1.0), "width_": (*_spreads(fits), _HALF_WIDTH / _CLIPPED_GAIN)}
    for prefix, (values, terms, factor) in statistics.items():
        within = [x.std(ddof=1) / np.sqrt(_effective_draws(x, mean_ess)) for x in terms]
        between = np.where(independent, list(map(_error_between_runs, terms)), 0.0)
        error = found[f"{prefix}error"] = factor * np.maximum(within, between) / unit
        found[f"{prefix}shift"] = factor * (values - values[-1]) / unit
        found[f"{prefix}shift_error"] = np.append(np.hypot(error[:-1], error[-1]), 0.0)
    return found | {"one_run": independent & (np.array(list(map(len, fits))) == 1)}


def _spreads(fits: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each fit's standard deviation without the far tails, and terms whose mean has its error.

    A 90% interval does not depend on those tails, and a long one would be most of the noise.
    """
    ends = np.array([np.quantile(x, [_CLIPPED, 1 - _CLIPPED]) for x in fits])
    clipped = [np.clip(x, ends.min(), ends.max()) for x in fits]
    sd = np.array([x.std(ddof=1) if np.ptp(x) else 0.0 for x in clipped])
    terms = [(x - x.mean()) ** 2 / (2 * (own or 1.0)) for x, own in zip(clipped, sd, strict=True)]
    return sd, terms


def _error_between_runs(draws: np.ndarray) -> float:
    """The standard error of the runs' mean, if they differ by more than their draws explain."""
    error = draws.mean(1).std(ddof=1) / math.sqrt(len(draws)) if len(draws) > 1 else 0.0
    return error * (error > STANDARD_ERRORS * draws.std() / math.sqrt(draws.size))


def _effective_draws(draws: np.ndarray, estimate: Callable[[np.ndarray], float]) -> float:
    # Constant draws may be those of a chain that is stuck.
    return estimate(draws) if np.ptp(draws) else 1.0


def num_judged(sizes: Sequence[int | None]) -> int:
    """How many of the last fits the verdict rests on."""
    return 2 if None in sizes else 3


def is_poor(rows: Any) -> Any:
    return (rows["ess"] < LEAST_EFFECTIVE_DRAWS) | (rows["r_hat"] > WORST_RHAT)


def judge(sizes: Sequence[int | None], summary: Summary, margin: float) -> Judgement:
    """That of the mean or of the interval, whichever is worse."""
    last = {key: column[-num_judged(sizes) :] for key, column in summary.items()}
    both = (_judge_one(sizes, last, statistic, margin) for statistic in PREFIXES)
    return min(both, key=lambda found: (WORST_FIRST.index(found.verdict), -found.high))


def _judge_one(
    sizes: Sequence[int | None], last: Summary, statistic: str, margin: float
) -> Judgement:
    shifts, errors = (last[PREFIXES[statistic] + column] for column in ("shift", "error"))
    is_moving = moves(shifts, errors, margin)
    if None in sizes:
        remaining = measured(shifts[0], math.hypot(*errors), margin)
    elif len(sizes) < 3:
        return Judgement(math.inf, 0.0, math.inf, NOT_SETTLED, statistic, is_moving)
    else:
        remaining = extrapolated(np.array(sizes[-3:], float), shifts, errors, margin)

    if is_poor(last).any():
        verdict = TOO_FEW_DRAWS
    elif _is_small(remaining):
        verdict = SETTLED
    elif last["one_run"].any() and is_moving:
        remaining, verdict = Remaining(math.nan, 0.0, math.inf), TOO_FEW_RUNS
    else:
        verdict = NOT_SETTLED if remaining.low > TOLERANCE else TOO_FEW_DRAWS
    return Judgement(*remaining, verdict, statistic, is_moving)


def _is_small(error: Remaining) -> bool:
    is_unseen = error.low == 0 and error.estimate <= TOLERANCE
    return error.high <= (UNSEEN_LIMIT if is_unseen else TOLERANCE)
