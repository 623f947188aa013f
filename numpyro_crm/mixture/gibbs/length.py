"""How long a run is, where the user leaves that to us. It counts work, and never reads a clock."""

from typing import NamedTuple

import numpy as np

from numpyro_crm.mixture.gibbs.pilot import PILOT_ROWS
from numpyro_crm.mixture.gibbs.sweep import MOST_ROWS_ALL_COLLAPSED
from numpyro_crm.mixture.problem import Problem

USUAL_SWEEPS = 3000
"""For each chain, of which a third are warm-up."""
_LEAST_SWEEPS, _LEAST_BUDGET, _MOST_SWEEPS = 150, 450, 12_000
# In microseconds of a usual core, for one chain.
_FIRST, _BUDGET = 5e5, 3e6
_MOST_FOR_GIBBS = 5000


class Length(NamedTuple):
    """In sweeps of one chain."""

    first: int
    budget: int


def sweep_cost(problem: Problem) -> float:
    """About the microseconds of one sweep, with a dozen clusters."""
    m, size = problem.data.size, problem.family.atom_size
    censored = 0 if problem.sharded else int(problem.data.is_censored.sum())
    of_groups = min(3 * problem.prior.groups, m)
    if m <= MOST_ROWS_ALL_COLLAPSED:
        return 60 + of_groups + 3 * size + m * (0.5 + 0.02 * size) + 5 * censored
    return 800 + of_groups + 3 * size + m * (0.13 + 0.01 * size) + censored


def default_length(problem: Problem) -> Length:
    cost = sweep_cost(problem)
    first = int(np.clip(_FIRST / cost, _LEAST_SWEEPS, USUAL_SWEEPS)) // 75 * 75
    # With few rows the clustering is in most doubt, so dear sweeps get up to thrice the budget.
    budget = _BUDGET / cost
    if problem.data.size <= MOST_ROWS_ALL_COLLAPSED:
        budget = max(budget, min(3 * budget, USUAL_SWEEPS))
    return Length(first, int(np.clip(budget, _LEAST_BUDGET, _MOST_SWEEPS)) // 75 * 75)


def is_too_large_for_gibbs(problem: Problem) -> bool:
    """Whether the budget is too short for the chains to agree."""
    return problem.data.size > PILOT_ROWS and sweep_cost(problem) > _MOST_FOR_GIBBS
