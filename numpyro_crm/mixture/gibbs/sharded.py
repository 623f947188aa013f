"""A chain whose rows stay on their devices. Its label step is in JAX; the others are shared."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from numpy.random import Generator

from numpyro_crm.mixture.components.batches import draw_atoms
from numpyro_crm.mixture.components.conjugate import as_conjugate
from numpyro_crm.mixture.components.family import Atoms
from numpyro_crm.mixture.data.moments import Moments, moments_by_label
from numpyro_crm.mixture.data.observations import Observations
from numpyro_crm.mixture.data.rows import draw_categories, map_rows
from numpyro_crm.mixture.gibbs.chain import Chain, Schedule, join
from numpyro_crm.mixture.gibbs.clusters import FIRST, MERGED, SECOND, occupy
from numpyro_crm.mixture.gibbs.hyperparameters import Hyperparameters
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors
from numpyro_crm.mixture.gibbs.measure import draw_measures
from numpyro_crm.mixture.gibbs.split_merge import log_split_odds
from numpyro_crm.mixture.gibbs.sweep import Trace
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.numerics.native import entry
from numpyro_crm.numerics.staging import staged
from numpyro_crm.numerics.uniforms import open_uniform

# Each round of a deal takes this many times as many rows as the one before.
_GROWTH = 3.0
_log_split_odds = entry(log_split_odds)


class ShardedChain(Chain):
    """Every process runs the same chain, from the same random numbers and the same statistics."""

    def __init__(
        self,
        rng: Generator,
        problem: Problem,
        priors: Hyperpriors,
        state: Hyperparameters,
        stats: np.ndarray,
    ) -> None:
        """It starts from one label step given clusters with these statistics."""
        n, family = problem.prior.finite_n(), as_conjugate(problem.family)
        no_rows = family.native_rows(
            jax.tree.map(lambda x: np.empty((0, *x.shape[1:])), problem.data)
        )
        super().__init__(rng, problem, priors, state, no_rows, np.zeros(0, int), n)
        self._adopt(stats)
        self.settle()
        self.latest = join(super().advance(Schedule(np.zeros(1), np.ones(1, bool))))

    def advance(self, schedule: Schedule) -> list[Trace]:
        traces = super().advance(Schedule(np.zeros(0), np.zeros(0, bool)))
        for adaptation, keep in zip(*schedule, strict=True):
            self._relabel()
            self._split_merge()
            self.latest = join(super().advance(Schedule(np.full(1, adaptation), np.ones(1, bool))))
            traces += [self.latest] * int(keep)
        return traces

    def _key(self) -> np.ndarray:
        return self.rng.integers(2**32, size=2, dtype=np.uint32)

    def _statistics(self, moments: Moments) -> np.ndarray:
        return self.family.statistics(Moments(*(np.asarray(x, float) for x in moments)))

    def _adopt(self, stats: np.ndarray) -> None:
        self.clusters.stats[: len(stats)] = stats
        occupy(self.clusters, stats[:, 0, 0].round())

    def _relabel(self) -> None:
        """All labels at once, given all n atoms and their weights."""
        drawn = draw_measures(self.rng, self.problem, self.latest, len(self.clusters.slots))
        atoms = {name: drawn[name][0] for name in self.family.unpack(self.clusters.atoms[:1])}
        log_weights = drawn["log_weights"][0] - drawn["log_weights"].max()
        self.labels, moments = _blocked(self.problem, self._key(), log_weights, atoms)
        if np.sum(np.asarray(moments.size)) != self.problem.data.size:
            raise RuntimeError("Gibbs sampling gave NaN. The prior may be too tight for float32.")
        self._adopt(self._statistics(moments))

    def _split_merge(self) -> None:
        """The move of `split_merge.py`. Rows are dealt in rounds, each under two drawn atoms."""
        rng, clusters, n = self.rng, self.clusters, len(self.clusters.slots)
        sizes, count, stats = clusters.sizes[:n], int(clusters.used[0]), clusters.stats
        first, second = (
            int(rng.choice(clusters.slots[:count])),
            rng.choice(n, p=sizes / sizes.sum()),
        )
        splitting, log_uniform = first == second, math.log1p(-rng.random())
        log_odds = partial(_log_split_odds, self.formulas, self.bound.law, clusters)
        least = -math.inf if splitting else log_uniform + log_odds(first, int(second), count - 1)
        if (splitting and count == n) or not least < 0:
            return
        size = sizes[first] + sizes[second] * (not splitting)
        rounds = 1 + int(math.log(size) / math.log(_GROWTH))
        pair = np.array([first, second])
        turns, sides = _order(self.problem, self._key(), self.labels, pair, np.array(rounds))
        stats[FIRST:MERGED], log_deal = 0.0, 0.0
        for turn in np.arange(rounds + 1):
            atoms = self.family.unpack(
                draw_atoms(rng, self.formulas, stats, np.array([FIRST, SECOND]))
            )
            log_weights = np.log(np.maximum(stats[FIRST:MERGED, 0, 0], 1))
            arguments = self._key(), log_weights, atoms, turn, np.array(splitting)
            sides, log_chance, moments = _deal(self.problem, turns, sides, *arguments)
            stats[FIRST:MERGED] += self._statistics(moments)
            log_deal += float(log_chance)
            # The two picks may be one row.
            if not (log_deal > least and stats[FIRST:MERGED, 0, 0].all()):
                return
        if splitting and not log_uniform < log_odds(FIRST, SECOND, count) - log_deal:
            return
        # The next label step draws every label afresh, so only the statistics need to change.
        if splitting:
            stats[[first, clusters.slots[count]]] = stats[FIRST:MERGED]
        else:
            stats[first], stats[second] = stats[FIRST] + stats[SECOND], 0.0
        self._adopt(stats[:n])


class _Devices:
    """What a function of one device's rows needs of the other devices."""

    def __init__(self, problem: Problem) -> None:
        assert problem.sharding is not None
        self.mesh, self.rows = problem.sharding.mesh, problem.sharding.spec
        self.axis = self.rows[0]

    def run(self, function: Any, rows: Any, shared: Any) -> Any:
        """`function` returns what has a row for each row, and what all the devices agree on."""
        specs = self.rows, PartitionSpec()
        mapped = jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=specs, check_vma=False
        )
        return mapped(rows, shared)

    def total(self, values: Any) -> Any:
        return jax.lax.psum(values, self.axis)

    def uniform(self, words: Array, shape: tuple[int, ...]) -> Array:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return open_uniform(key, shape, jax.lax.axis_index(self.axis))

    def pick(self, among: Array, uniform: Array) -> Array:
        """A mask of one random row."""
        score = jnp.where(among, uniform, -1.0)
        index = jax.lax.axis_index(self.axis)
        owner = jnp.where(score.max() == jax.lax.pmax(score.max(), self.axis), index, -1)
        return (jnp.arange(len(score)) == score.argmax()) & (
            jax.lax.pmax(owner, self.axis) == index
        )


@staged
def _blocked(problem: Problem, key: Any, log_weights: Any, atoms: Atoms) -> tuple[Array, Moments]:
    devices = _Devices(problem)

    def on_device(data: Observations, shared: Any) -> tuple[Array, Moments]:
        family, key, log_weights, atoms = shared

        def draw(rows: tuple[Observations, Array]) -> Array:
            return draw_categories(log_weights[:, None] + family.log_fit(atoms, rows[0]), rows[1])

        labels = map_rows(draw, (data, devices.uniform(key, (data.size,))))
        arguments = len(log_weights), family.second_moments, devices.total
        return labels, moments_by_label(family.features(data), labels, *arguments)

    return devices.run(on_device, problem.data, (problem.family, key, log_weights, atoms))


@staged
def _order(
    problem: Problem, key: Any, labels: Array, pair: Any, rounds: Any
) -> tuple[Array, Array]:
    """Each row's round, which is 0 for the two picks and −1 outside the pair, and its side."""
    devices = _Devices(problem)

    def on_device(labels: Array, shared: Any) -> tuple[tuple[Array, Array], None]:
        key, pair, rounds = shared
        inside, uniform = labels == pair[:, None], devices.uniform(key, (3, len(labels)))
        first, second = map(devices.pick, inside, uniform[:2])
        turn = jnp.maximum(rounds + jnp.ceil(jnp.log(uniform[2]) / math.log(_GROWTH)), 1)
        turn = jnp.where(first | second, 0, jnp.where(inside.any(0), turn, -1))
        return (turn.astype(int), second | (inside[1] & ~inside[0])), None

    return devices.run(on_device, labels, (key, pair, rounds))[0]


@staged
def _deal(
    problem: Problem, turns: Array, sides: Array, *shared: Any
) -> tuple[Array, Array, Moments]:
    """One round: the new sides, their log chance, and the moments of the rows dealt."""
    devices = _Devices(problem)

    def on_device(rows: Any, shared: Any) -> tuple[Array, tuple[Array, Moments]]:
        (data, turns, sides), (family, key, log_weights, atoms, turn, splitting) = rows, shared
        first, second = log_weights[:, None] + family.log_fit(atoms, data)
        gap, free = jnp.clip(second - first, -30, 30), (turns == turn) & (turn > 0)
        drawn = devices.uniform(key, gap.shape) < jax.nn.sigmoid(gap)
        sides = jnp.where(free & splitting, drawn, sides)
        log_chance = jnp.where(free, jax.nn.log_sigmoid(jnp.where(sides, gap, -gap)), 0).sum()
        labels = jnp.where(turns == turn, sides, -1)
        arguments = 2, family.second_moments, devices.total
        moments = moments_by_label(family.features(data), labels, *arguments)
        return sides, (devices.total(log_chance), moments)

    sides, found = devices.run(on_device, (problem.data, turns, sides), (problem.family, *shared))
    return sides, *found
