"""Variational inference for many rows of a conjugate family, with nothing for JAX to compile.

The labels have independent factors, and all else has its exact law given their statistics. The
search has run those factors to convergence, and `linear_response.py` adds the spread that they
lack.
"""

from functools import partial

import numpy as np
from jax import Array
from numpy.random import Generator

from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE, Floats
from numpyro_crm.mixture.gibbs.chain import chain_given
from numpyro_crm.mixture.gibbs.plan import Trace
from numpyro_crm.mixture.methods.gibbs import draws_from, sample_chains
from numpyro_crm.mixture.methods.svi.linear_response import MOST_PARAMETERS, draw_statistics
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.runs import Result, Settings
from numpyro_crm.mixture.search.all_rows import MOST_ROWS_FOR_GIBBS, SoftClusters
from numpyro_crm.mixture.search.search import Search
from numpyro_crm.mixture.search.soft_labels import Island
from numpyro_crm.mixture.weights.kinds import WithRemainder
from numpyro_crm.numerics.uniforms import seed_from

_WARMUP, _THINNING = 200, 5
_DRAWS_OF_LABELS = 500
# Drawn values count as known, which makes the intervals of their column 5% too narrow.
_MOST_MISSING = 0.1


def suits_coordinate_ascent(problem: Problem) -> bool:
    """It would draw censored values, and creep where there are many."""
    return (
        problem.can_be_infinite
        and not isinstance(problem.prior.kind, WithRemainder)
        and not problem.prior.groups
        and problem.data.bounds is None
        and problem.data.size > MOST_ROWS_FOR_GIBBS
    )


def why_too_narrow(problem: Problem, search: Search) -> str | None:
    """The reason, if its intervals would be."""
    family, rows = next(as_conjugate(problem.family).split(problem.data))
    if family.second_moments == "full" and np.isnan(rows.matrix).mean(0).max() > _MOST_MISSING:
        return "many values are missing"
    if not all(_is_in_reach(problem, x) for x in _overlapping(search.on_all_rows)):
        return "clusters with many parameters overlap"
    return None


def _overlapping(found: SoftClusters) -> list[Island]:
    return [island for island in found.islands if len(island.clusters) > 1]


def _is_in_reach(problem: Problem, island: Island) -> bool:
    """Whether linear response can afford it."""
    return len(island.clusters) * problem.family.atom_size <= MOST_PARAMETERS


def run_coordinate_ascent(
    key: Array, problem: Problem, settings: Settings, search: Search
) -> Result:
    rng, found = np.random.default_rng([seed_from(key), 4]), search.on_all_rows
    seeds = rng.spawn(settings.num_chains)
    chains = [chain_given(own, problem, search.priors, found.stats, found.base) for own in seeds]
    rest = settings._replace(num_warmup=_WARMUP, thinning=_THINNING, progress_bar=False)
    traces = sample_chains(chains, rest)
    stats = _statistics(rng, problem, found)
    traces = [_with_statistics(rng, trace, stats) for trace in traces]
    return Result(draws_from(rng, problem, traces, settings), {}, losses=-np.array(found.bounds))


def _statistics(rng: Generator, problem: Problem, found: SoftClusters) -> Floats:
    """(draw, cluster, ...)."""
    family = as_conjugate(problem.family)
    formulas = family.formulas_on(found.base)
    stats = np.broadcast_to(found.stats, (_DRAWS_OF_LABELS, *found.stats.shape))
    for clusters, rows in filter(partial(_is_in_reach, problem), _overlapping(found)):
        stats = stats if stats.flags.writeable else stats.copy()
        features = family.native_rows(problem.data.take(rows))
        stats[:, clusters] = draw_statistics(
            rng, family, formulas, found.stats[clusters], features, len(stats)
        )
    return stats


def _with_statistics(rng: Generator, trace: Trace, stats: Floats) -> Trace:
    chosen = np.resize(rng.permutation(len(stats)), len(trace.counts))
    own = stats[np.repeat(chosen, trace.counts), trace.slots]
    return trace._replace(stats=own, tables=np.maximum(own[:, SIZE, 0].round(), 1))
