"""A short Gibbs run, on a subsample if the rows are many, from which the other methods set out."""

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.families.formulas import Floats
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors
from numpyro_crm.mixture.gibbs.run import sample_chains, start_chains
from numpyro_crm.mixture.gibbs.sweep import Trace
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.runs import Settings

# Numbers in the data times sweeps: about a second's work.
_WORK = 2_000_000
_LEAST_SWEEPS, _MOST_SWEEPS = 60, 600


def pilot_run(
    rng: Generator, problem: Problem, priors: Hyperpriors, chains: int, most_rows: int, seeds: int
) -> list[Trace]:
    """The second half of each chain, which starts from `seeds` clusters. It does not call JAX."""
    data = problem.data.take(rng.permutation(problem.data.size)[:most_rows])
    prior = problem.prior.with_n(None) if problem.prior.needs_jax else problem.prior
    some = Problem(prior, problem.family, data._replace(bounds=None))
    half = int(np.clip(_WORK // data.x.size, _LEAST_SWEEPS, _MOST_SWEEPS)) // 2
    started = list(start_chains(rng, some, priors, [seeds] * chains))
    return sample_chains(started, some, Settings(half, half, chains, progress_bar=False))


def usual_state(trace: Trace) -> tuple[Floats, Floats]:
    """The statistics and the base measure of the last state with the median number of clusters."""
    last = len(trace.counts) - 1 - np.abs(trace.counts - np.median(trace.counts))[::-1].argmin()
    return trace.stats[trace.counts[:last].sum() :][: trace.counts[last]], trace.bases[last]
