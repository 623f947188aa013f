"""How many atoms stand beside the remainder, where the infinite model leaves that to us.

They need to cover only the clusters of two rows or more. The error in the number of clusters is
about 1% where 40% of them are occupied, and 5% where 60% are.
"""

import math

import numpy as np
from numpy.random import Generator

from numpyro_crm.diagnostics.truncation_report import MOST_OCCUPIED
from numpyro_crm.mixture.methods.length import PILOT_ROWS
from numpyro_crm.mixture.methods.pilot import pilot_run
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.search.search import Search
from numpyro_crm.mixture.weights.eppf import SIGMA
from numpyro_crm.mixture.weights.kinds import Infinite
from numpyro_crm.mixture.weights.prior import WeightPrior

_SPARE, _MOST = 4, 1000


def atoms_for(clusters: float) -> int:
    # In steps, so that like data share compiled programs.
    return min(8 * math.ceil((2 * clusters + _SPARE) / 8), _MOST)


def atoms_by_size(prior: WeightPrior, rows: int) -> int:
    """From the number of rows alone, with room for data that raise α and σ."""
    return atoms_for(prior.typical_clusters(rows) * (1.5 if prior.learned else 1.0))


def atoms_by_data(rng: Generator, problem: Problem, search: Search | None) -> int:
    """From the clusters of a short Gibbs run, where there can be one."""
    if search is None or not problem.is_conjugate:
        return atoms_by_size(problem.prior, problem.data.size)
    traces, growth = pilot_run(rng, problem, search, 2), max(problem.data.size / PILOT_ROWS, 1.0)
    return atoms_for(np.mean([x.counts * growth ** x.points[:, SIGMA] for x in traces]))


def most_rows(prior: WeightPrior, atoms: int) -> float:
    """About how many rows the prior expects to crowd so many atoms, unless the user chose those."""
    sizes = (2**power for power in range(7, 24)) if prior.kind == Infinite() else ()
    crowding = (m for m in sizes if prior.typical_clusters(m) > MOST_OCCUPIED * atoms)
    return next(crowding, math.inf)
