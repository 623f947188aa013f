"""A Metropolis–Hastings move that splits one cluster or merges two, in a few passes over the data.

Two rows are picked. If they share a cluster it is split between them, and otherwise their clusters
are merged. A split proposes two atoms and a proportion, then labels from their exact conditional.
So the labels sum out of the acceptance ratio, and two large clusters that overlap can still merge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_crm.analysis.partitions import PartitionLaw
from numpyro_crm.mixture.components.conjugate import ConjugateFamily, Moments, as_conjugate
from numpyro_crm.mixture.data.rows import pick_row
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.logspace import log_beta
from numpyro_crm.numerics.uniforms import open_uniform, split

_LAUNCH_ROUNDS = 2


class _Pair(NamedTuple):
    """The two picked rows and their clusters. The masks have a last axis for all the rows."""

    anchors: Array
    """For each of the two, a mask of the row itself."""
    labels: Array
    clusters: Array
    """For each of the two, a mask of its cluster."""

    @property
    def splitting(self) -> Array:
        return self.labels[0] == self.labels[1]

    @property
    def members(self) -> Array:
        return self.clusters[0] | self.clusters[1]

    @property
    def free(self) -> Array:
        return self.members & ~(self.anchors[0] | self.anchors[1])


class _Proposal(NamedTuple):
    """The split side of the move: what is proposed for a split, and what is undone by a merge."""

    shares: Array
    """The weight of each (half, row) in the posterior that proposes the atoms."""
    moments: Moments
    """Those of the two halves under `shares`, and then of the merged cluster."""
    log_proportions: Array
    log_likelihood: Array
    """Of each (atom, row)."""
    moves: Array
    """A mask of the second half."""


def split_merge(
    key: Array, problem: Problem, labels: Array, slots: int, law: PartitionLaw, log_u: Array
) -> Array:
    if len(labels) < 2:
        return labels
    choice_key, *proposal_keys = split(key, 4)
    first, second, temper, accept = open_uniform(choice_key, (4,))
    pair = _pick_pair(labels, first, second)
    proposal = _propose(proposal_keys, problem, pair, temper)

    occupied = jnp.zeros(slots, int).at[labels].add(1) > 0
    log_ratio = _log_data_ratio(as_conjugate(problem.family), pair, proposal)
    log_ratio += _log_prior_ratio(law, log_u, pair, proposal.moves, occupied.sum())
    accepted = jnp.log(accept) < jnp.where(pair.splitting, log_ratio, -log_ratio)
    accepted &= ~(pair.splitting & occupied.all())
    destination = jnp.where(pair.splitting, occupied.argmin(), pair.labels[0])
    return jnp.where(accepted & proposal.moves, destination, labels)


def _pick_pair(labels: Array, first: Array, second: Array) -> _Pair:
    """Two different rows, from two uniform draws."""
    m = len(labels)
    i = jnp.minimum((first * m).astype(int), m - 1)
    j = (i + 1 + jnp.minimum((second * (m - 1)).astype(int), m - 2)) % m
    anchors = jnp.stack([i, j])[:, None] == jnp.arange(m)
    picked = jnp.stack([pick_row(labels, anchor) for anchor in anchors])
    return _Pair(anchors, picked, picked[:, None] == labels)


def _propose(keys: list[Array], problem: Problem, pair: _Pair, temper: Array) -> _Proposal:
    """Atoms and a proportion from the posterior under a fraction of a rough two-way fit.

    A small fraction is broad enough to cover an existing pair, and a large one sharp enough to make
    a good split. For a merge they come from the posterior of the two clusters as they are.
    """
    label_key, atom_key, share_key = keys
    family, size = as_conjugate(problem.family), pair.members.sum()
    features = family.features(problem.data)
    shares = _launch(family, features, pair.anchors, pair.free)
    shares *= jnp.minimum(4 * (size / 2) ** temper**2 / size, 1)
    weights = jnp.concatenate([shares, pair.members[None], pair.clusters])
    moments = family.moments_by_share(features, weights)
    source = jax.tree.map(lambda x: jnp.where(pair.splitting, x[:2], x[3:]), moments)
    log_likelihood = family.log_density(family.sample_posterior(atom_key, source), problem.data)
    log_gammas = sample_log_gamma(share_key, source.count + pair.splitting, (2,))
    log_proportions = jax.nn.log_softmax(log_gammas)

    first, second = log_proportions[:, None] + log_likelihood
    drawn = open_uniform(label_key, first.shape) < jax.nn.sigmoid(second - first)
    moves = jnp.where(pair.splitting, pair.anchors[1] | pair.free & drawn, pair.clusters[1])
    return _Proposal(shares, moments.take(slice(3)), log_proportions, log_likelihood, moves)


def _log_data_ratio(family: ConjugateFamily, pair: _Pair, proposal: _Proposal) -> Array:
    """The likelihood of the split over that of the merged cluster, and over its proposal."""
    shares, moments, log_proportions, log_likelihood, _ = proposal
    mixed = jnp.logaddexp(*(log_proportions[:, None] + log_likelihood))
    unused = (pair.anchors - shares) * jnp.where(pair.members, log_likelihood, 0)
    rows = (jnp.where(pair.free, mixed, 0) + unused.sum(0)).sum()
    first, second, merged = family.log_marginal(moments)
    counts = moments.count[:2]
    return rows + (first + second) - merged - (counts @ log_proportions - log_beta(*(counts + 1)))


def _log_prior_ratio(
    law: PartitionLaw, log_u: Array, pair: _Pair, moves: Array, clusters: Array
) -> Array:
    """The partition law of the split over that of the merged cluster, without its Γ(size)."""
    sizes = jnp.stack([(pair.members & ~moves).sum(), moves.sum(), pair.members.sum()])
    sizes = sizes.astype(float)
    merged, parted = law.log_rest(clusters + pair.splitting + jnp.array([-1.0, 0.0]), log_u)
    by_cluster = law.log_cluster(sizes, log_u) + jnp.log(sizes)
    return by_cluster @ jnp.array([1.0, 1.0, -1.0]) + parted - merged


def _launch(family: ConjugateFamily, features: Array, anchors: Array, free: Array) -> Array:
    """Soft labels from a few EM steps out of the anchors, blind to how the rows are now divided."""

    def em_step(_: Array, shares: Array) -> Array:
        moments = family.moments_by_share(features, shares)
        logits = jnp.log(moments.count)[:, None] + family.log_predictive(moments, features)
        return jnp.where(free, jax.nn.sigmoid(logits - logits[::-1]), anchors)

    return jax.lax.fori_loop(0, _LAUNCH_ROUNDS, em_step, anchors.astype(features.dtype))
