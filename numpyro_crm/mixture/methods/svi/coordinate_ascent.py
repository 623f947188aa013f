"""Variational inference for many rows of a conjugate family, with nothing for JAX to compile.

The labels have independent factors, and all else has its exact law given their expected statistics.
A natural-gradient step of length 1 (Hoffman et al., 2013) is then one pass over the rows.
"""

import numpy as np
from jax import Array

from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE
from numpyro_crm.mixture.gibbs.chain import chain_given
from numpyro_crm.mixture.methods.gibbs import draws_from, sample_chains
from numpyro_crm.mixture.methods.length import PILOT_ROWS
from numpyro_crm.mixture.methods.pilot import pilot_run, usual_state
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.runs import Result, Settings
from numpyro_crm.mixture.search.search import Search
from numpyro_crm.mixture.search.small_groups import with_small_groups
from numpyro_crm.mixture.search.soft_labels import ascend, doubt, merge_pieces
from numpyro_crm.mixture.weights.kinds import WithRemainder
from numpyro_crm.numerics.uniforms import seed_from

_MOST_PASSES = 100
# In nats. One standard deviation of one parameter is worth half of one.
_LEAST_GAIN = 0.5
_WARMUP, _THINNING = 200, 5
# That of two like groups, 4.5 standard deviations apart.
_MOST_DOUBT = 0.02


def suits_coordinate_ascent(problem: Problem) -> bool:
    """It would draw censored values, and creep where there are many."""
    return (
        problem.can_be_infinite
        and not isinstance(problem.prior.kind, WithRemainder)
        and not problem.prior.groups
        and problem.data.bounds is None
        and problem.data.size > PILOT_ROWS
    )


def clusters_overlap(problem: Problem, search: Search) -> bool:
    """Whether the labels are in such doubt that independent factors give too narrow intervals."""
    family, some = as_conjugate(problem.family), problem.subsample(PILOT_ROWS)
    formulas = family.formulas_on(search.best.position.base.copy())
    # The pieces of one group would count as overlap, and so would a wide cluster of small groups.
    stats = merge_pieces(search.rng, some, formulas, search.best.stats)
    if finer := with_small_groups(search.rng, some, search.priors, stats, formulas.base):
        stats, formulas.base[:] = finer.stats, finer.base
    return doubt(formulas, stats, family.native_rows(search.rows)) > _MOST_DOUBT


def run_coordinate_ascent(
    key: Array, problem: Problem, settings: Settings, search: Search
) -> Result:
    rng = np.random.default_rng([seed_from(key), 4])
    family, priors = as_conjugate(problem.family), search.priors
    formulas, features, bounds = family.formulas(), family.native_rows(problem.data), [-np.inf]
    with settings.bar("svi", None) as bar:
        (trace,) = pilot_run(rng, problem, search, 1)
        stats, formulas.base[:] = usual_state(rng, problem, trace)
        if finer := with_small_groups(rng, problem, priors, stats, formulas.base):
            stats, formulas.base[:] = finer.stats, finer.base
        for _ in range(_MOST_PASSES):
            stats, bound = ascend(rng, problem, formulas, stats, features)
            stats, bounds = stats[stats[:, SIZE, 0] > 0.5], [*bounds, bound]
            bar.update()
            if bounds[-1] < bounds[-2] + _LEAST_GAIN:
                break
    seeds = rng.spawn(settings.num_chains)
    chains = [chain_given(own, problem, priors, stats, formulas.base) for own in seeds]
    rest = settings._replace(num_warmup=_WARMUP, thinning=_THINNING, progress_bar=False)
    draws = draws_from(rng, problem, sample_chains(chains, rest), settings)
    return Result(draws, {}, losses=-np.array(bounds[1:]))
