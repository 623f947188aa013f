"""What a sweep does, and what it leaves on record."""

from typing import NamedTuple

import numpy as np

from numpyro_crm._runtime.native import records
from numpyro_crm.mixture.families.formulas import Formulas

VERY_FEW_ROWS, FEW_ROWS = 160, 1000
"""The sizes at which the plan changes. Each was chosen by its effective draws a second."""


class Plan(NamedTuple):
    """How often one sweep makes each move."""

    hyperparameters: int = 0
    blocked: int = 0
    collapsed: int = 0
    """The number of rows that it updates."""
    birth_deaths: int = 0
    split_merges: int = 0
    base: int = 0
    rounds: int = 1
    """How often the cheap moves take turns: `collapsed`, `birth_deaths` and `hyperparameters`."""


GIVEN_LABELS = Plan(hyperparameters=1, base=1)
"""The moves that read only the clusters' statistics."""


def plan_for(m: int) -> Plan:
    """The plan of a chain that holds m rows."""
    if not m:
        return GIVEN_LABELS
    # The blocked update is vectorised, and so does most of the work. Collapsed updates, births and
    # deaths open and close small clusters, which it cannot.
    if m <= VERY_FEW_ROWS:
        return GIVEN_LABELS._replace(blocked=2, collapsed=10, birth_deaths=12, split_merges=8)
    if m <= FEW_ROWS:
        return GIVEN_LABELS._replace(blocked=1, collapsed=12, birth_deaths=12, split_merges=6)
    return GIVEN_LABELS._replace(
        blocked=1,
        collapsed=4 + m // 1024,
        birth_deaths=32,
        # Each may pass over all the rows of a cluster.
        split_merges=int(np.clip(48_000 // m, 6, 10)),
        rounds=min(2 + m // 2000, 8),
    )


class Schedule(NamedTuple):
    """For each of some sweeps: how fast the step sizes adapt, and whether its state is kept."""

    adaptation: np.ndarray
    keep: np.ndarray

    @classmethod
    def of(cls, sweeps: int, *, adaptation: float = 0.0, keep: bool = True) -> "Schedule":
        return cls(np.full(sweeps, adaptation), np.full(sweeps, keep))

    def part(self, sweeps: slice) -> "Schedule":
        return Schedule(self.adaptation[sweeps], self.keep[sweeps])


class Report:
    """Of one sweep: the share of each move's proposals that was accepted, and the density."""

    blocked: float
    birth_death: float
    split_merge: float
    hyperparameters: float
    base_measure: float
    log_joint: float
    """Without the base measure's prior."""


class Trace(NamedTuple):
    """The first four have a row for each kept sweep, and the rest for each of their clusters."""

    points: np.ndarray
    """The three hyperparameters and log u, and then any concentration of the groups."""
    bases: np.ndarray
    counts: np.ndarray
    reports: np.ndarray
    slots: np.ndarray
    stats: np.ndarray
    tables: np.ndarray
    """The sizes that the EPPF sees."""
    by_group: np.ndarray
    """A cluster's rows in each group, if there are any."""

    def select(self, draws: np.ndarray | slice, clusters: np.ndarray | slice) -> "Trace":
        return Trace(*(x[draws] for x in self[:4]), *(x[clusters].copy() for x in self[4:]))


def empty_trace(formulas: Formulas, point: int, groups: int, draws: int, clusters: int) -> Trace:
    """`point` is the number of coordinates in one."""
    return Trace(
        points=np.empty((draws, point)),
        bases=np.empty((draws, len(formulas.base))),
        counts=np.empty(draws, np.int64),
        # The spare one is for the sweeps after the last that is kept.
        reports=records(Report, draws + 1),
        slots=np.empty(clusters, np.int64),
        stats=np.empty((clusters, *formulas.shapes[0])),
        tables=np.empty(clusters, np.int32),
        by_group=np.empty((clusters, groups), np.int32),
    )


def join(traces: list[Trace]) -> Trace:
    return Trace(*map(np.concatenate, zip(*traces, strict=True)))


def spaced(trace: Trace, count: int, share: float = 1.0) -> Trace:
    """At most `count` evenly spaced states, from the last `share` of the trace."""
    size = len(trace.counts)
    chosen = np.zeros(size, bool)
    chosen[np.linspace(size - 1, min(size * (1 - share), size - 1), count, dtype=int)] = True
    return trace.select(chosen, np.repeat(chosen, trace.counts))
