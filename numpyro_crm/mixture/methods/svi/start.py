"""Good first guesses at the clusters, from which variational inference sets out.

Gradient steps can neither join two components that share a cluster nor split one, so a guess must.
Each is a state of a short Gibbs run, or where there is none a choice from draws of the prior.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from numpyro.distributions import Distribution

from numpyro_crm._runtime.host import on_host, shaped
from numpyro_crm._runtime.staging import staged
from numpyro_crm.distributions.standardizers import normal_from_logistic
from numpyro_crm.mixture.families.base_measure import SCALE, SHAPE
from numpyro_crm.mixture.families.batches import draw_atoms, log_marginals, no_statistics
from numpyro_crm.mixture.families.bijections import bijection
from numpyro_crm.mixture.families.conjugate import ConjugateFamily, as_conjugate
from numpyro_crm.mixture.families.family import Atoms
from numpyro_crm.mixture.families.formulas import SIZE, Floats, Formulas
from numpyro_crm.mixture.families.quadrature import cover_of, prior_draws
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors, tabulate_hyperpriors
from numpyro_crm.mixture.gibbs.moves.base_measure import draw_bases
from numpyro_crm.mixture.methods.length import PILOT_ROWS
from numpyro_crm.mixture.methods.pilot import pilot_run, usual_state
from numpyro_crm.mixture.methods.svi.frames import find_frames, through_frame
from numpyro_crm.mixture.methods.svi.groups import expected_counts
from numpyro_crm.mixture.methods.svi.pool import choose
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.search.search import Search
from numpyro_crm.mixture.weights.groups import GROUP_CONCENTRATION, LOG_GROUP_WEIGHTS
from numpyro_crm.mixture.weights.prior import Values
from numpyro_crm.numerics.triangular import invert_factor
from numpyro_crm.numerics.uniforms import split

LOG_EXPONENT, OTHERS = "_log_exponent", "_other_weights"
"""The weights' coordinates: the log of the Laplace exponent at u, and one for each weight but the
first."""

_DRAWS, _HYPERPARAMETER_DRAWS = 32, 256
_MOST_STARTS, _LEAST_STARTS = 8, 3
# Rows in a batch times the numbers in all the atoms, summed over the starts.
_WORK = 8_000_000
_WIDEST, _FARTHEST = 2.0, 40.0


class Start(NamedTuple):
    guesses: dict[str, Array]
    """For each site, the centre and the scale of its value on the real line."""
    occupied: Array
    """1 for an atom that has rows, and 0 for one that follows the base measure."""
    log_largest: Array
    """The log size of the first cluster."""
    is_settled: Array
    """1 if the guesses of α, σ and τ are to stay. The variational bound favours too few small
    clusters, and so low values of those, which a long enough Gibbs run has right."""
    frames: dict[str, Array]
    """The guesses of these sites are in the axes of `frames.py`."""
    group_counts: Array | None = None
    """(group, component): the rows."""


class _Clustering(NamedTuple):
    """The clusters' sizes, a large one first; and draws, given them, along a first axis."""

    sizes: Any
    atoms: Atoms
    shared: Values
    is_settled: Any


def count_starts(problem: Problem) -> int:
    """Many where they are cheap, which is also where the clustering is in most doubt."""
    m, size = problem.data.size, problem.prior.kind.held * problem.family.atom_size
    count = min(_WORK // (min(m, 1024) * size), PILOT_ROWS // m, _MOST_STARTS)
    return max(count, 1 if problem.is_conjugate and m > 1024 else _LEAST_STARTS)


def find_starts(
    key: Array, problem: Problem, count: int, search: Search | None = None
) -> tuple[Start, Array]:
    """Along a first axis. Also a score for each, which is 0 for the states of a Gibbs run."""
    n, family, clusterings = problem.prior.kind.held, problem.family, None
    if isinstance(family, ConjugateFamily):
        shared = {name: shaped(count, _DRAWS, *x) for name, x in family.base_shapes.items()}
        shared |= dict.fromkeys(problem.prior.learned, shaped(count, _HYPERPARAMETER_DRAWS))
        atoms = {name: shaped(count, _DRAWS, n, *x) for name, x in family.atom_shapes.items()}
        like = _Clustering(shaped(count, n), atoms, shared, shaped(count))
        words, priors = jax.random.key_data(key), tabulate_hyperpriors(problem.prior)
        clusterings = on_host(_clusterings, like, words, problem, priors, count, search)
    return _starts_from(key, problem, clusterings, count)


def starts_for_guide(problem: Problem, key: Array) -> Start:
    """Every state of a Gibbs run, or the best of the choices from the prior."""
    starts, scores = find_starts(key, problem, count_starts(problem))
    return (
        starts if problem.is_conjugate else jax.tree.map(lambda x: x[scores.argmax(), None], starts)
    )


def _clusterings(
    words: Any, problem: Problem, priors: Hyperpriors, count: int, search: Search | None
) -> _Clustering:
    rng, family = np.random.default_rng(np.asarray(words)), as_conjugate(problem.family)
    n, formulas = problem.prior.kind.held, family.formulas()
    traces = pilot_run(rng, problem, search or Search(rng, problem, priors), count)
    states = [usual_state(rng, problem, trace) for trace in traces]
    points = np.concatenate([trace.points for trace in traces])
    chosen = np.linspace(0, len(points) - 1, _HYPERPARAMETER_DRAWS, dtype=int)
    hyperparameters = problem.prior.learned_at(points[chosen])
    is_exact = problem.is_conjugate and not problem.prior.needs_jax
    is_settled = (
        is_exact and problem.data.size <= PILOT_ROWS and len(points) >= _HYPERPARAMETER_DRAWS
    )
    found, first = [], None
    for stats, formulas.base[:] in states:
        stats = np.vstack([stats, no_statistics(formulas, n)])[:n]
        first, stats = (stats, stats) if first is None else (first, _like(first, stats, formulas))
        atoms, base = _draws_given(rng, family, formulas, stats)
        found.append(_Clustering(stats[:, SIZE, 0], atoms, hyperparameters | base, is_settled))
    return jax.tree.map(lambda *x: np.stack(x), *found)


def _like(first: Floats, stats: Floats, formulas: Formulas) -> Floats:
    """Give each cluster the place of its like in the first start, so that draws can be pooled."""
    from scipy.optimize import linear_sum_assignment

    # The evidence for two clusters as one, up to terms that no assignment changes.
    affinity = np.array([log_marginals(formulas, own + stats) for own in first])
    affinity[0, stats[:, SIZE, 0] < stats[0, SIZE, 0] / 2] = -np.inf
    return stats[linear_sum_assignment(affinity, maximize=True)[1]]


def _draws_given(
    rng: Generator, family: ConjugateFamily, formulas: Formulas, stats: Floats
) -> tuple[Atoms, Atoms]:
    """Of the atoms, and of a learned base measure."""
    bases = draw_bases(rng, formulas, family.rules, stats, _DRAWS)
    typical = np.concatenate([_typical(bases[:, own.start : own.stop]) for own in family.rules])
    formulas.base[:] = family.base_vectors(family.base_sites(typical[None]), 1)[0]
    atoms = draw_atoms(rng, formulas, stats, np.tile(np.arange(len(stats)), (_DRAWS, 1)))
    return family.unpack(atoms), family.base_sites(bases)


def _typical(bases: np.ndarray) -> np.ndarray:
    median = np.median(bases[:, :SCALE], 0)
    # The mean of the typical atom, unlike a median of entries, is positive definite.
    return np.append(median, (bases[:, SCALE:] / bases[:, [SHAPE]]).mean(0) * median[SHAPE])


@staged
def _starts_from(
    key: Array, problem: Problem, clusterings: _Clustering | None, count: int
) -> tuple[Start, Array]:
    found = jax.lax.map(
        lambda x: _start_from(x[0], problem, x[1]), (split(key, count), clusterings)
    )
    return problem.placement.replicate(found)


def _start_from(
    key: Array, problem: Problem, clustering: _Clustering | None
) -> tuple[Start, Array]:
    guesses: Values = {name: (x, 0.5) for name, x in problem.prior.typical_position().items()}
    atoms, score, frames = None, jnp.zeros(()), {}
    if clustering is not None:
        sizes, atoms = clustering.sizes, clustering.atoms
        draws, typical = clustering.shared | atoms, {k: x.mean(0) for k, x in atoms.items()}
        frames = find_frames(draws, sizes > 0.5)
        draws |= {k: through_frame(k, invert_factor(x), draws[k])[0] for k, x in frames.items()}
        free = _on_real_line(problem, draws)
        guesses |= {name: _centre_and_scale(x) for name, x in free.items()}
    if not problem.is_conjugate:
        sizes, of_atoms, typical, score = _from_pool(key, problem, atoms)
        guesses |= of_atoms
    is_occupied = (sizes > 0.5) | (np.arange(len(sizes)) == 0)
    for name in problem.family.atom_shapes if clustering is not None else ():
        mask = is_occupied.reshape(-1, *[1] * (guesses[name][0].ndim - 1))
        guesses[name] = jnp.where(mask, guesses[name][0], 0.0), jnp.where(mask, guesses[name][1], 1)
    counts = None
    if problem.prior.groups:
        counts, sizes = _of_groups(problem, guesses, typical, sizes * is_occupied)
        guesses[LOG_GROUP_WEIGHTS] = jnp.zeros_like(counts), jnp.ones_like(counts)
    guesses |= _of_weights(sizes, is_occupied)
    stacked = {
        name: jnp.stack(jnp.broadcast_arrays(*x), dtype=float) for name, x in guesses.items()
    }
    is_settled = jnp.zeros(()) if clustering is None else clustering.is_settled
    occupied = is_occupied.astype(float)
    return Start(stacked, occupied, jnp.log(sizes[0]), is_settled, frames, counts), score


def _of_groups(
    problem: Problem, guesses: Values, atoms: Atoms, sizes: Array
) -> tuple[Array, Array]:
    """Each group's rows on each component, and the tables, which are the root's sizes."""
    prior, rows = problem.prior, problem.data
    values = prior.constrain({name: guesses[name][0] for name in prior.learned}) | prior.fixed
    table = problem.family.log_likelihood(atoms, rows)
    counts, tables = expected_counts(
        table, rows.groups, prior.groups, sizes, values[GROUP_CONCENTRATION]
    )
    counts = jnp.pad(counts, ((0, 0), (0, int(prior.kind.has_remainder))))
    return counts, jnp.maximum(tables, sizes > 0.5)


def _of_weights(sizes: Array, is_occupied: Array) -> Values:
    """Given the partition, the Laplace exponent at u is near the number of clusters."""
    clusters, is_occupied = is_occupied.sum(), is_occupied[1:]
    others = normal_from_logistic(sizes[1:] - 1 + jnp.log(len(sizes) / clusters))
    return {
        LOG_EXPONENT: (jnp.log(clusters), clusters**-0.5),
        OTHERS: (jnp.where(is_occupied, others, 0.0), jnp.where(is_occupied, 0.7, 1.0)),
    }


def _centre_and_scale(draws: Array) -> tuple[Array, Array]:
    # A draw of a vague prior may have underflowed.
    is_finite = jnp.isfinite(draws)
    centre = jnp.nan_to_num(draws.mean(0, where=is_finite))
    deviation = jnp.nan_to_num(jnp.abs(draws - centre).mean(0, where=is_finite))
    return centre, jnp.clip(1.25 * deviation, 1e-7, _WIDEST)


def _on_real_line(problem: Problem, draws: Values) -> Values:
    """For a conjugate family, whose supports do not move."""
    supports = {name: law.support for name, law in problem.prior.learned.items()}

    def site(name: str, law: Distribution) -> Array:
        supports[name] = law.support
        return law.support.feasible_like(jnp.zeros(law.shape()))

    problem.family.sample_base(site).sample_atoms(site)
    return {name: bijection(supports[name]).inv(x) for name, x in draws.items()}


def _from_pool(
    key: Array, problem: Problem, draws: Atoms | None
) -> tuple[Array, Values, Atoms, Array]:
    """From many draws of the prior, keep those that the data use most."""
    (batch_key, pool_key), n = split(key), problem.prior.kind.held
    pool, free = prior_draws(problem.family, pool_key, max(1000, 4 * n))
    cover = cover_of(free)
    is_real = {name: free[name] is pool[name] for name in free}
    if draws is not None:
        # With many covariates no prior draw comes near the data, but these do.
        more = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
        both = (pool, free), (more, _on_real_line(problem, more))
        pool, free = jax.tree.map(lambda *x: jnp.concatenate(x), *both)
    table = problem.family.log_likelihood(pool, problem.batch(batch_key, 1024))
    (kept, counts), score = choose(table, n, problem.data.size)
    guesses = {}
    for name, x in free.items():
        sizes = counts.reshape(-1, *[1] * (x.ndim - 1))
        centre = jnp.where(sizes > 0.5, x[kept], cover.centre[name])
        scale = cover.scale[name]
        if not is_real[name]:
            # On a log scale, a factor as far out or as wide as a vague prior would underflow.
            centre, scale = jnp.clip(centre, -_FARTHEST, _FARTHEST), jnp.minimum(scale, _WIDEST)
        guesses[name] = centre, scale * (sizes + 1) ** -0.5
    return counts, guesses, {name: x[kept] for name, x in pool.items()}, score
