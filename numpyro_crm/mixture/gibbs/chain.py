"""One chain of the Gibbs sampler, as Python sees it."""

import jax
import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.families.blocks import empty_block
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE
from numpyro_crm.mixture.gibbs.base_update import EARLY
from numpyro_crm.mixture.gibbs.bound_eppf import BoundEPPF, Oracle
from numpyro_crm.mixture.gibbs.clusters import MOST, no_clusters, no_labels, occupy
from numpyro_crm.mixture.gibbs.hyperparameters import Hyperparameters
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors
from numpyro_crm.mixture.gibbs.sweep import (
    Plan,
    Schedule,
    State,
    Target,
    Trace,
    empty_trace,
    plan_for,
    sweep,
)
from numpyro_crm.mixture.problem import Problem

_TYPICAL_CLUSTERS = 32
_SETTLING = 100
_MIDWAY = 0.125
"""The rate of adaptation at the middle of a warm-up, where the base measure is set free."""


def adaptation_rate(warmup_left: np.ndarray, num_warmup: int) -> np.ndarray:
    middle = num_warmup // 2
    later = np.clip(warmup_left / 1000, 0.0, 0.1)
    return np.select(
        [warmup_left > middle, (warmup_left == middle) & (middle > 0)], [EARLY, _MIDWAY], later
    )


def check_problem(problem: Problem) -> None:
    if not problem.is_conjugate:
        cause = "Components" if problem.data.bounds is None else "censored data"
        raise ValueError(
            f"Gibbs sampling needs conjugate components and exact data, got {cause}. Use "
            'method="nuts" or "svi".'
        )
    if problem.sharded and problem.prior.kind.has_remainder:
        raise ValueError(
            'Gibbs sampling of sharded data needs a finite n. With n=None use method="svi".'
        )


def mixing_order(m: int) -> np.ndarray:
    """The order in which the chain holds the rows. Sorted data would slow the blocked move."""
    return np.random.default_rng(0).permutation(m)


def no_features(problem: Problem) -> np.ndarray:
    no_rows = jax.tree.map(lambda x: np.empty((0, *x.shape[1:])), problem.data)
    return as_conjugate(problem.family).native_rows(no_rows)


class Chain:
    """`capacity` is n, or for the infinite model the most clusters that there is room for."""

    def __init__(
        self, problem: Problem, priors: Hyperpriors, features: np.ndarray, capacity: int
    ) -> None:
        self.problem, self.priors, self.features = problem, priors, features
        self.family = as_conjugate(problem.family)
        self.formulas, self.rules = self.family.formulas(), self.family.rules
        self.plan, self.clusters = plan_for(len(features)), no_clusters(self.formulas, capacity)
        self.latent = self.family.latent_rows(features)
        self.rows = no_labels(features if self.latent is None else features.copy())
        self.block = empty_block(features, capacity) if self.plan.blocked else None

    def start(
        self,
        rng: Generator,
        state: Hyperparameters,
        labels: np.ndarray,
        oracle: Oracle | None = None,
    ) -> None:
        """Set all that changes from sweep to sweep, but for the base measure."""
        self.rng, self.state, self.rows.labels[:] = rng, state, labels
        self.bound = BoundEPPF(self.problem.prior, self.problem.data.size, oracle)
        occupy(self.clusters, np.bincount(labels))
        if self.latent is not None:
            self.rows.features[self.latent] = self.features[self.latent]

    def adopt(self, stats: np.ndarray) -> None:
        """For a chain with no rows of its own: take clusters with these statistics."""
        self.clusters.stats[: len(stats)] = stats
        occupy(self.clusters, stats[:, SIZE, 0].round())

    @property
    def is_full(self) -> bool:
        """Whether the infinite model has run out of room, which biases the chain."""
        capacity = len(self.clusters.slots)
        return self.problem.prior.kind.has_remainder and capacity <= min(
            self.clusters.used[MOST], self.problem.data.size - 1
        )

    def settle(self, adaptation: float = EARLY) -> None:
        """Fit the base measure to the clusters as they are, before any label moves.

        From a base measure that is too narrow, the rows of many columns would all fly apart.
        """
        plan, self.plan = self.plan, Plan(base=1)
        self._run(Schedule(np.full(_SETTLING, adaptation), np.zeros(_SETTLING, bool)))
        self.plan = plan

    def advance(self, schedule: Schedule) -> list[Trace]:
        traces: list[Trace] = []
        for step in np.flatnonzero(schedule.adaptation == _MIDWAY):
            traces = self._run(Schedule(*(x[:step] for x in schedule)))
            schedule = Schedule(*(x[step:] for x in schedule))
            self.settle(_MIDWAY)
        return traces + self._run(schedule)

    def _run(self, schedule: Schedule) -> list[Trace]:
        traces: list[Trace] = []
        done, state = 0, State(self.state, self.clusters, self.rows)
        target = Target(self.formulas, self.rules, self.bound.eppf, self.priors)
        while not traces or done < len(schedule.keep):
            _, keep = rest = Schedule(*(x[done:] for x in schedule))
            room = len(self.clusters.slots) + _TYPICAL_CLUSTERS * keep.sum()
            trace = empty_trace(self.formulas, keep.sum(), room)
            try:
                steps = sweep(
                    self.rng, target, state, self.block, self.latent, self.plan, rest, trace
                )
            finally:
                self.bound.check()
            counts = trace.counts[: keep[:steps].sum()]
            of_clusters = (x[: counts.sum()].copy() for x in trace[3:])
            kept = (x[: len(counts)] for x in trace[:3])
            traces.append(Trace(*kept, *of_clusters))
            done += steps
        return traces


def join(traces: list[Trace]) -> Trace:
    return Trace(*map(np.concatenate, zip(*traces, strict=True)))


def spaced(trace: Trace, count: int, share: float = 1.0) -> Trace:
    """At most `count` evenly spaced states, from the last `share` of the trace."""
    size = len(trace.counts)
    chosen = np.zeros(size, bool)
    chosen[np.linspace(size - 1, min(size * (1 - share), size - 1), count, dtype=int)] = True
    clusters = np.repeat(chosen, trace.counts)
    return Trace(*(x[chosen] for x in trace[:3]), *(x[clusters] for x in trace[3:]))
