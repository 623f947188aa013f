"""A chain whose rows stay on their devices. Its label step is in JAX; the others are shared.

No program here has a collective. Each device leaves the moments of its own rows, and the processes
add those up in float64.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from numpy.random import Generator

from numpyro_crm._runtime.native import entry
from numpyro_crm._runtime.staging import staged
from numpyro_crm.mixture.data.placement import Sharded
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.batches import draw_atoms
from numpyro_crm.mixture.families.family import Atoms
from numpyro_crm.mixture.families.formulas import SIZE, LinkedFormulas
from numpyro_crm.mixture.families.moments import Moments, moments_by_label
from numpyro_crm.mixture.gibbs.chain import Chain, HeldRows, Position
from numpyro_crm.mixture.gibbs.clusters import LAUNCH_I, LAUNCH_J, MERGED, Clusters
from numpyro_crm.mixture.gibbs.device_rows import draw_categories, map_rows
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors
from numpyro_crm.mixture.gibbs.instantiate import draw_measures
from numpyro_crm.mixture.gibbs.moves.split_merge import log_split_odds
from numpyro_crm.mixture.gibbs.plan import GIVEN_LABELS, Plan, Schedule, Trace, join
from numpyro_crm.mixture.gibbs.protocol import PartitionPrior
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.numerics.uniforms import as_key, open_uniform

# Each round of an allocation takes this many times as many rows as the one before.
_GROWTH = 3.0


@entry
def _log_split_odds(
    formulas: LinkedFormulas,
    prior: PartitionPrior,
    clusters: Clusters,
    first: int,
    second: int,
    count: int,
) -> float:
    return log_split_odds(formulas, prior, clusters, first, second, count)


class _Found(NamedTuple):
    """What a pass leaves, with a first axis for the devices."""

    moments: Moments
    device: Array
    log_prob: Array


class ShardedChain(Chain):
    """Every process runs the same chain, from the same random numbers and the same statistics."""

    def __init__(
        self,
        rng: Generator,
        problem: Problem,
        priors: Hyperpriors,
        position: Position,
        stats: np.ndarray,
    ) -> None:
        """It starts from one label step given clusters with these statistics."""
        super().__init__(problem, priors, HeldRows.none(problem), problem.prior.kind.held)
        self.start(rng, position.relabelled(np.zeros(0, int)))
        self.adopt(stats)
        self.fit_hyperparameters()
        self.latest = super().step(Schedule.of(1))

    def step(self, schedule: Schedule, plan: Plan | None = None) -> Trace:
        if plan == GIVEN_LABELS:
            return super().step(schedule)
        traces = [super().step(Schedule.of(0))]
        for adaptation, keep in zip(*schedule, strict=True):
            self._relabel()
            is_accepted = self._split_merge()
            self.latest = super().step(Schedule.of(1, adaptation=adaptation))
            self.latest.reports["split_merge"] = is_accepted
            traces += [self.latest] * int(keep)
        return join(traces)

    def _key(self) -> np.ndarray:
        return self.rng.integers(2**32, size=2, dtype=np.uint32)

    def _collect(self, found: _Found) -> tuple[np.ndarray, np.ndarray, float]:
        """Over all devices: the statistics, each one's cluster sizes, and the log probability."""
        moments, device, log_prob = jax.tree.map(self.problem.placement.local, found)
        by_device = zip(*(x.astype(float) for x in moments), strict=True)
        stats = np.sum([self.family.statistics(Moments(*each)) for each in by_device], 0)
        sizes = np.zeros(found.moments.size.shape)
        sizes[device] = moments.size
        total = self.problem.total(np.r_[stats.ravel(), sizes.ravel(), log_prob.sum(dtype=float)])
        summed, sizes = total[: stats.size], total[stats.size : -1].reshape(sizes.shape)
        return summed.reshape(stats.shape), sizes.astype(int), total[-1]

    def _pick(self, k: int) -> tuple[int, int]:
        """A random row of the cluster: its device, and its rank among the cluster's rows there."""
        sizes = self.sizes_by_device[:, k]
        device = int(self.rng.choice(len(sizes), p=sizes / sizes.sum()))
        return device, int(self.rng.integers(sizes[device]))

    def _relabel(self) -> None:
        """All labels at once, given all n atoms and their weights."""
        drawn = draw_measures(self.rng, self.problem, self.latest, len(self.clusters.slots))
        atoms = {name: drawn[name][0] for name in self.family.atom_shapes}
        log_weights = drawn["log_weights"][0] - drawn["log_weights"].max()
        self.labels, found = _blocked(self.problem, self._key(), log_weights, atoms)
        stats, self.sizes_by_device, _ = self._collect(found)
        if self.sizes_by_device.sum() != self.problem.data.size:
            raise RuntimeError("Gibbs sampling gave NaN. The prior may be too tight for float32.")
        self.adopt(stats)

    def _split_merge(self) -> bool:
        """The move of `split_merge.py`. Rows are allocated in rounds, under two drawn atoms."""
        rng, clusters, n = self.rng, self.clusters, len(self.clusters.slots)
        sizes, count, stats = clusters.sizes[:n], int(clusters.usage.occupied), clusters.stats
        first, second = (
            int(rng.choice(clusters.slots[:count])),
            rng.choice(n, p=sizes / sizes.sum()),
        )
        splitting, log_uniform = first == second, math.log1p(-rng.random())
        log_odds = partial(_log_split_odds, self.state.formulas, self.prior, clusters)
        least = -math.inf if splitting else log_uniform + log_odds(first, int(second), count - 1)
        if (splitting and count == n) or not least < 0:
            return False
        size = sizes[first] + sizes[second] * (not splitting)
        rounds = 1 + int(math.log(size) / math.log(_GROWTH))
        picks = np.array([(k, *self._pick(k)) for k in (first, second)])
        if np.array_equal(*picks):
            return False
        turns, sides = _order(self.problem, self._key(), self.labels, picks, np.array(rounds))
        stats[LAUNCH_I:MERGED], log_proposal = 0.0, 0.0
        for turn in np.arange(rounds + 1):
            atoms = self.family.unpack(
                draw_atoms(rng, self.formulas, stats, np.array([LAUNCH_I, LAUNCH_J]))
            )
            log_weights = np.log(np.maximum(stats[LAUNCH_I:MERGED, SIZE, 0], 1))
            arguments = self._key(), log_weights, atoms, turn, np.array(splitting)
            sides, found = _allocate(self.problem, turns, sides, *arguments)
            allocated, _, log_prob = self._collect(found)
            stats[LAUNCH_I:MERGED] += allocated
            log_proposal += log_prob
            if not log_proposal > least:
                return False
        if splitting and not log_uniform < log_odds(LAUNCH_I, LAUNCH_J, count) - log_proposal:
            return False
        # The next label step draws every label afresh, so only the statistics need to change.
        if splitting:
            stats[[first, clusters.slots[count]]] = stats[LAUNCH_I:MERGED]
        else:
            stats[first], stats[second] = stats[LAUNCH_I] + stats[LAUNCH_J], 0.0
        self.adopt(stats[:n])
        return True


class _Devices:
    """Runs a function on each device's rows."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.placement, Sharded)
        self.mesh, self.rows = problem.placement.sharding.mesh, problem.placement.sharding.spec

    def run(self, function: Any, rows: Any, shared: Any) -> Any:
        specs: dict[str, Any] = {"in_specs": (self.rows, PartitionSpec()), "out_specs": self.rows}
        return jax.shard_map(function, mesh=self.mesh, **specs, check_vma=False)(rows, shared)

    @property
    def index(self) -> Array:
        return jax.lax.axis_index(self.rows[0])

    def uniform(self, words: Array, shape: tuple[int, ...]) -> Array:
        return open_uniform(as_key(words), shape, self.index)

    def found(self, family: Any, data: Rows, labels: Array, count: int, log_prob: Any) -> _Found:
        moments = moments_by_label(family.features(data), labels, count, family.second_moments)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], _Found(moments, self.index, log_prob))


@staged
def _blocked(problem: Problem, key: Any, log_weights: Any, atoms: Atoms) -> tuple[Array, _Found]:
    devices = _Devices(problem)

    def on_device(data: Rows, shared: Any) -> tuple[Array, _Found]:
        family, key, log_weights, atoms = shared

        def draw(rows: tuple[Rows, Array]) -> Array:
            return draw_categories(
                log_weights[:, None] + family.log_likelihood(atoms, rows[0]), rows[1]
            )

        labels = map_rows(draw, (data, devices.uniform(key, (data.size,))))
        return labels, devices.found(family, data, labels, len(log_weights), 0.0)

    return devices.run(on_device, problem.data, (problem.family, key, log_weights, atoms))


@staged
def _order(
    problem: Problem, key: Any, labels: Array, picks: Any, rounds: Any
) -> tuple[Array, Array]:
    """Each row's round, which is 0 for the two picks and −1 outside the pair, and its side."""
    devices = _Devices(problem)

    def on_device(labels: Array, shared: Any) -> tuple[Array, Array]:
        key, picks, rounds = shared
        cluster, device, rank = picks.T[..., None]
        inside, uniform = labels == cluster, devices.uniform(key, labels.shape)
        first, second = inside & (device == devices.index) & (jnp.cumsum(inside, 1) == rank + 1)
        turn = jnp.maximum(rounds + jnp.ceil(jnp.log(uniform) / math.log(_GROWTH)), 1)
        turn = jnp.where(first | second, 0, jnp.where(inside.any(0), turn, -1))
        return turn.astype(int), second | (inside[1] & ~inside[0])

    return devices.run(on_device, labels, (key, picks, rounds))


@staged
def _allocate(problem: Problem, turns: Array, sides: Array, *shared: Any) -> tuple[Array, _Found]:
    """One round: the new sides, and the moments and log probability of its rows."""
    devices = _Devices(problem)

    def on_device(rows: Any, shared: Any) -> tuple[Array, _Found]:
        (data, turns, sides), (family, key, log_weights, atoms, turn, splitting) = rows, shared
        first, second = log_weights[:, None] + family.log_likelihood(atoms, data)
        log_odds, free = jnp.clip(second - first, -30, 30), (turns == turn) & (turn > 0)
        drawn = devices.uniform(key, log_odds.shape) < jax.nn.sigmoid(log_odds)
        sides = jnp.where(free & splitting, drawn, sides)
        log_prob = jnp.where(
            free, jax.nn.log_sigmoid(jnp.where(sides, log_odds, -log_odds)), 0
        ).sum()
        return sides, devices.found(family, data, jnp.where(turns == turn, sides, -1), 2, log_prob)

    return devices.run(on_device, (problem.data, turns, sides), (problem.family, *shared))
