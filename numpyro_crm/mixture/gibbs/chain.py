"""One chain of the Gibbs sampler: `start` puts it at a position, and `step` sweeps it."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.blocks import empty_block
from numpyro_crm.mixture.families.conjugate import ConjugateFamily, as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE, linked
from numpyro_crm.mixture.gibbs.clusters import no_clusters, no_labels, occupy
from numpyro_crm.mixture.gibbs.hyperpriors import CENTRE, WIDTH, Hyperpriors
from numpyro_crm.mixture.gibbs.moves.base_measure import first_base_steps
from numpyro_crm.mixture.gibbs.moves.hyperparameters import Hyperparameters
from numpyro_crm.mixture.gibbs.plan import (
    GIVEN_LABELS,
    Plan,
    Schedule,
    Trace,
    empty_trace,
    join,
    plan_for,
)
from numpyro_crm.mixture.gibbs.priors.exchangeable import exchangeable
from numpyro_crm.mixture.gibbs.priors.grouped import grouped
from numpyro_crm.mixture.gibbs.protocol import PartitionPrior
from numpyro_crm.mixture.gibbs.sweep import State, sweep
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.weights.bound_eppf import BoundEPPF
from numpyro_crm.mixture.weights.eppf import LOG_U

_TYPICAL_CLUSTERS = 32
# A round of sweeps whose steps adapt fast enough to cross many orders of magnitude.
_FITTING = Schedule.of(12, adaptation=0.5)
_MOST_ROUNDS = 25


class Position(NamedTuple):
    """All that a chain carries from one sweep to the next."""

    labels: Any
    coordinates: Any
    """Those of the `Hyperparameters`."""
    steps: Any
    base: Any
    base_steps: Any
    filled: Any = None
    """The rows' features, with a draw of each missing value. By default those start afresh."""
    tables: Any = None
    """The sizes that the EPPF sees. By default the prior chooses them."""

    def relabelled(self, labels: np.ndarray) -> "Position":
        """The same hyperparameters and base measure, for other labels of perhaps other rows."""
        return self._replace(labels=labels, filled=None, tables=None)


def first_position(
    rng: Generator, family: ConjugateFamily, priors: Hyperpriors, labels: np.ndarray
) -> Position:
    """At these labels, with hyperparameters near their prior's mode."""
    log_clusters = math.log(len(np.unique(labels)))
    centre = np.insert(priors.frames[:, CENTRE], LOG_U, log_clusters)
    steps = np.insert(priors.frames[:, WIDTH], LOG_U, 1.0)
    return Position(
        labels=labels,
        coordinates=centre + steps * rng.uniform(-0.5, 0.5, len(steps)),
        steps=steps,
        base=family.base_vectors({}, 1)[0],
        base_steps=first_base_steps(len(family.rules)),
    )


class HeldRows(NamedTuple):
    """The rows of a chain, which several chains may share."""

    features: np.ndarray
    groups: np.ndarray | None

    @classmethod
    def of(cls, problem: Problem, rows: Rows) -> "HeldRows":
        return cls(as_conjugate(problem.family).native_rows(rows), rows.groups)

    @classmethod
    def none(cls, problem: Problem) -> "HeldRows":
        """For a chain that is given its clusters' statistics."""
        rows = jax.tree.map(lambda x: np.empty((0, *x.shape[1:])), problem.data)
        return cls.of(problem, rows)


class Chain:
    """`capacity` is n, or for the infinite model the most clusters that there is room for."""

    def __init__(
        self,
        problem: Problem,
        priors: Hyperpriors,
        held: HeldRows,
        capacity: int,
        plan: Plan | None = None,
    ) -> None:
        self.problem = problem
        self.family = as_conjugate(problem.family)
        self.features = held.features
        self.plan = plan or plan_for(len(held.features))
        self.bound = BoundEPPF(problem.prior, problem.data.size)
        self.formulas = self.family.formulas()
        self.clusters = no_clusters(self.formulas, capacity)
        self.latent = self.family.latent_rows(held.features)
        self.rows = no_labels(held.features, self.latent)
        self.hyperparameters = Hyperparameters(priors, *np.zeros((2, len(priors.frames) + 1)))
        self.prior = self._prior_of(held)
        rules = self.family.rules
        base_steps = first_base_steps(len(rules))
        self.state = State(
            linked(self.formulas), rules, base_steps, self.prior, self.clusters, self.rows
        )
        self.block = empty_block(held.features, capacity)

    def _prior_of(self, held: HeldRows) -> PartitionPrior:
        eppf, sizes = self.bound.eppf, self.clusters.sizes
        if held.groups is None:
            return exchangeable(eppf, self.hyperparameters, sizes)
        of_row = np.asarray(held.groups, np.int64)
        return grouped(eppf, self.hyperparameters, len(sizes), of_row, self.problem.prior.groups)

    def start(self, rng: Generator, position: Position) -> None:
        self.rng = rng
        self.rows.labels[:] = position.labels
        occupy(self.clusters, np.bincount(self.rows.labels))
        self.prior.seat(self.rows, position.tables)
        self.hyperparameters.position[:] = position.coordinates
        self.hyperparameters.steps[:] = position.steps
        self.formulas.base[:] = position.base
        self.state.base_steps[:] = position.base_steps
        if self.latent is not None:
            self.rows.features[:] = self.features if position.filled is None else position.filled

    def position(self) -> Position:
        position = Position(
            labels=self.rows.labels,
            coordinates=self.hyperparameters.position,
            steps=self.hyperparameters.steps,
            base=self.formulas.base,
            base_steps=self.state.base_steps,
            filled=None if self.latent is None else self.rows.features,
            tables=self.prior.tables,
        )
        return jax.tree.map(np.copy, position)

    def step(self, schedule: Schedule, plan: Plan | None = None) -> Trace:
        """The kept states of these sweeps, which by default follow the chain's own plan."""
        traces: list[Trace] = []
        widths = len(self.hyperparameters.position), self.problem.prior.groups
        while not traces or len(schedule.keep):
            kept = int(schedule.keep.sum())
            room = len(self.clusters.slots) + _TYPICAL_CLUSTERS * kept
            trace = empty_trace(self.formulas, *widths, kept, room)
            try:
                done = sweep(self.rng, self.state, self.block, plan or self.plan, schedule, trace)
            finally:
                self.bound.check()
            counts = trace.counts[: schedule.keep[:done].sum()]
            traces.append(trace.select(slice(len(counts)), slice(counts.sum())))
            schedule = schedule.part(slice(done, None))
        return join(traces) if traces[1:] else traces[0]

    def adopt(self, stats: np.ndarray) -> None:
        """For a chain with no rows of its own: take clusters with these statistics."""
        self.clusters.stats[: len(stats)] = stats
        occupy(self.clusters, stats[:, SIZE, 0].round())

    def fit_hyperparameters(self) -> Trace:
        """Fit α, σ, τ and the base measure to the clusters, until their density stops rising.

        Returns the last round's draws.
        """
        highest = -np.inf
        for _ in range(_MOST_ROUNDS):
            trace = self.step(_FITTING, GIVEN_LABELS)
            found = trace.reports["log_joint"]
            if found.mean() <= highest:
                break
            highest = found.max()
        return trace

    @property
    def is_full(self) -> bool:
        """Whether the infinite model has run out of room, which biases the chain."""
        most = min(self.clusters.usage.most, self.problem.data.size - 1)
        return self.problem.prior.kind.has_remainder and len(self.clusters.slots) <= most

    @property
    def tested_moves(self) -> list[str]:
        """The fields of a `Report` that hold an acceptance rate."""
        is_made = {
            "blocked": self.plan.blocked,
            "birth_death": self.plan.birth_deaths,
            "split_merge": True,
            "hyperparameters": True,
            "base_measure": any(x.learns_precision or x.learns_shape for x in self.state.rules),
        }
        return [move for move, count in is_made.items() if count]


def chain_given(
    rng: Generator, problem: Problem, priors: Hyperpriors, stats: np.ndarray, base: np.ndarray
) -> Chain:
    """One with no rows of its own, whose clusters have these statistics."""
    chain = Chain(problem, priors, HeldRows.none(problem), problem.prior.kind.room(len(stats) + 1))
    position = first_position(rng, chain.family, priors, np.arange(len(stats)))
    chain.start(rng, position._replace(labels=np.zeros(0, int), base=base))
    chain.adopt(stats)
    return chain


def log_joints(family: ConjugateFamily, trace: Trace) -> np.ndarray:
    """The log density of the data and of each state, up to a constant."""
    total = trace.reports["log_joint"].copy()
    for part, vectors in family.bases_by_part(trace.bases):
        for _, density, log_jacobian in part.base.log_densities(vectors):
            total += density + log_jacobian
    return total
