"""One chain of the Gibbs sampler, as Python sees it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.families.blocks import empty_block
from numpyro_crm.mixture.families.conjugate import ConjugateFamily, as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE
from numpyro_crm.mixture.gibbs.bound_eppf import BoundEPPF, Oracle
from numpyro_crm.mixture.gibbs.clusters import MOST, no_clusters, no_labels, occupy
from numpyro_crm.mixture.gibbs.eppf import SAMPLE_SIZE
from numpyro_crm.mixture.gibbs.groups import Groups, groups_of
from numpyro_crm.mixture.gibbs.hyperparameters import Hyperparameters
from numpyro_crm.mixture.gibbs.hyperpriors import CENTRE, GROUP_ROW, WIDTH, Hyperpriors
from numpyro_crm.mixture.gibbs.sweep import (
    BASE,
    BIRTH_DEATH,
    BLOCKED,
    LOG_JOINT,
    MOVES,
    Plan,
    Schedule,
    State,
    Target,
    Trace,
    empty_trace,
    plan_for,
    sweep,
)
from numpyro_crm.mixture.problem import Problem, mixing_order

_TYPICAL_CLUSTERS = 32
# Rounds of so many sweeps, whose steps adapt fast enough to cross many orders of magnitude.
_FITTING_SWEEPS, _FITTING_RATE, _MOST_ROUNDS = 12, 0.5, 25
_USUAL_RATE = 0.1


class Position(NamedTuple):
    """All that a `Chain` carries from one sweep to the next."""

    labels: Any
    hyperparameters: Hyperparameters
    base: Any
    filled: Any
    """The rows as the chain holds them, if it draws their missing values."""
    of_groups: Any = None
    """With groups: each slot's tables, and `Groups.state`."""


def check_problem(problem: Problem) -> None:
    if not problem.is_conjugate:
        raise ValueError(
            'Gibbs sampling needs conjugate components, got Components. Use method="nuts" or "svi".'
        )
    if problem.prior.groups and problem.prior.needs_jax:
        raise ValueError(
            "Gibbs sampling of groups needs gamma or exponential arrivals, or n=None. Use "
            'method="nuts" or "svi".'
        )
    if problem.sharded and problem.data.bounds:
        raise ValueError('Sharded data that are censored are fitted by method="svi".')
    if problem.sharded and problem.prior.kind.has_remainder:
        raise ValueError(
            'Gibbs sampling of sharded data needs a finite n. With n=None use method="svi".'
        )


def no_features(problem: Problem) -> np.ndarray:
    no_rows = jax.tree.map(lambda x: np.empty((0, *x.shape[1:])), problem.data)
    return as_conjugate(problem.family).native_rows(no_rows)


class Chain:
    """`capacity` is n, or for the infinite model the most clusters that there is room for.

    The `features` of grouped rows must be in their `mixing_order`.
    """

    def __init__(
        self, problem: Problem, priors: Hyperpriors, features: np.ndarray, capacity: int
    ) -> None:
        self.problem, self.priors, self.features = problem, priors, features
        self.family = as_conjugate(problem.family)
        self.formulas, self.rules = self.family.formulas(), self.family.rules
        self.plan, self.groups = plan_for(len(features)), None
        if count := problem.prior.groups:
            of_row = np.asarray(problem.data.groups)[mixing_order(len(features))]
            self.groups = groups_of(of_row, count, capacity)
        self.clusters = no_clusters(self.formulas, capacity, count > 0)
        self.latent = self.family.latent_rows(features)
        self.rows = no_labels(features if self.latent is None else features.copy())
        # A chain that holds none of many rows has one too, to share their compiled sweep.
        has_block = plan_for(problem.data.size).blocked
        self.block = empty_block(features, capacity) if has_block else None

    def start(
        self,
        rng: Generator,
        state: Hyperparameters,
        labels: np.ndarray,
        oracle: Oracle | None = None,
        of_groups: Any = None,
    ) -> None:
        """Set all that changes from sweep to sweep, but for the base measure."""
        self.rng, self.state, self.rows.labels[:] = rng, state, labels
        self.bound = BoundEPPF(self.problem.prior, self.problem.data.size, oracle)
        occupy(self.clusters, np.bincount(labels))
        if self.latent is not None:
            self.rows.features[self.latent] = self.features[self.latent]
        if self.groups is not None:
            self.clusters.tables[:], self.groups.state[:] = of_groups or self._seated(self.groups)
            self.bound.eppf.point[SAMPLE_SIZE] = self.clusters.tables @ (self.clusters.sizes > 0)

    def _seated(self, groups: Groups) -> tuple[np.ndarray, list[float]]:
        """A table for each cluster in each of its groups, and a concentration near its mode."""
        cells = np.unique(self.rows.labels * len(groups.sizes) + groups.of_row)
        centre, width = self.priors.frames[GROUP_ROW, [CENTRE, WIDTH]]
        tables = np.bincount(cells // len(groups.sizes), minlength=len(self.clusters.tables))
        return tables, [centre + width * self.rng.uniform(-0.5, 0.5), width, 0.0, 0.0]

    def pooled(self) -> "Chain":
        """A chain at the same labels that knows no groups, by which those can be scored."""
        if self.groups is None:
            return self
        other = Chain(self.problem.pooled(), self.priors, self.features, len(self.clusters.slots))
        other.resume(self.rng, self.position())
        other.fit_hyperparameters()
        return other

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

    @property
    def moves(self) -> list[int]:
        """Those that have a Metropolis test."""
        steps_base = any(x.learns_precision or x.learns_shape for x in self.rules)
        is_tested = self.plan.blocked and self.groups is None
        made = {BLOCKED: is_tested, BIRTH_DEATH: len(self.features), BASE: steps_base}
        return [move for move in range(len(MOVES)) if made.get(move, True)]

    def position(self) -> Position:
        filled = None if self.latent is None else self.rows.features
        of_groups = self.groups and (self.clusters.tables, self.groups.state)
        position = Position(self.rows.labels, self.state, self.formulas.base, filled, of_groups)
        return jax.tree.map(np.copy, position)

    def resume(self, rng: Generator, position: Position) -> None:
        state = jax.tree.map(np.copy, position.hyperparameters)
        self.start(rng, state, position.labels, of_groups=position.of_groups)
        self.formulas.base[:] = position.base
        if position.filled is not None:
            self.rows.features[:] = position.filled

    def fit_hyperparameters(self) -> Trace:
        """Fit α, σ, τ and the base measure to the clusters, until their density stops rising.

        Returns the last round's draws.
        """
        highest = -np.inf
        for _ in range(_MOST_ROUNDS):
            trace = self.run(Plan(hyperparameters=1, base=1), _FITTING_SWEEPS, _FITTING_RATE, True)
            found = trace.diagnostics[:, LOG_JOINT]
            if found.mean() <= highest:
                break
            highest = found.max()
        return trace

    def run(self, plan: Plan, sweeps: int, rate: float = _USUAL_RATE, keep: bool = False) -> Trace:
        """Sweeps of another plan than the chain's own. They adapt, so they are not for sampling."""
        return join(self._run(plan, Schedule(np.full(sweeps, rate), np.full(sweeps, keep))))

    def advance(self, schedule: Schedule) -> list[Trace]:
        return self._run(self.plan, schedule)

    def _run(self, plan: Plan, schedule: Schedule) -> list[Trace]:
        traces: list[Trace] = []
        done, state = 0, State(self.state, self.clusters, self.rows)
        target = Target(self.formulas, self.rules, self.bound.eppf, self.priors)
        while not traces or done < len(schedule.keep):
            _, keep = rest = Schedule(*(x[done:] for x in schedule))
            room = len(self.clusters.slots) + _TYPICAL_CLUSTERS * keep.sum()
            trace = empty_trace(self.formulas, keep.sum(), room, self.problem.prior.groups)
            try:
                parts = self.block, self.latent, self.groups
                steps = sweep(self.rng, target, state, *parts, plan, rest, trace)
            finally:
                self.bound.check()
            counts = trace.counts[: keep[:steps].sum()]
            traces.append(trace.select(slice(len(counts)), slice(counts.sum())))
            done += steps
        return traces


def join(traces: list[Trace]) -> Trace:
    return Trace(*map(np.concatenate, zip(*traces, strict=True)))


def spaced(trace: Trace, count: int, share: float = 1.0) -> Trace:
    """At most `count` evenly spaced states, from the last `share` of the trace."""
    size = len(trace.counts)
    chosen = np.zeros(size, bool)
    chosen[np.linspace(size - 1, min(size * (1 - share), size - 1), count, dtype=int)] = True
    return trace.select(chosen, np.repeat(chosen, trace.counts))


def log_joints(family: ConjugateFamily, trace: Trace) -> np.ndarray:
    """The log density of the data and of each state, up to a constant."""
    total = trace.diagnostics[:, LOG_JOINT].copy()
    for part, vectors in family.bases_by_part(trace.bases):
        for _, density, log_jacobian in part.base.log_densities(vectors):
            total += density + log_jacobian
    return total
