"""Chooses a method and the length of its run, runs it, and checks the result."""

import math

import numpy as np
from jax import Array

from numpyro_crm._runtime.checks import whole_number
from numpyro_crm._runtime.interrupts import interruptible
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.gibbs.length import USUAL_SWEEPS, default_length, is_too_large_for_gibbs
from numpyro_crm.mixture.gibbs.run import run_gibbs
from numpyro_crm.mixture.held_atoms import atoms_by_data
from numpyro_crm.mixture.nuts import run_nuts
from numpyro_crm.mixture.preparation import Prepared
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.results.health import warn_if_untrustworthy
from numpyro_crm.mixture.results.mixing import Mixing
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.runs import Growth, Result, Settings
from numpyro_crm.mixture.svi.coordinate_ascent import suits_coordinate_ascent
from numpyro_crm.mixture.svi.run import run_svi
from numpyro_crm.numerics.uniforms import seed_from

# For each method: its function, and its usual warm-up steps, draws and chains.
METHODS = {
    "gibbs": (run_gibbs, USUAL_SWEEPS // 3, 2 * USUAL_SWEEPS // 3, 4),
    "nuts": (run_nuts, 500, 1000, 4),
    "svi": (run_svi, 0, 500, 1),
}
_MOST_ROWS_FOR_AUTOMATIC_NUTS = 5000


def run_method(
    key: Array,
    prepared: Prepared,
    method: str,
    length: tuple[int | None, int | None],
    num_chains: int | None,
    thinning: int,
    batch_size: int,
    progress_bar: bool,
) -> Record:
    """With the arguments of `NGGPMixture.fit`."""
    (num_warmup, num_samples), seed = length, seed_from(key)
    method = _choose_method(prepared.problem) if method == "auto" else method
    if method != "gibbs":
        prepared.components.check_gradients()
    if method == "nuts" or (method == "svi" and not suits_coordinate_ascent(prepared.problem)):
        atoms = atoms_by_data(np.random.default_rng([seed, 6]), prepared.problem)
        prepared = prepared._replace(problem=prepared.problem.holding(atoms))
    run, warmup, samples, chains = METHODS[method]
    settings = Settings(
        whole_number("num_warmup", warmup if num_warmup is None else num_warmup, 0),
        whole_number("num_samples", samples if num_samples is None else num_samples),
        whole_number("num_chains", chains if num_chains is None else num_chains),
        whole_number("thinning", thinning),
        whole_number("batch_size", batch_size),
        progress_bar,
    )
    sizes = (
        prepared.problem.prior.n or prepared.problem.prior.atoms or 32,
        _size_of_a_draw(prepared, method),
    )
    most = settings.lighter(*sizes) if num_samples is None else settings
    most.check_memory(*sizes)
    if method == "gibbs" and num_warmup is None and num_samples is None:
        settings = _growing(prepared, seed, settings, most.num_samples)
    else:
        settings = most
    with interruptible():
        result = run(key, prepared.problem, settings)
        record = Record(prepared, method, result, seed, progress_bar)
        warn_if_untrustworthy(record, is_our_length=settings.growth is not None)
    return record


def _size_of_a_draw(prepared: Prepared, method: str) -> int:
    """For one atom. Gibbs sampling also keeps the statistics of those that are occupied."""
    family = prepared.problem.family
    if method != "gibbs" or not isinstance(family, ConjugateFamily):
        return family.atom_size
    return max(family.atom_size, math.prod(family.formulas().shapes[0]) // 4)


def _growing(prepared: Prepared, seed: int, settings: Settings, most: int) -> Settings:
    first, budget = (settings.thinning * x for x in default_length(prepared.problem))
    thinning = max(settings.thinning, math.ceil(2 * first / 3 / most))
    is_cheap = budget >= 2 * USUAL_SWEEPS * settings.thinning

    def is_enough(result: Result) -> bool:
        return Mixing(Record(prepared, "gibbs", result, seed)).is_enough(is_cheap)

    growth = Growth(budget, most, is_enough)
    samples = 2 * first // 3 // thinning
    return settings._replace(
        num_warmup=first - samples * thinning, num_samples=samples, thinning=thinning, growth=growth
    )


def _choose_method(problem: Problem) -> str:
    if problem.can_be_infinite and is_too_large_for_gibbs(problem):
        return "svi"
    if problem.can_be_infinite or (problem.is_conjugate and problem.prior.n):
        return "gibbs"
    return "svi" if problem.sharded or problem.data.size > _MOST_ROWS_FOR_AUTOMATIC_NUTS else "nuts"
