"""Gibbs sampling, with room for more clusters made as it is needed."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm.mixture.gibbs import sweep as gibbs
from numpyro_crm.mixture.methods.run import CHUNK, Result, Settings, concatenate, kept_chunks
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.numerics.staging import staged
from numpyro_crm.numerics.uniforms import split

MAX_CLUSTERS = 4096
_MOST_STARTING_CLUSTERS = 16


def run_gibbs(key: Array, problem: Problem, settings: Settings) -> Result:
    gibbs.check_problem(problem)
    problem = problem.on_device()
    slots = problem.prior.n or _first_guess_at_room(problem)
    # Chains start in turn from one cluster and from many, so that R-hat can see poor mixing.
    clusters = np.resize([1, min(slots, _MOST_STARTING_CLUSTERS)], settings.num_chains)
    chains = _start(key, problem, clusters, np.asarray(settings.num_warmup))
    with settings.bar("gibbs", settings.steps) as bar:
        chains, draws = _sample(problem, slots, chains, settings, bar)
        while draws is None:
            slots = _more_room(problem, slots, settings)
            bar.reset()
            chains, draws = _sample(problem, slots, chains, settings, bar)
    _check_draws(draws, problem.data.size)
    draws = jax.tree.map(lambda x: x.swapaxes(0, 1), draws)
    sizes = draws.pop("cluster_sizes")
    return Result(draws, {}, sizes)


def _more_room(problem: Problem, slots: int, settings: Settings) -> int:
    if 2 * slots > MAX_CLUSTERS:
        raise RuntimeError(
            f"The chain needs room for over {MAX_CLUSTERS} clusters. Use a finite n, or a prior "
            "that expects fewer."
        )
    settings.check_memory(2 * slots, problem.atom_size())
    return 2 * slots


def _check_draws(draws: dict[str, np.ndarray], m: int) -> None:
    # A label that was drawn from NaN is in no cluster.
    unlabelled = (draws["cluster_sizes"].sum(-1) != m).any()
    if unlabelled or any(np.isnan(x).any() for x in draws.values()):
        raise RuntimeError(
            "Gibbs sampling gave NaN. The prior may be too tight for float32: enable x64."
        )


def _first_guess_at_room(problem: Problem) -> int:
    """Each guess that proves too small costs a compilation, and each one too large some speed."""
    prior, m = problem.prior, problem.data.size
    dirichlet = "sigma" in prior.fixed and prior.fixed["sigma"] == 0
    expected = prior.fixed.get("alpha", 2.0) * math.log1p(m) if dirichlet else 16
    return 32 if min(expected, m) <= 12 else 64


def _sample(
    problem: Problem, slots: int, chains: Any, settings: Settings, bar: Any
) -> tuple[Any, Any]:
    """The last state and the draws, or no draws if the clusters came near to filling their room.

    The whole run is then made again, since one that merely went on would be a run selected for
    having had few clusters so far. Warm-up asks for a wider margin, so that this is rare.
    """
    chunks = []
    advance = partial(_advance, problem, slots)
    for index, (state, outputs, kept) in enumerate(kept_chunks(advance, chains, settings, bar)):
        chunks.append(kept)
        margin = slots // 4 if index * CHUNK < settings.num_warmup else slots // 16
        most = (outputs["cluster_sizes"] > 0).sum(-1).max()
        if problem.prior.n is None and most > slots - margin:
            return state._replace(warmup_left=chains.warmup_left), None
    return state, concatenate(chunks)


@staged
def _start(key: Array, problem: Problem, clusters: Any, num_warmup: Any) -> gibbs.Chain:
    init = jax.vmap(lambda key, count: gibbs.init(key, problem, count, num_warmup))
    chains = init(split(key, len(clusters)), clusters)
    return chains._replace(labels=jnp.asarray(chains.labels, int))


@staged
def _advance(problem: Problem, slots: int, chains: gibbs.Chain) -> tuple[gibbs.Chain, Any]:
    sweep = partial(gibbs.sweep, problem, slots)
    # Later versions compile the loop over labels into one kernel, unless chains are vectorised.
    vectorise = jax.__version_info__ < (0, 11) and not gibbs.is_large(problem)
    step = jax.vmap(sweep) if vectorise else partial(jax.lax.map, sweep)
    chains, draws = jax.lax.scan(lambda chains, _: step(chains), chains, length=CHUNK)
    return chains, problem.replicate(draws)
