"""The course of a fit: it takes a strategy and a length, runs, and checks the result."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from jax import Array
from numpy.random import Generator

from numpyro_crm._runtime.checks import whole_number
from numpyro_crm._runtime.interrupts import interruptible
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.gibbs.hyperpriors import tabulate_hyperpriors
from numpyro_crm.mixture.gibbs.length import USUAL_SWEEPS, default_length
from numpyro_crm.mixture.gibbs.run import run_gibbs
from numpyro_crm.mixture.gibbs.search import Search
from numpyro_crm.mixture.held_atoms import atoms_by_data
from numpyro_crm.mixture.nuts import run_nuts
from numpyro_crm.mixture.preparation import Prepared
from numpyro_crm.mixture.results.health import warn_if_untrustworthy
from numpyro_crm.mixture.results.mixing import Mixing
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.runs import Growth, Result, Settings
from numpyro_crm.mixture.strategy import (
    COORDINATE_ASCENT,
    GRADIENTS,
    NUTS,
    Strategy,
    choose_strategy,
)
from numpyro_crm.mixture.svi.coordinate_ascent import run_coordinate_ascent
from numpyro_crm.mixture.svi.run import run_svi
from numpyro_crm.numerics.uniforms import seed_from

# The usual warm-up steps, draws and chains of each method.
_LENGTHS = {
    "gibbs": (USUAL_SWEEPS // 3, 2 * USUAL_SWEEPS // 3, 4),
    "nuts": (500, 1000, 4),
    "svi": (0, 500, 1),
}
_RUNS: dict[str, Callable[..., Result]] = {
    NUTS: run_nuts,
    GRADIENTS: run_svi,
    COORDINATE_ASCENT: run_coordinate_ascent,
}


def run_method(
    key: Array,
    choices: list[Prepared],
    method: str,
    length: tuple[int | None, int | None],
    num_chains: int | None,
    thinning: int,
    batch_size: int,
    progress_bar: bool,
) -> Record:
    """With the arguments of `NGGPMixture.fit`."""
    (num_warmup, num_samples), seed = length, seed_from(key)
    rng = np.random.default_rng([seed, 6])
    with interruptible():
        prepared, search = _best_choice(rng, choices)
    problem, strategy = prepared.problem, choose_strategy(prepared.problem, method)
    method, kind = strategy.method, problem.prior.kind
    if method != "gibbs":
        prepared.components.check_gradients()
    choose_atoms = partial(atoms_by_data, rng, problem, search)
    kind = kind.bounded(choose_atoms) if strategy.holds_atoms else kind.for_gibbs()
    prepared = prepared._replace(problem=problem.with_kind(kind))
    warmup, samples, chains = _LENGTHS[method]
    settings = Settings(
        whole_number("num_warmup", warmup if num_warmup is None else num_warmup, 0),
        whole_number("num_samples", samples if num_samples is None else num_samples),
        whole_number("num_chains", chains if num_chains is None else num_chains),
        whole_number("thinning", thinning),
        whole_number("batch_size", batch_size),
        progress_bar,
    )
    sizes = kind.held if strategy.holds_atoms else kind.room(32), _size_of_a_draw(prepared, method)
    most = settings.lighter(*sizes) if num_samples is None else settings
    most.check_memory(*sizes)
    if method == "gibbs" and num_warmup is None and num_samples is None:
        settings = _growing(prepared, strategy, seed, settings, most.num_samples)
    else:
        settings = most
    with interruptible():
        result = _RUNS.get(strategy.algorithm, run_gibbs)(key, prepared.problem, settings, search)
        record = Record(prepared, strategy, result, seed, progress_bar)
        warn_if_untrustworthy(record, search, is_our_length=settings.growth is not None)
    return record


def _best_choice(rng: Generator, choices: list[Prepared]) -> tuple[Prepared, Search | None]:
    """The first components, unless the best clustering under others clearly outweighs theirs."""
    if not isinstance(choices[0].problem.family, ConjugateFamily):
        return choices[0], None
    priors = tabulate_hyperpriors(choices[0].problem.prior)
    searches: dict[int, Search] = {}
    # The best clustering under the cheapest components is a candidate under the others.
    for index in np.argsort([x.problem.family.atom_size for x in choices]):
        known = [x.best.position.labels for x in searches.values()]
        searches[index] = Search(rng, choices[index].problem, priors, *known)
    best, *others = ((x, searches[index]) for index, x in enumerate(choices))
    for other in others:
        best = other if other[1].best.score.outweighs(best[1].best.score) else best
    return best


def _size_of_a_draw(prepared: Prepared, method: str) -> int:
    """For one atom. Gibbs sampling also keeps the statistics of those that are occupied."""
    family, groups = prepared.problem.family, prepared.problem.prior.groups
    if method != "gibbs" or not isinstance(family, ConjugateFamily):
        return groups + family.atom_size
    return groups + max(family.atom_size, math.prod(family.formulas().shapes[0]) // 4)


def _growing(
    prepared: Prepared, strategy: Strategy, seed: int, settings: Settings, most: int
) -> Settings:
    first, budget = (settings.thinning * x for x in default_length(prepared.problem))
    thinning = max(settings.thinning, math.ceil(2 * first / 3 / most))
    is_cheap = budget >= 2 * USUAL_SWEEPS * settings.thinning

    def is_enough(result: Result) -> bool:
        return Mixing(Record(prepared, strategy, result, seed)).is_enough(is_cheap)

    growth = Growth(budget, most, is_enough)
    samples = 2 * first // 3 // thinning
    return settings._replace(
        num_warmup=first - samples * thinning, num_samples=samples, thinning=thinning, growth=growth
    )
