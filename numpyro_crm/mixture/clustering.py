"""A quick soft clustering: cover the data with many components, then alternate EM with merges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy

from numpyro_crm.mixture.components.conjugate import ConjugateFamily, Moments, like
from numpyro_crm.mixture.data.rows import pick_row
from numpyro_crm.numerics.uniforms import open_uniform

_EMPTY = 0.01
_ROUNDS = 4
_EM_STEPS = 5
# In nats. Later steps can shrink a cluster but not split one, so a close call keeps both.
_BENEFIT_OF_THE_DOUBT = 2.0


def seed_labels(key: Array, features: Array, count: int | Array) -> Array:
    """Each row's nearest of `count` spread-out seeds, in the manner of k-means++."""
    rows = jnp.arange(len(features))

    def add_seed(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        distance, labels = state
        # Every other seed goes almost to the farthest row, so that small clusters get one.
        power = jnp.where(index % 2 == 0, 1.0, 4.0)
        noise = -jnp.log(-jnp.log(open_uniform(key, rows.shape, index)))
        score = jnp.where(index == 0, 0.0, power * jnp.log(distance + 1e-30)) + noise
        first = jnp.where(score == score.max(), rows, len(rows)).min()
        to_seed = ((features - pick_row(features, rows == first)) ** 2).sum(1)
        return jnp.minimum(distance, to_seed), jnp.where(to_seed < distance, index, labels)

    start = jnp.full(rows.shape, jnp.inf), jnp.zeros_like(rows)
    return jax.lax.fori_loop(0, count, add_seed, start)[1]


def cluster_logits(family: ConjugateFamily, moments: Moments, features: Array) -> Array:
    log_sizes = jnp.where(moments.count > _EMPTY, jnp.log(moments.count), -1e30)
    return log_sizes[:, None] + family.log_predictive(moments, features)


def cluster(key: Array, family: ConjugateFamily, features: Array, n: int) -> Moments:
    """The moments of at most n clusters, near a maximum of the variational bound."""

    def em_step(_: Array, shares: Array) -> Array:
        moments = family.moments_by_share(features, shares)
        return jax.nn.softmax(cluster_logits(family, moments, features), 0)

    def one_round(_: Array, state: tuple[Moments, Array]) -> tuple[Moments, Array]:
        shares = jax.lax.fori_loop(0, _EM_STEPS, em_step, state[1])
        moments = family.moments_by_share(features, shares)
        groups = jax.nn.one_hot(_best_merges(family, moments, shares), n, axis=0)
        return moments, groups @ shares

    shares = jax.nn.one_hot(seed_labels(key, features, n), n, axis=0)
    return jax.lax.fori_loop(0, _ROUNDS, one_round, (family.no_moments(features, n), shares))[0]


class _Forest(NamedTuple):
    """Trees of merged components. Each is known by one of its members, its root."""

    moments: Moments
    shares: Array
    root: Array
    """For each component, its tree."""
    group: Array
    """For each component, its group in the best cut of its tree."""
    best: Array
    """For each tree, the bound at that cut."""
    merged: Array
    """For each two trees, the bound if they were one cluster; on the diagonal, for one tree."""


def _best_merges(family: ConjugateFamily, moments: Moments, shares: Array) -> Array:
    """Each component's group, from the best cut of a tree that merges them all.

    A cluster that lies in many pieces loses by any one merge and gains only from all of them, so
    the merging must go on through the losses. The bound is a sum over groups, so the cut is exact.
    """
    index = jnp.arange(len(shares))

    def bounds_with(tree: Array, moments: Moments, shares: Array) -> Array:
        others = (index != tree)[:, None]
        own = jax.tree.map(lambda x: jnp.where(like(others[:, 0], x), x[tree], 0), moments)
        pairs, joint = family.combine(moments, own), shares + others * shares[tree]
        size = jnp.maximum(pairs.count, 1.0)
        weight = gammaln(size) + _BENEFIT_OF_THE_DOUBT * jnp.minimum((size - 1) / 3, 1)
        return family.log_marginal(pairs) + weight - xlogy(joint, joint).sum(1)

    def gains(forest: _Forest) -> Array:
        """For each two trees, the change in the bound for each row of the smaller."""
        alone, count = jnp.diag(forest.merged), forest.moments.count
        alive = (forest.root == index) & (count > _EMPTY)
        change = (forest.merged - alone - alone[:, None]) / jnp.minimum(count, count[:, None])
        return jnp.where(alive & alive[:, None] & (index > index[:, None]), change, -jnp.inf)

    def merge(forest: _Forest) -> _Forest:
        first, second = jnp.divmod(gains(forest).argmax(), len(index))
        joined = family.combine(forest.moments.take(first), forest.moments.take(second))
        moments = jax.tree.map(lambda x, new: x.at[first].set(new), forest.moments, joined)
        shares = forest.shares.at[first].add(forest.shares[second])
        root = jnp.where(forest.root == second, first, forest.root)
        whole, apart = forest.merged[first, second], forest.best[first] + forest.best[second]
        group = jnp.where((root == first) & (whole > apart), first, forest.group)
        row = bounds_with(first, moments, shares)
        merged = forest.merged.at[first].set(row).at[:, first].set(row)
        best = forest.best.at[first].set(jnp.maximum(whole, apart))
        return _Forest(moments, shares, root, group, best, merged)

    merged = jax.lax.map(lambda tree: bounds_with(tree, moments, shares), index)
    start = _Forest(moments, shares, index, index, jnp.diag(merged), merged)
    return jax.lax.while_loop(lambda forest: gains(forest).max() > -jnp.inf, merge, start).group
