"""The course of a fit: it takes a strategy and a length, runs, and checks the result."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.random import Generator

from numpyro_crm._runtime.checks import whole_number
from numpyro_crm._runtime.interrupts import interruptible
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.gibbs.hyperpriors import tabulate_hyperpriors
from numpyro_crm.mixture.health import warn_if_untrustworthy
from numpyro_crm.mixture.methods.gibbs import GibbsRun, sample_chains, start_chains
from numpyro_crm.mixture.methods.held_atoms import atoms_by_data
from numpyro_crm.mixture.methods.length import USUAL_SWEEPS, affordable, default_length, is_cheap
from numpyro_crm.mixture.methods.strategy import (
    after_overlap,
    algorithm_for,
    can_fit,
    choose_strategy,
)
from numpyro_crm.mixture.preparation import Prepared
from numpyro_crm.mixture.problem import mixing_order
from numpyro_crm.mixture.results.mixing import is_enough
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.results.scan import RESPONSIBILITIES
from numpyro_crm.mixture.runs import LINEAR_RESPONSE, Result, Settings, Strategy
from numpyro_crm.mixture.search.search import Search
from numpyro_crm.mixture.weights.kinds import Infinite
from numpyro_crm.numerics.uniforms import seed_from

# The usual warm-up steps, draws and chains of each method.
_LENGTHS = {
    "gibbs": (USUAL_SWEEPS // 3, 2 * USUAL_SWEEPS // 3, 4),
    "nuts": (500, 1000, 4),
    "svi": (0, 500, 1),
}
_DRAWS_TO_JUDGE = 250
# The probability that two draws of a row's label differ, for like groups 4.5 deviations apart.
_MOST_DOUBT, _ROWS = 0.02, 1024


class Request(NamedTuple):
    """The arguments of `NGGPMixture.fit` that say how to run."""

    method: str
    num_warmup: int | None
    num_samples: int | None
    num_chains: int | None
    thinning: int
    batch_size: int
    progress_bar: bool

    def is_our_length(self, method: str) -> bool:
        return method == "gibbs" and self.num_warmup is None and self.num_samples is None

    def settings(self, method: str) -> Settings:
        given = self.num_warmup, self.num_samples, self.num_chains
        warmup, samples, chains = (
            usual if own is None else own
            for own, usual in zip(given, _LENGTHS[method], strict=True)
        )
        return Settings(
            whole_number("num_warmup", warmup, 0),
            whole_number("num_samples", samples),
            whole_number("num_chains", chains),
            whole_number("thinning", self.thinning),
            whole_number("batch_size", self.batch_size),
            self.progress_bar,
        )


@interruptible()
def run_method(key: Array, choices: list[Prepared], request: Request) -> Record:
    rng = np.random.default_rng([seed_from(key), 6])
    choices = [x for x in choices if can_fit(x.problem, request.method)] or choices
    prepared, search = _best_choice(rng, choices)
    run = partial(_run, key, rng, prepared, search, request)
    record = run(strategy := choose_strategy(prepared.problem, request.method, search))
    if request.method == "auto" and _is_too_narrow(record):
        record = run(after_overlap(prepared.problem, strategy))
    warn_if_untrustworthy(record, search, request.is_our_length(record.method))
    return record


def _run(
    key: Array,
    rng: Generator,
    prepared: Prepared,
    search: Search | None,
    request: Request,
    strategy: Strategy,
) -> Record:
    problem = prepared.problem
    algorithm = algorithm_for(problem, strategy.method)
    settings = request.settings(strategy.method)
    if strategy.method != "gibbs":
        prepared.components.check_gradients()

    if algorithm.holds_atoms:
        kind = problem.prior.kind.bounded(partial(atoms_by_data, rng, problem, search))
        problem, atoms = problem.with_kind(kind), kind.held
    else:
        problem = problem.with_kind(problem.prior.kind.for_gibbs())
        atoms = problem.prior.kind.room(32)
    prepared = prepared._replace(problem=problem)
    sizes = atoms, _size_of_a_draw(prepared, strategy.method)
    kept = settings.lighter(*sizes) if request.num_samples is None else settings
    kept.check_memory(*sizes)

    if request.is_our_length(strategy.method) and search:
        result = _until_enough(key, prepared, strategy, settings, search, kept.num_samples)
    else:
        result = algorithm.run(key, problem, kept, search)
    return Record(prepared, strategy, result, seed_from(key), request.progress_bar)


def _is_too_narrow(record: Record) -> bool:
    """Gradient steps leave out the doubt about the labels. Every process gets the same answer."""
    if record.method != "svi" or record.strategy.algorithm == LINEAR_RESPONSE:
        return False
    rows = record.rows.take(mixing_order(record.rows.size)[:_ROWS])
    chances = record.posterior.subset(1).stack(RESPONSIBILITIES, rows)
    doubt = 1 - (chances**2).sum(-1).mean()
    return bool(record.problem.placement.agree(doubt) > _MOST_DOUBT)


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


def _until_enough(
    key: Array,
    prepared: Prepared,
    strategy: Strategy,
    settings: Settings,
    search: Search,
    most_samples: int,
) -> Result:
    """A Gibbs run that doubles until its chains agree, or its budget is spent."""
    problem = prepared.problem
    first, most = (settings.thinning * x for x in default_length(problem))
    thinning = max(settings.thinning, math.ceil(2 * first / 3 / most_samples))
    samples = 2 * first // 3 // thinning
    settings = settings._replace(
        num_warmup=first - samples * thinning, num_samples=samples, thinning=thinning
    )
    with settings.bar("gibbs, at most", most * settings.num_chains) as bar:
        run = GibbsRun(key, problem, settings, search, bar)
        while (left := affordable(problem, most, run.mean_clusters) - run.sweeps) > 0:
            so_far = Record(prepared, strategy, run.result(_DRAWS_TO_JUDGE), seed_from(key))
            if is_enough(so_far, is_cheap(problem)):
                break
            # A last step must be long enough to keep some draws.
            more = min(run.sweeps, max(left, run.sweeps // 4), most - run.sweeps)
            run.extend(more, most_samples)
        bar.total = bar.n
    return run.result()


def infinite_num_clusters(record: Record) -> np.ndarray:
    """(chain, draw): K under the infinite model, from a run that is longer if the fit was."""
    problem = record.problem.with_kind(Infinite())
    third = min(default_length(problem).budget, USUAL_SWEEPS) // 3
    thinning = max(record.posterior.size // (4 * USUAL_SWEEPS), 1)
    settings = Settings(third, 2 * third, 4, thinning, progress_bar=record.progress_bar)
    rng = np.random.default_rng([record.seed, 3])
    search = Search(rng, problem, tabulate_hyperpriors(problem.prior))
    traces = sample_chains(start_chains(rng, problem, search, 4), settings)
    return np.stack([trace.counts for trace in traces])
