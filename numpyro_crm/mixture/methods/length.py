"""How long a run is, where the user leaves that to us. It counts work, and never reads a clock."""

from typing import NamedTuple

import numpy as np

from numpyro_crm.mixture.gibbs.plan import FEW_ROWS, VERY_FEW_ROWS
from numpyro_crm.mixture.problem import Problem

PILOT_ROWS = 16_384
"""The most rows of a pilot run: enough to hold some of a group with one row in a few thousand."""
USUAL_SWEEPS = 3000
"""For each chain, of which a third are warm-up."""
_LEAST_SWEEPS, _LEAST_BUDGET, _MOST_SWEEPS = 150, 450, 12_000
# In microseconds of a usual core, for one chain.
_FIRST, _BUDGET = 5e5, 3e6
_CHEAP, _CHEAP_OF_MANY = 500, 680
_USUAL_CLUSTERS = 12


class Length(NamedTuple):
    """In sweeps of one chain."""

    first: int
    budget: int


def sweep_cost(problem: Problem, clusters: float = _USUAL_CLUSTERS) -> float:
    """About the microseconds of one sweep."""
    m, size = problem.data.size, problem.family.atom_size
    censored = 0 if problem.sharded else int(problem.data.is_censored.sum())
    own = min(3 * problem.prior.groups, m) + 3 * size
    growth = clusters / _USUAL_CLUSTERS
    if m <= VERY_FEW_ROWS:
        return (60 + own + m * (0.5 + 0.02 * size) + 2 * censored) * growth
    if m <= FEW_ROWS:
        return (70 + own + m * (0.15 + 0.008 * size) + censored) * growth
    # The number of splits, merges, births and deaths does not grow with the clusters.
    return 500 + (own + m * (0.12 + 0.009 * size) + censored) * growth


def default_length(problem: Problem) -> Length:
    cost = sweep_cost(problem)
    first = int(np.clip(_FIRST / cost, _LEAST_SWEEPS, USUAL_SWEEPS)) // 75 * 75
    # With few rows the clustering is in most doubt, so they get up to thrice the budget.
    budget = _BUDGET / cost
    if problem.data.size <= FEW_ROWS:
        budget = max(budget, min(3 * budget, USUAL_SWEEPS))
    else:
        budget *= 2
    # Where most values are drawn, they and the clusters hold each other in place.
    if not problem.sharded and problem.data.is_censored.mean() > 0.75:
        budget *= 3
    return Length(first, int(np.clip(budget, _LEAST_BUDGET, _MOST_SWEEPS)) // 75 * 75)


def is_cheap(problem: Problem) -> bool:
    """Whether a run can wait for K, which mixes far more slowly than the density."""
    return sweep_cost(problem) <= (_CHEAP if problem.data.size <= FEW_ROWS else _CHEAP_OF_MANY)


def affordable(problem: Problem, budget: int, clusters: float) -> int:
    """What is left of a budget, which is for a dozen clusters, when there are more."""
    return int(budget * min(sweep_cost(problem) / sweep_cost(problem, max(clusters, 1)), 1))
