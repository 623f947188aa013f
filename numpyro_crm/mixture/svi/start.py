"""A good first guess at the clusters, from which variational inference sets out.

Gradient steps cannot join two components that share a cluster, so the guess must.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from numpyro_crm._runtime.host import on_host, shaped
from numpyro_crm._runtime.staging import staged
from numpyro_crm.mixture.families.base_measure import SCALE, SHAPE
from numpyro_crm.mixture.families.batches import draw_atoms
from numpyro_crm.mixture.families.conjugate import ConjugateFamily, as_conjugate
from numpyro_crm.mixture.families.family import Atoms, sample_atoms
from numpyro_crm.mixture.families.formulas import SIZE
from numpyro_crm.mixture.gibbs.base_update import draw_bases
from numpyro_crm.mixture.gibbs.start import cluster
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.svi.bijections import bijection
from numpyro_crm.mixture.svi.pool import choose
from numpyro_crm.numerics.uniforms import split

Start = dict[str, tuple[Array, Array]]
"""For each site, the centre and the scale of its value on the real line."""

_DRAWS = 32


def find_start(key: Array, problem: Problem) -> Start:
    n, clusters = problem.prior.finite_n(), None
    if isinstance(problem.family, ConjugateFamily):
        atoms = {name: shaped(n * _DRAWS, *x) for name, x in problem.family.atom_shapes.items()}
        base = {name: shaped(_DRAWS, *x) for name, x in problem.family.base_shapes.items()}
        clusters = on_host(
            _cluster_draws, (shaped(n), atoms, base), jax.random.key_data(key), problem
        )
    return _start_from(key, problem, clusters)


def _cluster_draws(words: Any, problem: Problem) -> tuple[np.ndarray, Atoms, Atoms]:
    """The sizes of n clusters, largest first; for each in turn some draws of its atom; and as many
    of a learned base measure.
    """
    rng, family = np.random.default_rng(np.asarray(words)), as_conjugate(problem.family)
    formulas = family.formulas()
    stats = cluster(rng, problem, formulas, problem.prior.finite_n())
    bases = draw_bases(rng, formulas, family.rules, stats, _DRAWS)
    typical = np.concatenate([_typical(bases[:, own.start : own.stop]) for own in family.rules])
    sites = family.base_sites(typical[None])
    formulas.base[:] = family.base_vectors(sites, 1)[0]
    atoms = draw_atoms(rng, formulas, stats, np.repeat(np.arange(len(stats)), _DRAWS))
    return stats[:, SIZE, 0], family.unpack(atoms), family.base_sites(bases)


def _typical(bases: np.ndarray) -> np.ndarray:
    median = np.median(bases[:, :SCALE], 0)
    # The mean of the typical atom, unlike a median of entries, is positive definite.
    return np.append(median, (bases[:, SCALE:] / bases[:, [SHAPE]]).mean(0) * median[SHAPE])


@staged
def _start_from(key: Array, problem: Problem, clusters: tuple[Array, Atoms, Atoms] | None) -> Start:
    # Clustering takes a censored row for a point, and so the rows at one limit for a tight group.
    if clusters is not None and problem.data.bounds is None:
        counts, start = clusters[0], _from_draws(problem, clusters[1])
    else:
        counts, start = _from_pool(key, problem, clusters and clusters[1])
    start |= {} if clusters is None else _base_from_draws(problem, clusters[2])
    position = problem.prior.typical_position()
    values = problem.prior.constrain(position)
    process = problem.prior.process(values)
    log_total = jnp.log(process.alpha) - (process.sigma - 1) * process.landmark
    log_weights = log_total + jnp.log((counts + 0.1) / problem.data.size)
    y = problem.prior.iid(values).log_range.to_real(log_weights)
    # The guide measures the other weights from the first, which carries the total.
    is_first = np.arange(len(y)) == 0
    start["log_weights"] = (
        jnp.where(is_first, y, y - y[0]),
        jnp.where(is_first, 0.5, (counts + 1) ** -0.5),
    )
    return problem.placement.replicate(
        start | {name: (x, jnp.asarray(0.3)) for name, x in position.items()}
    )


def _from_draws(problem: Problem, draws: Atoms) -> Start:
    free = _unconstrain(problem, draws)
    return {
        name: _centre_and_scale(x.reshape(-1, _DRAWS, *x.shape[1:])) for name, x in free.items()
    }


def _base_from_draws(problem: Problem, draws: Atoms) -> Start:
    start = {}

    def site(name: str, law: Distribution) -> Array:
        centre, scale = _centre_and_scale(bijection(law.support).inv(draws[name])[None])
        # The empty atoms' factors hold the base measure tighter than the clusters do.
        start[name] = centre[0], scale[0] / 4 + 1e-3
        return draws[name][0]

    problem.family.sample_base(site)
    return start


def _centre_and_scale(draws: Array) -> tuple[Array, Array]:
    centre = draws.mean(1)
    # The mean deviation, since a prior's draws can have no variance.
    return centre, 1.25 * jnp.abs(draws - centre[:, None]).mean(1) + 1e-7


def _unconstrain(problem: Problem, atoms: Atoms) -> Atoms:
    count = len(next(iter(atoms.values())))
    with handlers.block(), handlers.trace() as trace, handlers.substitute(data=atoms):
        sample_atoms(problem.family, count)
    return {name: bijection(trace[name]["fn"].support).inv(x) for name, x in atoms.items()}


def _from_pool(key: Array, problem: Problem, draws: Atoms | None) -> tuple[Array, Start]:
    """From many draws of the prior, keep those that the data use most."""
    (batch_key, pool_key), n = split(key), problem.prior.finite_n()
    size = max(1000, 4 * n)
    with handlers.block(), handlers.seed(rng_seed=pool_key):
        pool = sample_atoms(problem.family, size)
    if draws is not None:
        # With many covariates no prior draw comes near the data, but these do.
        pool = {name: jnp.concatenate([x, draws[name]]) for name, x in pool.items()}
    table = problem.family.log_likelihood(pool, problem.batch(batch_key, 1024))
    kept, counts = choose(table, n, problem.data.size)
    start = {}
    for name, x in _unconstrain(problem, pool).items():
        _, prior_scale = _centre_and_scale(x[None, :size])
        start[name] = x[kept], prior_scale * (counts.reshape(-1, *[1] * (x.ndim - 1)) + 1) ** -0.5
    return counts, start
