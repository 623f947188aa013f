"""A good first guess at the clusters, from which variational inference sets out.

Gradient steps cannot join two components that share a cluster, so the guess must.
"""

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to

from numpyro_crm.mixture.clustering import cluster, cluster_logits
from numpyro_crm.mixture.components.conjugate import ConjugateFamily, Moments, as_conjugate, like
from numpyro_crm.mixture.components.family import Atoms
from numpyro_crm.mixture.data.rows import draw_categories, map_rows
from numpyro_crm.mixture.problem import Problem, sample_atoms
from numpyro_crm.mixture.variational.pool import choose
from numpyro_crm.numerics.staging import staged
from numpyro_crm.numerics.uniforms import open_uniform, split

Start = dict[str, tuple[Array, Array]]
"""For each site, the centre and the spread of its value on the real line."""

_SUBSAMPLE = 16_384
_DRAWS = 32


@staged
def find_start(key: Array, problem: Problem, n: int) -> Start:
    # Clustering takes a censored row for a point, and so the rows at one limit for a tight group.
    can_cluster = isinstance(problem.family, ConjugateFamily) and problem.data.bounds is None
    counts, start = (_from_clusters if can_cluster else _from_pool)(key, problem, n)
    position = problem.prior.typical_position()
    values = problem.prior.constrain(position)
    process = problem.prior.process(values)
    log_total = jnp.log(process.alpha) - (process.sigma - 1) * process.landmark
    log_weights = log_total + jnp.log((counts + 0.1) / problem.data.size)
    y = problem.prior.iid(values).log_range.to_real(log_weights)
    # The guide measures the other weights from the first, which carries the total.
    start["log_weights"] = y.at[1:].add(-y[0]), ((counts + 1) ** -0.5).at[0].set(0.5)
    return problem.replicate(start | {name: (x, jnp.asarray(0.3)) for name, x in position.items()})


def _from_clusters(key: Array, problem: Problem, n: int) -> tuple[Array, Start]:
    counts, draws = _cluster_draws(key, problem, n)
    by_atom = jax.tree.map(lambda x: x.reshape(n, -1, *x.shape[1:]), _unconstrain(problem, draws))
    return counts, {name: _centre_and_spread(x) for name, x in by_atom.items()}


def _cluster_draws(key: Array, problem: Problem, n: int) -> tuple[Array, Atoms]:
    """The sizes of n clusters, largest first, and for each in turn some draws of its atom."""
    family = as_conjugate(problem.family)
    batch_key, seed_key, label_key, draw_key = split(key, 4)
    moments = cluster(seed_key, family, family.features(problem.batch(batch_key, _SUBSAMPLE)), n)

    if problem.data.size > _SUBSAMPLE:
        everything = family.features(problem.data)

        def full_pass(index: Array, moments: Moments) -> Moments:
            uniform = open_uniform(label_key, (problem.data.size,), index)
            labels = map_rows(
                lambda rows: draw_categories(cluster_logits(family, moments, rows[0]), rows[1]),
                (everything, uniform),
                sharded=problem.sharded,
            )
            return family.moments_by_label(everything, labels, n)

        moments = jax.lax.fori_loop(0, 2, full_pass, moments)

    order = jnp.repeat(jnp.argsort(-moments.count), _DRAWS)
    return moments.count[order[::_DRAWS]], family.sample_posterior(draw_key, moments.take(order))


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
    """From many draws of the prior, keep those that the data use most."""
    batch_key, pool_key, cluster_key = split(key, 3)
    size = max(1000, 4 * n)
    with handlers.block(), handlers.seed(rng_seed=pool_key):
        pool = sample_atoms(problem.family, size)
    if isinstance(problem.family, ConjugateFamily):
        # With many covariates no prior draw comes near the data, but these do.
        _, draws = _cluster_draws(cluster_key, problem, n)
        pool = {name: jnp.concatenate([x, draws[name]]) for name, x in pool.items()}
    table = problem.family.log_likelihood(pool, problem.batch(batch_key, 1024))
    kept, counts = choose(table, n, problem.data.size)
    start = {}
    for name, x in _unconstrain(problem, pool).items():
        _, prior_spread = _centre_and_spread(x[None, :size])
        start[name] = x[kept], prior_spread * (like(counts, x) + 1) ** -0.5
    return counts, start
