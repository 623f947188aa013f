"""One chain of the Gibbs sampler, as Python sees it."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.components.blocks import empty_block
from numpyro_crm.mixture.components.conjugate import as_conjugate
from numpyro_crm.mixture.gibbs.clusters import no_clusters, no_labels, occupy
from numpyro_crm.mixture.gibbs.hyperparameters import Hyperparameters
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors
from numpyro_crm.mixture.gibbs.kernels import BoundLaw, Oracle
from numpyro_crm.mixture.gibbs.sweep import Plan, Trace, empty_trace, plan_for, sweep
from numpyro_crm.mixture.problem import Problem

_TYPICAL_CLUSTERS = 32
_SETTLING = 100


class Schedule(NamedTuple):
    """For each of some sweeps: how fast the step sizes adapt, and whether its state is kept."""

    adaptation: np.ndarray
    keep: np.ndarray


def adaptation_rate(warmup_left: np.ndarray) -> np.ndarray:
    return np.clip(warmup_left / 1000, 0.0, 0.15)


def check_problem(problem: Problem) -> None:
    if not problem.is_conjugate:
        cause = type(problem.family).__name__ if problem.data.bounds is None else "censored data"
        raise ValueError(
            f"Gibbs sampling needs conjugate components and exact data, got {cause}. Use "
            'method="nuts" or "svi", with a finite n.'
        )
    if problem.sharded and problem.prior.n is None:
        raise ValueError("Sharded data need a finite n, since n=None updates rows one at a time.")


def mixing_order(m: int) -> np.ndarray:
    """The order in which the chain holds the rows. Sorted data would slow the blocked move."""
    return np.random.default_rng(0).permutation(m)


class Chain:
    """`capacity` is n, or for the infinite model the most clusters that there is room for."""

    def __init__(
        self,
        rng: Generator,
        problem: Problem,
        priors: Hyperpriors,
        state: Hyperparameters,
        features: np.ndarray,
        labels: np.ndarray,
        capacity: int,
        oracle: Oracle | None = None,
    ) -> None:
        self.rng, self.problem, self.priors, self.state = rng, problem, priors, state
        self.family = as_conjugate(problem.family)
        self.formulas, self.plan = self.family.formulas(), plan_for(len(features))
        self.rules = self.family.rules
        self.bound = BoundLaw(problem.prior, problem.data.size, oracle)
        self.clusters = no_clusters(self.formulas, capacity)
        self.latent = self.family.latent_rows(features)
        self.rows = no_labels(features if self.latent is None else features.copy())
        self.block = empty_block(features, capacity) if self.plan.blocked else None
        self.rows.labels[:] = labels
        occupy(self.clusters, np.bincount(labels))

    @property
    def is_full(self) -> bool:
        """Whether the infinite model has run out of room, which biases the chain."""
        capacity = len(self.clusters.slots)
        return self.problem.prior.n is None and capacity <= min(
            self.clusters.used[1], self.problem.data.size - 1
        )

    def settle(self) -> None:
        """Fit the base measure to the clusters as they are, before any label moves.

        From a base measure that is too narrow, the rows of many columns would all fly apart.
        """
        plan, self.plan = self.plan, Plan(base=1)
        Chain.advance(self, Schedule(np.full(_SETTLING, 0.1), np.zeros(_SETTLING, bool)))
        self.plan = plan

    def advance(self, schedule: Schedule) -> list[Trace]:
        traces: list[Trace] = []
        done = 0
        while not traces or done < len(schedule.keep):
            adaptation, keep = (x[done:] for x in schedule)
            room = len(self.clusters.slots) + _TYPICAL_CLUSTERS * keep.sum()
            trace = empty_trace(self.formulas, keep.sum(), room)
            try:
                steps = sweep(
                    self.rng,
                    self.formulas,
                    self.rules,
                    self.bound.law,
                    self.priors,
                    self.state,
                    self.clusters,
                    self.rows,
                    self.block,
                    self.latent,
                    self.plan,
                    adaptation,
                    keep,
                    trace,
                )
            finally:
                self.bound.check()
            counts = trace.counts[: keep[:steps].sum()]
            listed = (x[: counts.sum()].copy() for x in trace[3:])
            kept = (x[: len(counts)] for x in trace[:3])
            traces.append(Trace(*kept, *listed))
            done += steps
        return traces


def join(traces: list[Trace]) -> Trace:
    return Trace(*map(np.concatenate, zip(*traces, strict=True)))
