"""A short Gibbs run, on a subsample if the rows are many, from which gradient methods set out."""

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE, Floats
from numpyro_crm.mixture.gibbs.plan import Trace
from numpyro_crm.mixture.methods.gibbs import sample_chains, start_chains
from numpyro_crm.mixture.methods.length import PILOT_ROWS
from numpyro_crm.mixture.problem import Problem, mixing_order
from numpyro_crm.mixture.runs import Settings
from numpyro_crm.mixture.search.search import SEARCH_ROWS, Search
from numpyro_crm.mixture.search.soft_labels import merge_pieces
from numpyro_crm.mixture.weights.kinds import Infinite

# Numbers in the data times sweeps: about a second's work.
_WORK = 2_000_000
_LEAST_SWEEPS, _MOST_SWEEPS = 60, 600


def pilot_run(rng: Generator, problem: Problem, search: Search, chains: int) -> list[Trace]:
    """The second half of each chain. It does not call JAX, unless the rows are sharded."""
    some = problem.subsample(PILOT_ROWS)
    # The chains will put the rows in their mixing order again.
    data = some.data.take(np.argsort(mixing_order(some.data.size)))
    prior = some.prior.with_kind(Infinite()) if some.prior.needs_jax else some.prior
    some = Problem(prior.with_kind(prior.kind.for_gibbs()), some.family, data)
    half = int(np.clip(_WORK // data.x.size, _LEAST_SWEEPS, _MOST_SWEEPS)) // 2
    started = start_chains(rng, some, search, chains)
    return sample_chains(started, Settings(half, half, chains, progress_bar=False))


def usual_state(rng: Generator, problem: Problem, trace: Trace) -> tuple[Floats, Floats]:
    """The statistics, largest first, and the base measure of a state with the median K.

    Among many rows, a state often has one group in overlapping pieces, which SVI would keep. There
    the variational bound is a good enough judge of which to merge.
    """
    last = len(trace.counts) - 1 - np.abs(trace.counts - np.median(trace.counts))[::-1].argmin()
    stats = trace.stats[trace.counts[:last].sum() :][: trace.counts[last]]
    stats = stats[np.argsort(-stats[:, SIZE, 0])][: problem.prior.kind.room(len(stats))]
    formulas = as_conjugate(problem.family).formulas_on(trace.bases[last].copy())
    if problem.data.size > SEARCH_ROWS and not problem.prior.groups:
        stats = merge_pieces(rng, problem, formulas, stats)
    return stats[stats[:, SIZE, 0] > 0.5], formulas.base
