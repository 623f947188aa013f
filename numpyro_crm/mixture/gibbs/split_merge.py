"""A Metropolis–Hastings move that splits one cluster or merges two, in a few passes over the data.

Two rows are picked. If they share a cluster it is split between them, and otherwise their clusters
are merged. A split proposes two atoms and a proportion, then labels from their exact conditional.
So the labels sum out of the acceptance ratio, and two large clusters that overlap can still merge.
"""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_crm.analysis.partitions import PartitionLaw
from numpyro_crm.mixture.components.conjugate import ConjugateFamily, Moments
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.rows import pick_row
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.logspace import log_beta
from numpyro_crm.numerics.uniforms import open_uniform, split

_LAUNCH_ROUNDS = 2


def split_merge(
    key: Array, problem: Problem, labels: Array, slots: int, law: PartitionLaw, log_u: Array
) -> Array:
    family, m = problem.family, len(labels)
    assert isinstance(family, ConjugateFamily)
    if m < 2:
        return labels
    features = family.features(problem.data)
    choice_key, label_key, atom_key, share_key = split(key, 4)
    first, second, temper, accept = open_uniform(choice_key, (4,))
    i = jnp.minimum((first * m).astype(int), m - 1)
    j = (i + 1 + jnp.minimum((second * (m - 1)).astype(int), m - 2)) % m
    anchors = jnp.stack([i, j])[:, None] == jnp.arange(m)
    kept, other = pick_row(labels, anchors[0]), pick_row(labels, anchors[1])
    splitting = kept == other
    members = (labels == kept) | (labels == other)
    free = members & ~anchors.any(0)

    # The proposal is the posterior under a fraction of a rough two-way fit: a small fraction is
    # broad enough to cover an existing pair, and a large one sharp enough to make a good split.
    shares = _launch(family, features, anchors, free)
    shares *= jnp.minimum(4 * (members.sum() / 2) ** temper**2 / members.sum(), 1)
    current = jnp.stack([labels == kept, labels == other])
    moments = family.moments_by_share(features, jnp.concatenate([shares, current, members[None]]))
    source = jax.tree.map(lambda x: jnp.where(splitting, x[:2], x[2:4]), moments)
    atoms = family.sample_posterior(atom_key, source)
    log_share = jax.nn.log_softmax(sample_log_gamma(share_key, source.count + splitting, (2,)))

    log_likelihood = family.log_density(atoms, problem.data)
    logits = log_share[:, None] + log_likelihood
    drawn = open_uniform(label_key, (m,)) < jax.nn.sigmoid(logits[1] - logits[0])
    moves = jnp.where(splitting, anchors[1] | free & drawn, labels == other)

    by_row = jnp.where(free, jnp.logaddexp(*logits), 0) + (
        (anchors - shares) * jnp.where(members, log_likelihood, 0)
    ).sum(0)
    log_marginal = family.log_marginal(moments)
    log_ratio = by_row.sum() + log_marginal[:2].sum() - log_marginal[4]
    log_ratio -= moments.count[:2] @ log_share - log_beta(*(moments.count[:2] + 1))

    occupied = jnp.zeros(slots, int).at[labels].add(1) > 0
    sizes = jnp.stack([(members & ~moves).sum(), moves.sum(), members.sum()]).astype(float)
    log_ratio += (law.log_cluster(sizes, log_u) + jnp.log(sizes)) @ jnp.array([1.0, 1.0, -1.0])
    log_ratio += jnp.diff(law.log_rest(occupied.sum() + splitting + jnp.array([-1.0, 0.0]), log_u))[
        0
    ]

    accepted = jnp.log(accept) < jnp.where(splitting, log_ratio, -log_ratio)
    accepted &= ~(splitting & occupied.all())
    return jnp.where(accepted & moves, jnp.where(splitting, occupied.argmin(), kept), labels)


def _launch(family: ConjugateFamily, features: Array, anchors: Array, free: Array) -> Array:
    """Soft labels from a few EM steps out of the anchors, blind to how the rows are now divided."""

    def em_step(_: Array, shares: Array) -> Array:
        moments: Moments = family.moments_by_share(features, shares)
        logits = jnp.log(moments.count)[:, None] + family.log_predictive(moments, features)
        return jnp.where(free, jax.nn.sigmoid(logits - logits[::-1]), anchors)

    return jax.lax.fori_loop(0, _LAUNCH_ROUNDS, em_step, anchors.astype(features.dtype))
