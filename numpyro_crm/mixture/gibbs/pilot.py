"""A short Gibbs run, on a subsample if the rows are many, from which the other methods set out."""

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE, Floats
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors
from numpyro_crm.mixture.gibbs.run import sample_chains, start_chains
from numpyro_crm.mixture.gibbs.start import cluster
from numpyro_crm.mixture.gibbs.sweep import Trace
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.runs import Settings
from numpyro_crm.mixture.weights.kinds import Infinite

PILOT_ROWS = 16_384

# Numbers in the data times sweeps: about a second's work.
_WORK = 2_000_000
_LEAST_SWEEPS, _MOST_SWEEPS = 60, 600
_MOST_ROWS_UNMERGED = 3000


def pilot_run(
    rng: Generator, problem: Problem, priors: Hyperpriors, chains: int, most_rows: int, seeds: int
) -> list[Trace]:
    """The second half of each chain, which starts from `seeds` clusters. It does not call JAX."""
    data = problem.data.take(rng.permutation(problem.data.size)[:most_rows])
    prior = problem.prior.with_kind(Infinite()) if problem.prior.needs_jax else problem.prior
    some = Problem(prior, problem.family, data._replace(bounds=None))
    half = int(np.clip(_WORK // data.x.size, _LEAST_SWEEPS, _MOST_SWEEPS)) // 2
    started = list(start_chains(rng, some, priors, [seeds] * chains))
    return sample_chains(started, some, Settings(half, half, chains, progress_bar=False))


def usual_state(rng: Generator, problem: Problem, trace: Trace) -> tuple[Floats, Floats]:
    """The statistics, largest first, and the base measure of a state with the median K.

    Among many rows, a state often has one group in overlapping pieces, which SVI would keep. There
    the variational bound is a good enough judge of which to merge.
    """
    last = len(trace.counts) - 1 - np.abs(trace.counts - np.median(trace.counts))[::-1].argmin()
    stats = trace.stats[trace.counts[:last].sum() :][: trace.counts[last]]
    stats = stats[np.argsort(-stats[:, SIZE, 0])][: problem.prior.kind.room(len(stats))]
    formulas = as_conjugate(problem.family).formulas_on(trace.bases[last].copy())
    if problem.data.size > _MOST_ROWS_UNMERGED:
        stats = cluster(rng, problem, formulas, len(stats), stats)
    return stats[stats[:, SIZE, 0] > 0.5], formulas.base
