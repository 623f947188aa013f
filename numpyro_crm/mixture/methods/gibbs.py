"""Gibbs sampling, with the chains side by side on the cores."""

import math
from collections.abc import Iterator

import numpy as np
from jax import Array
from numpy.random import Generator
from tqdm.auto import tqdm

from numpyro_crm.mixture.families.batches import no_statistics
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.gibbs.chain import Chain, HeldRows, log_joints
from numpyro_crm.mixture.gibbs.instantiate import cluster_sizes, draw_measures
from numpyro_crm.mixture.gibbs.plan import Schedule, Trace, join, spaced
from numpyro_crm.mixture.gibbs.sharded import ShardedChain
from numpyro_crm.mixture.methods.warmup import warm_up
from numpyro_crm.mixture.problem import Problem, mixing_order
from numpyro_crm.mixture.runs import Result, Settings, run_in_threads
from numpyro_crm.mixture.search.all_rows import MOST_ROWS_FOR_GIBBS
from numpyro_crm.mixture.search.search import Search
from numpyro_crm.mixture.search.soft_labels import draw_labels, merge_pieces
from numpyro_crm.mixture.weights.eppf import SIGMA
from numpyro_crm.numerics.uniforms import seed_from

MAX_CLUSTERS = 4096
# Groups times clusters. Only those in use take memory, but the system must promise them all.
_MOST_CELLS, _LEAST_ROOM = 2**25, 256
_LEAST_SPARE, _MOST_SPARE, _LOST_VARIANCE = 8, 64, 0.02
# Numbers in the data times sweeps, between two returns to Python for the bar and for Ctrl-C.
_WORK_PER_CHUNK = 100_000


def obstacle_to_gibbs(problem: Problem) -> str | None:
    """Why it cannot fit this problem, if it cannot."""
    if not problem.is_conjugate:
        return "Gibbs sampling needs conjugate components"
    if problem.prior.groups and problem.prior.needs_jax:
        return "Gibbs sampling of groups needs gamma or exponential arrivals, or n=None"
    if not problem.sharded:
        return None
    if problem.prior.kind.has_remainder:
        return "Gibbs sampling of sharded rows needs a finite n"
    if problem.data.bounds:
        return "Gibbs sampling of sharded rows needs exact values"
    if not problem.family.has_moments:
        return "Gibbs sampling of sharded rows needs measurements alone, or counts alone"
    return None


def run_gibbs(key: Array, problem: Problem, settings: Settings, search: Search) -> Result:
    with settings.bar("gibbs", settings.steps * settings.num_chains) as bar:
        return GibbsRun(key, problem, settings, search, bar).result()


class GibbsRun:
    """Chains that have run for as long as the settings say, and can go on."""

    def __init__(
        self, key: Array, problem: Problem, settings: Settings, search: Search, bar: tqdm
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.bar = bar
        self.rng = np.random.default_rng(seed_from(key))
        self.chains = start_chains(self.rng, problem, search, settings.num_chains)
        self.traces = sample_chains(self.chains, settings, bar)
        self.sweeps = settings.steps
        """Of each chain, so far."""

    @property
    def mean_clusters(self) -> float:
        return float(np.mean([trace.counts.mean() for trace in self.traces]))

    def extend(self, more: int, most_samples: int) -> None:
        """The first third of all the sweeps is again warm-up, and the rest are evenly thinned."""
        span = 2 * (self.sweeps + more) / 3
        thinning = max(math.ceil(span / most_samples), self.settings.thinning)
        settings = Settings(0, more // thinning, len(self.chains), thinning)
        later = sample_chains(self.chains, settings, self.bar)
        count = int(span - more) // thinning
        share = (span - more) / (2 * self.sweeps / 3)
        pairs = zip(self.traces, later, strict=True)
        self.traces = [join([spaced(old, count, share), new]) for old, new in pairs]
        self.sweeps += more

    def result(self, draws: int | None = None) -> Result:
        """From all the kept states of each chain, or from so many."""
        traces = self.traces if draws is None else [spaced(x, draws) for x in self.traces]
        sites = draws_from(self.rng, self.problem, traces, self.settings)
        sizes = [cluster_sizes(trace, sites["weights"].shape[-1]) for trace in traces]
        stats = {
            f"acceptance_{move}": np.stack([trace.reports[move] for trace in traces])
            for move in self.chains[0].tested_moves
        }
        # With groups a sweep knows the density only while no label moves.
        if not self.problem.prior.groups:
            stats["lp"] = np.stack([log_joints(self.chains[0].family, x) for x in traces])
        return Result(sites, stats, np.stack(sizes))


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
    """n, or for the infinite model enough for the clusters and the largest empty atoms.

    The others count only by their mean, so a density lacks their variance. After j atoms that is
    about (j/K)^(1 − 2/σ) of what all the empty atoms add.
    """
    used = max(int(x.slots.max()) + 1 for x in traces)
    clusters = np.mean([x.counts.mean() for x in traces])
    sigma = np.mean([x.points[:, SIGMA].mean() for x in traces])
    wanted = clusters * _LOST_VARIANCE ** (sigma / (sigma - 2))
    return problem.prior.kind.room(int(np.clip(wanted, used + _LEAST_SPARE, used + _MOST_SPARE)))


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
            part = schedule.part(slice(first, first + length))
            trace = chain.step(part)
            if chain.is_full:
                raise RuntimeError(
                    f"The chain needs room for over {len(chain.clusters.slots)} clusters. Use a "
                    "finite n, or a prior that expects fewer."
                )
            yield len(part.keep), trace

    # Processes that share rows must exchange their sums in one order.
    return run_in_threads(bar, run, chains, in_turn=problem.sharded)


def start_chains(rng: Generator, problem: Problem, search: Search, count: int) -> list[Chain]:
    """From the search's good candidates, to whose clusters the other rows are added."""
    family = as_conjugate(problem.family)
    has_more_rows = problem.data.size > search.rows.size
    most = max(min(MAX_CLUSTERS, _MOST_CELLS // (problem.prior.groups or 1)), _LEAST_ROOM)
    capacity = problem.prior.kind.room(min(problem.data.size, most))
    rows = problem.local_data()
    held = HeldRows.of(problem, rows.take(mixing_order(rows.size)))
    starts = search.starts(count, capacity)
    if search.goes_on:
        best, finer = starts[0], search.on_all_rows
        # Among very many rows a chain would not get there by itself.
        is_needed = len(finer.stats) > best.clusters or problem.data.size > MOST_ROWS_FOR_GIBBS
        if is_needed and len(finer.stats) <= capacity:
            position = best.position._replace(base=finer.base)
            starts = [best._replace(stats=finer.stats, position=position)] * count
    chains: list[Chain] = []
    for start, own in zip(starts, rng.spawn(count), strict=True):
        position, stats = start.position, start.stats
        formulas = family.formulas_on(position.base.copy())
        if has_more_rows and len(stats) < capacity:
            # This one takes the rows of any group that the subsample lacks.
            stats = np.concatenate([stats, no_statistics(formulas, 1)])
        if problem.sharded:
            stats = merge_pieces(own, problem, formulas, stats)
            chains.append(ShardedChain(own, problem, search.priors, position, stats))
            continue
        if has_more_rows:
            position = position.relabelled(draw_labels(own, formulas, stats, held.features))
        chain = Chain(problem, search.priors, held, capacity)
        chain.start(own, position)
        # This also compiles the sweep, in the caller's thread, where Ctrl-C reaches it.
        chain.fit_hyperparameters()
        chains.append(chain)
    return chains
