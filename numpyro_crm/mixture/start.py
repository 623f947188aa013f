"""A good first guess at the clusters, from which variational inference sets out.

Gradient steps cannot join two components that share a cluster, so the guess does that: it covers
the data with all n components, then alternates EM with merges that raise the variational bound.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import gammaln, xlogy
from numpyro import handlers
from numpyro.distributions import biject_to

from numpyro_crm.mixture.components.conjugate import ConjugateFamily, Moments
from numpyro_crm.mixture.components.family import Atoms
from numpyro_crm.mixture.problem import Problem, sample_atoms
from numpyro_crm.mixture.rows import draw_categories, map_rows, pick_row
from numpyro_crm.numerics.staging import staged
from numpyro_crm.numerics.uniforms import open_uniform, split

Start = dict[str, tuple[Array, Array]]
"""For each site, the centre and the spread of its value on the real line."""

_SUBSAMPLE = 8192
_MAX_ROUNDS = 40
_DRAWS = 32


@staged
def find_start(key: Array, problem: Problem, n: int) -> Start:
    conjugate = isinstance(problem.family, ConjugateFamily)
    counts, start = (_from_clusters if conjugate else _from_pool)(key, problem, n)
    position = problem.prior.typical_position()
    values = problem.prior.constrain(position)
    process = problem.prior.process(values)
    log_total = jnp.log(process.alpha) - (process.sigma - 1) * process.landmark
    log_weights = log_total + jnp.log((counts + 0.1) / problem.data.size)
    y = problem.prior.iid(values).log_range.to_real(log_weights)
    # The guide measures the other weights from the first, which carries the total.
    start["log_weights"] = y.at[1:].add(-y[0]), ((counts + 1) ** -0.5).at[0].set(0.5)
    return problem.replicate(start | {name: (x, jnp.asarray(0.3)) for name, x in position.items()})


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


def _logits(family: ConjugateFamily, moments: Moments, features: Array) -> Array:
    log_sizes = jnp.where(moments.count > 0.01, jnp.log(moments.count), -1e30)
    return log_sizes[:, None] + family.log_predictive(moments, features)


def _merge(family: ConjugateFamily, moments: Moments, shares: Array) -> tuple[Array, Array]:
    """Join every two components that are each other's best merge, where the bound rises."""
    index = jnp.arange(len(shares))

    def score(moments: Moments) -> Array:
        return family.log_marginal(moments) + gammaln(jnp.maximum(moments.count, 1.0))

    def lost_entropy(own: Array) -> Array:
        return xlogy(own + shares, own + shares).sum(1) - xlogy(own, own).sum()

    pairs = family.combine(
        *(jax.tree.map(lambda x, i=i: jnp.expand_dims(x, i), moments) for i in (0, 1))
    )
    alone = score(moments)
    loss = jax.lax.map(lost_entropy, shares) - xlogy(shares, shares).sum(1)
    gain = score(pairs) - alone - alone[:, None] - loss
    alive = moments.count > 0.01
    gain = jnp.where(alive & alive[:, None] & (index != index[:, None]), gain, -jnp.inf)
    partner = gain.argmax(1)
    joins = (partner[partner] == index) & (gain.max(1) > 0)
    target = jnp.where(joins, jnp.minimum(index, partner), index)
    return (target == index[:, None]).astype(shares.dtype) @ shares, joins.any()


def _from_clusters(key: Array, problem: Problem, n: int) -> tuple[Array, Start]:
    family = problem.family
    assert isinstance(family, ConjugateFamily)
    batch_key, seed_key, label_key, draw_key = split(key, 4)
    features = family.features(problem.batch(batch_key, _SUBSAMPLE))

    def em_step(_: Array, state: tuple[Moments, Array]) -> tuple[Moments, Array]:
        moments = family.moments_by_share(features, state[1])
        return moments, jax.nn.softmax(_logits(family, moments, features), 0)

    def em_and_merge(state: tuple[Moments, Array, Array, int]) -> tuple[Moments, Array, Array, int]:
        moments, shares, quiet, rounds = state
        moments, shares = jax.lax.fori_loop(0, 4, em_step, (moments, shares))
        shares, merged = _merge(family, moments, shares)
        return moments, shares, jnp.where(merged, 0, quiet + 1), rounds + 1

    shares = jax.nn.one_hot(seed_labels(seed_key, features, n), n, axis=0)
    state = family.no_moments(features, n), shares, jnp.asarray(0), 0
    moments, *_ = jax.lax.while_loop(
        lambda s: (s[2] < 3) & (s[3] < _MAX_ROUNDS), em_and_merge, state
    )

    if problem.data.size > _SUBSAMPLE:
        everything = family.features(problem.data)

        def full_pass(index: Array, moments: Moments) -> Moments:
            uniform = open_uniform(label_key, (problem.data.size,), index)
            labels = map_rows(
                lambda rows: draw_categories(_logits(family, moments, rows[0]), rows[1]),
                (everything, uniform),
                sharded=problem.sharded,
            )
            return family.moments_by_label(everything, labels, n)

        moments = jax.lax.fori_loop(0, 2, full_pass, moments)

    order = jnp.repeat(jnp.argsort(-moments.count), _DRAWS)
    draws = family.sample_posterior(draw_key, jax.tree.map(lambda x: x[order], moments))
    by_atom = {
        name: x.reshape(n, _DRAWS, *x.shape[1:]) for name, x in _unconstrain(problem, draws).items()
    }
    counts = moments.count[order[::_DRAWS]]
    return counts, {name: _centre_and_spread(x) for name, x in by_atom.items()}


def _centre_and_spread(draws: Array) -> tuple[Array, Array]:
    centre = draws.mean(1)
    # The mean deviation, since a prior's draws can have no variance.
    return centre, 1.25 * jnp.abs(draws - centre[:, None]).mean(1) + 1e-7


def _unconstrain(problem: Problem, atoms: Atoms) -> Atoms:
    count = len(next(iter(atoms.values())))
    with handlers.block(), handlers.trace() as trace, handlers.substitute(data=atoms):
        sample_atoms(problem.family, count)
    return {name: biject_to(trace[name]["fn"].support).inv(x) for name, x in atoms.items()}


def _from_pool(key: Array, problem: Problem, n: int) -> tuple[Array, Start]:
    """Without conjugacy: from many draws of the prior, keep those that the data use most."""
    batch_key, pool_key = split(key)
    size = max(1000, 4 * n)
    with handlers.block(), handlers.seed(rng_seed=pool_key):
        pool = sample_atoms(problem.family, size, numpyro.sample)
    table = problem.family.log_likelihood(pool, problem.batch(batch_key, 1024))
    table = jnp.nan_to_num(table, nan=-1e30, neginf=-1e30)

    def em_step(_: Array, counts: Array) -> Array:
        # The digamma function starves components that others can stand in for.
        logits = jax.scipy.special.digamma(counts + 1e-3)[:, None] + table
        return jax.nn.softmax(logits, 0).sum(1)

    counts = jax.lax.fori_loop(0, 200, em_step, np.full(size, 10.0))
    kept = jnp.argsort(-counts)[:n]
    counts = counts[kept] * problem.data.size / table.shape[1]
    start = {}
    for name, x in _unconstrain(problem, pool).items():
        spread = (
            _centre_and_spread(x[None])[1] * (counts.reshape(-1, *[1] * (x.ndim - 1)) + 1) ** -0.5
        )
        start[name] = x[kept], spread
    return counts, start
