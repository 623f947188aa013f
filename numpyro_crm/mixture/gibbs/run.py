"""Gibbs sampling, with the chains side by side on the cores."""

import math
from collections.abc import Iterator

import numpy as np
from jax import Array
from numpy.random import Generator
from tqdm.auto import tqdm

from numpyro_crm.mixture.families.batches import no_statistics
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.gibbs.chain import Chain, join, log_joints, spaced
from numpyro_crm.mixture.gibbs.instantiate import cluster_sizes, draw_measures
from numpyro_crm.mixture.gibbs.length import affordable
from numpyro_crm.mixture.gibbs.search import Search
from numpyro_crm.mixture.gibbs.sharded import ShardedChain
from numpyro_crm.mixture.gibbs.soft_labels import draw_labels, merge_pieces
from numpyro_crm.mixture.gibbs.sweep import MOVES, Schedule, Trace
from numpyro_crm.mixture.gibbs.warmup import warm_up
from numpyro_crm.mixture.problem import Problem, mixing_order
from numpyro_crm.mixture.runs import Result, Settings, run_in_threads
from numpyro_crm.numerics.uniforms import seed_from

MAX_CLUSTERS = 4096
# Groups times clusters. Only those in use take memory, but the system must promise them all.
_MOST_CELLS, _LEAST_ROOM = 2**25, 256
_SPARE_ATOMS = 8
_DRAWS_TO_JUDGE = 250
# Numbers in the data times sweeps, between two returns to Python for the bar and for Ctrl-C.
_WORK_PER_CHUNK = 100_000


def run_gibbs(key: Array, problem: Problem, settings: Settings, search: Search) -> Result:
    chain_rng, measure_rng = np.random.default_rng(seed_from(key)).spawn(2)
    chains = start_chains(chain_rng, problem, search, settings.num_chains)
    traces = run_chains(chain_rng, chains, settings)
    return _result(measure_rng, chains[0], traces, settings)


def _result(rng: Generator, chain: Chain, traces: list[Trace], settings: Settings) -> Result:
    draws = draws_from(rng, chain.problem, traces, settings)
    sizes = [cluster_sizes(trace, draws["weights"].shape[-1]) for trace in traces]
    stats = {}
    if chain.groups is None:
        stats["lp"] = np.stack([log_joints(chain.family, trace) for trace in traces])
    for move in chain.moves:
        stats[f"acceptance_{MOVES[move]}"] = np.stack([x.diagnostics[:, move] for x in traces])
    return Result(draws, stats, np.stack(sizes))


def draws_from(
    rng: Generator, problem: Problem, traces: list[Trace], settings: Settings
) -> dict[str, np.ndarray]:
    slots = instantiated_atoms(problem, traces)
    settings.check_memory(slots, problem.family.atom_size + problem.prior.groups)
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


def run_chains(rng: Generator, chains: list[Chain], settings: Settings) -> list[Trace]:
    if settings.growth is None:
        return sample_chains(chains, settings)
    most, _, is_enough = settings.growth
    with settings.bar("gibbs, at most", most * len(chains)) as bar:
        traces, done = sample_chains(chains, settings, bar), settings.steps
        while done < (budget := affordable(chains[0].problem, most, _mean_clusters(traces))):
            some = [spaced(trace, _DRAWS_TO_JUDGE) for trace in traces]
            if is_enough(_result(rng, chains[0], some, settings)):
                break
            # A last step must be long enough to keep some draws.
            more = min(done, max(budget - done, done // 4), most - done)
            traces = _extended(chains, settings, traces, done, more, bar)
            done += more
        bar.total = bar.n
    return traces


def _mean_clusters(traces: list[Trace]) -> float:
    return float(np.mean([x.counts.mean() for x in traces]))


def _extended(
    chains: list[Chain],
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
    later = sample_chains(chains, Settings(0, more // thinning, len(chains), thinning), bar)
    count, share = int(span - more) // thinning, (span - more) / (2 * done / 3)
    return [join([spaced(old, count, share), new]) for old, new in zip(traces, later, strict=True)]


def sample_chains(chains: list[Chain], settings: Settings, bar: tqdm | None = None) -> list[Trace]:
    if bar is None:
        with settings.bar("gibbs", settings.steps * len(chains)) as bar:
            return sample_chains(chains, settings, bar)

    def adapt(rates: np.ndarray) -> None:
        _advance(chains, Schedule(rates, np.zeros(len(rates), bool)), bar)

    warm_up(chains, settings.num_warmup, adapt)
    steps = np.arange(settings.num_warmup, settings.steps)
    parts = _advance(chains, Schedule(np.zeros(len(steps)), settings.keeps(steps + 1)), bar)
    return list(map(join, parts))


def _advance(chains: list[Chain], schedule: Schedule, bar: tqdm) -> list[list[Trace]]:
    problem = chains[0].problem
    work = problem.data.x.size if problem.sharded else chains[0].features.size + 1
    length = math.ceil(_WORK_PER_CHUNK / work)

    def run(chain: Chain) -> Iterator[tuple[int, Trace]]:
        for first in range(0, len(schedule.keep), length):
            part = Schedule(*(x[first : first + length] for x in schedule))
            traces = chain.advance(part)
            if chain.is_full:
                raise RuntimeError(
                    f"The chain needs room for over {len(chain.clusters.slots)} clusters. Use a "
                    "finite n, or a prior that expects fewer."
                )
            yield len(part.keep), join(traces)

    # Processes that share rows must exchange their sums in one order.
    return run_in_threads(bar, run, chains, in_turn=problem.sharded)


def start_chains(rng: Generator, problem: Problem, search: Search, count: int) -> list[Chain]:
    """From the search's good candidates, to whose clusters the other rows are added."""
    family, m = as_conjugate(problem.family), problem.data.size
    most = max(min(MAX_CLUSTERS, _MOST_CELLS // (problem.prior.groups or 1)), _LEAST_ROOM)
    capacity, chains = problem.prior.kind.room(min(m, most)), list[Chain]()
    data = problem.local_data()
    features = family.native_rows(data.take(mixing_order(data.size)))
    for (_, position, stats), own in zip(
        search.starts(count, capacity), rng.spawn(count), strict=True
    ):
        formulas = family.formulas_on(position.base.copy())
        if m > search.rows.size and len(stats) < capacity:
            # This one takes the rows of any group that the subsample lacks.
            stats = np.concatenate([stats, no_statistics(formulas, 1)])
        if problem.sharded:
            stats = merge_pieces(own, problem, formulas, stats)
            chains.append(ShardedChain(own, problem, search.priors, position, stats))
            continue
        if m > search.rows.size:
            position = position._replace(
                labels=draw_labels(own, formulas, stats, features), filled=None
            )
        chains.append(chain := Chain(problem, search.priors, features, capacity))
        chain.resume(own, position)
        # This also compiles the sweep, in the caller's thread, where Ctrl-C reaches it.
        chain.fit_hyperparameters()
    return chains
