"""Gibbs sampling, with the chains side by side on the cores."""

import math
from collections.abc import Iterator

import numpy as np
from jax import Array
from numpy.random import Generator
from tqdm.auto import tqdm

from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.gibbs.chain import (
    Chain,
    adaptation_rate,
    check_problem,
    join,
    mixing_order,
    spaced,
)
from numpyro_crm.mixture.gibbs.hyperparameters import initial_hyperparameters
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors, tabulate_hyperpriors
from numpyro_crm.mixture.gibbs.instantiate import cluster_sizes, draw_measures
from numpyro_crm.mixture.gibbs.sharded import ShardedChain
from numpyro_crm.mixture.gibbs.start import cluster, draw_labels, seed_labels
from numpyro_crm.mixture.gibbs.sweep import MOST_ROWS_ALL_COLLAPSED, Schedule, Trace
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.runs import Result, Settings, side_by_side
from numpyro_crm.numerics.uniforms import seed_from

MAX_CLUSTERS = 4096
_MOST_STARTING_CLUSTERS = 16
_MOST_ROWS_TO_START_AS_ONE = 5000
_SPARE_ATOMS = 8
_DRAWS_TO_JUDGE = 250
# Numbers in the data times sweeps, between two returns to Python for the bar and for Ctrl-C.
_WORK_PER_CHUNK = 100_000


def run_gibbs(key: Array, problem: Problem, settings: Settings) -> Result:
    chain_rng, measure_rng = np.random.default_rng(seed_from(key)).spawn(2)
    return _result(measure_rng, problem, run_chains(chain_rng, problem, settings), settings)


def _result(rng: Generator, problem: Problem, traces: list[Trace], settings: Settings) -> Result:
    draws = draws_from(rng, problem, traces, settings)
    slots = draws["weights"].shape[-1]
    return Result(draws, {}, np.stack([cluster_sizes(trace, slots) for trace in traces]))


def draws_from(
    rng: Generator, problem: Problem, traces: list[Trace], settings: Settings
) -> dict[str, np.ndarray]:
    slots = instantiated_atoms(problem, traces)
    settings.check_memory(slots, problem.family.atom_size)
    draws: dict[str, np.ndarray] = {}
    for chain, trace in enumerate(traces):
        for name, x in draw_measures(rng, problem, trace, slots).items():
            if np.isnan(x).any():
                raise RuntimeError(f"Gibbs sampling gave NaN for {name}. Is its prior too vague?")
            draws.setdefault(name, np.empty((len(traces), *x.shape)))[chain] = x
    return draws


def instantiated_atoms(problem: Problem, traces: list[Trace]) -> int:
    """n, or for the infinite model enough for the clusters and some of the largest empty atoms."""
    return problem.prior.kind.room(max(int(x.slots.max()) + 1 for x in traces) + _SPARE_ATOMS)


def run_chains(rng: Generator, problem: Problem, settings: Settings) -> list[Trace]:
    check_problem(problem)
    # Chains start in turn from few clusters and from many, so that R-hat can see poor mixing.
    few = 1 if problem.data.size <= _MOST_ROWS_TO_START_AS_ONE else _MOST_STARTING_CLUSTERS // 2
    seeds = [_MOST_STARTING_CLUSTERS if index % 2 else few for index in range(settings.num_chains)]
    chains = list(start_chains(rng, problem, tabulate_hyperpriors(problem.prior), seeds))
    if settings.growth is None:
        return sample_chains(chains, problem, settings)
    budget, _, is_enough = settings.growth
    with settings.bar("gibbs, at most", budget * len(chains)) as bar:
        traces, done = sample_chains(chains, problem, settings, bar), settings.steps
        while done < budget:
            some = [spaced(trace, _DRAWS_TO_JUDGE) for trace in traces]
            if is_enough(_result(rng, problem, some, settings)):
                break
            more = min(done, budget - done)
            traces = _extended(chains, problem, settings, traces, done, more, bar)
            done += more
        bar.total = bar.n
    return traces


def _extended(
    chains: list[Chain],
    problem: Problem,
    settings: Settings,
    traces: list[Trace],
    done: int,
    more: int,
    bar: tqdm,
) -> list[Trace]:
    """After `more` sweeps. The first third of all is again warm-up, and the rest evenly thinned."""
    assert settings.growth is not None
    span = 2 * (done + more) / 3
    thinning = max(math.ceil(span / settings.growth.most_samples), settings.thinning)
    later = sample_chains(
        chains, problem, Settings(0, more // thinning, len(chains), thinning), bar
    )
    count, share = int(span - more) // thinning, (span - more) / (2 * done / 3)
    return [join([spaced(old, count, share), new]) for old, new in zip(traces, later, strict=True)]


def sample_chains(
    chains: list[Chain], problem: Problem, settings: Settings, bar: tqdm | None = None
) -> list[Trace]:
    if bar is None:
        with settings.bar("gibbs", settings.steps * len(chains)) as bar:
            return sample_chains(chains, problem, settings, bar)
    length = math.ceil(
        _WORK_PER_CHUNK / (problem.data.x.size if problem.sharded else chains[0].features.size + 1)
    )

    def run(chain: Chain) -> Iterator[tuple[int, Trace]]:
        for first in range(0, settings.steps, length):
            steps = np.arange(first, min(first + length, settings.steps))
            adaptation = adaptation_rate(settings.num_warmup - steps, settings.num_warmup)
            traces = chain.advance(Schedule(adaptation, settings.keeps(steps + 1)))
            if chain.is_full:
                raise RuntimeError(
                    f"The chain needs room for over {MAX_CLUSTERS} clusters. Use a finite n, or a "
                    "prior that expects fewer."
                )
            yield len(steps), join(traces)

    # Processes that share rows must exchange their sums in one order.
    parts = side_by_side(bar, run, chains, in_turn=problem.sharded)
    return [join(part) for part in parts]


def start_chains(
    rng: Generator, problem: Problem, priors: Hyperpriors, seeds: list[int]
) -> Iterator[Chain]:
    """A chain for each number of clusters to start from."""
    m = problem.data.size
    capacity = problem.prior.kind.room(min(m, MAX_CLUSTERS))
    family = as_conjugate(problem.family)
    data = problem.local_data()
    data = data.take(mixing_order(data.size))
    features = family.native_rows(data)
    for most, own in zip(seeds, rng.spawn(len(seeds)), strict=True):
        clusters = min(capacity, m, most)
        state = initial_hyperparameters(own, priors, clusters, len(family.rules))
        if problem.sharded or m > MOST_ROWS_ALL_COLLAPSED:
            # Many rows would hold a tiling by seeds in place, so pieces of one group merge first.
            formulas = family.formulas()
            stats = cluster(own, problem, formulas, clusters)
            if problem.sharded:
                yield ShardedChain(own, problem, priors, state, stats)
                continue
            labels = draw_labels(own, formulas, stats, features)
        else:
            labels = seed_labels(own, family.positions(data), clusters)
        chain = Chain(problem, priors, features, capacity)
        chain.start(own, state, labels)
        # This also compiles the sweep, in the caller's thread, where Ctrl-C reaches it.
        chain.settle()
        yield chain
