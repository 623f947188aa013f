"""Stochastic variational inference on minibatches, run until it stops making progress."""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import log_density
from numpyro.optim import Adam

from numpyro_crm._runtime.arrays import Real, precision
from numpyro_crm._runtime.checks import warn
from numpyro_crm._runtime.staging import staged
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.methods.svi.factors import Factors
from numpyro_crm.mixture.methods.svi.guide import draw_sites, factors_of
from numpyro_crm.mixture.methods.svi.start import Start, count_starts, find_starts
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.runs import Result, Settings
from numpyro_crm.mixture.search.search import Search
from numpyro_crm.mixture.weights.groups import GROUP_WEIGHTS, LOG_GROUP_WEIGHTS
from numpyro_crm.mixture.weights.prior import RESIDUAL, Values
from numpyro_crm.numerics.uniforms import (
    as_key,
    normal_from_uniform,
    open_uniform,
    seed_from,
    split,
)

_WINDOW = 100
_MAX_STEPS = 30_000
_FIRST_RATE = 0.05
_LAST_RATE = 0.004
# In nats. Clusterings that the posterior visits alike have bounds that differ by a few, and by what
# the bound charges for the parameters of a cluster or two.
_TOLERANCE = 10.0
# In standard deviations of the log density, at a typical row.
_MOST_GAP = 2.0
_PROBES, _LEAST_DRAWS = 128, 50


class _State(NamedTuple):
    key: Array
    factors: Factors
    adam: Any


class _Optimum(NamedTuple):
    factors: Factors
    change: Array
    losses: np.ndarray


def obstacle_to_svi(problem: Problem) -> str | None:
    """Why it cannot fit this problem, if it cannot."""
    return problem.family.obstacle_to_gradients()


def run_svi(key: Array, problem: Problem, settings: Settings, search: Search | None) -> Result:
    # A split in JAX would be compiled first.
    rng = np.random.default_rng([seed_from(key), 4])
    start_key, step_key = (
        as_key(words) for words in rng.integers(2**32, size=(2, 2), dtype=np.uint32)
    )
    starts = jax.tree.map(
        np.asarray, find_starts(start_key, problem, count_starts(problem), search)[0]
    )
    problem, optima = problem.on_device(), []
    with settings.bar("svi", None) as bar:
        for index in range(len(starts.occupied)):
            start = jax.tree.map(itemgetter(index), starts)
            optima.append(_optimise(step_key, problem, start, settings.batch_size, bar.update))
    # One key gives all of them the same batches, whose noise then cancels in their differences.
    final = np.array([_final_loss(step_key, problem, x, settings.batch_size) for x in optima])
    optima, final = [optima[index] for index in np.argsort(final)], np.sort(final)
    # States of a Gibbs run are draws from the posterior, so each has an equal claim.
    tolerance = _TOLERANCE + problem.family.atom_size
    kept = int((final <= final[0] + tolerance).sum()) if problem.is_conjugate else 1
    shape = settings.num_chains, settings.num_samples
    size = len(optima), max(-(-math.prod(shape) // kept), _LEAST_DRAWS), optima[0].factors.size
    noise = rng.standard_normal(size, precision().dtype)
    probes = None if len(optima) == 1 else _probes(rng, problem)
    draws, log_densities = zip(
        *(
            _draw(problem, x.factors, x.change, own, probes)
            for x, own in zip(optima, noise, strict=True)
        ),
        strict=True,
    )
    if probes is not None:
        _warn_if_starts_disagree(np.array(log_densities, float))

    def in_turn(*parts: Array) -> np.ndarray:
        flat = np.stack(parts, 1).reshape(-1, *parts[0].shape[1:])
        return flat[: math.prod(shape)].reshape(*shape, *flat.shape[1:])

    origin = np.arange(math.prod(shape)).reshape(shape) % kept
    return Result(jax.tree.map(in_turn, *draws[:kept]), {"start": origin}, losses=optima[0].losses)


def _probes(rng: np.random.Generator, problem: Problem) -> Rows:
    rows = problem.local_data()
    return problem.placement.agree(rows.take(rng.permutation(rows.size)[:_PROBES]))


def _warn_if_starts_disagree(log_densities: np.ndarray) -> None:
    """The axes are (start, draw, row), with the best start first."""
    means, variances = log_densities.mean(1), log_densities.var(1)
    gaps = np.sqrt(((means[1:] - means[0]) ** 2 / (variances[1:] + variances[0] + 1e-6)).mean(1))
    if 2 * (others := int((gaps > _MOST_GAP).sum())) >= len(means):
        warn(
            f"SVI's starts disagree: {others} of {len(means)} found densities that differ from the "
            "best one's by much more than its intervals allow. So the clustering is in more doubt "
            'than the fit shows. Compare with method="gibbs" or "nuts".'
        )


def _optimise(
    key: Array, problem: Problem, start: Start, batch_size: int, count: Callable[[int], Any]
) -> _Optimum:
    state = _first_state(key, problem, start)
    rate, losses, averages, factors = np.asarray(_FIRST_RATE), [], [], state.factors
    for _ in range(_MAX_STEPS // _WINDOW):
        state, loss, average = _advance(problem, batch_size, rate, state)
        losses.append(np.asarray(loss))
        averages.append(factors.by_site(factors.moments(np.asarray(average))))
        count(_WINDOW)
        if not np.isfinite(losses[-1]).any():
            raise RuntimeError(
                "The SVI loss is not finite. Can the components produce every observation?"
            )
        if len(averages) >= 3 and not _is_drifting(averages[-3:]):
            if rate <= _LAST_RATE:
                break
            rate, averages = np.asarray(rate / 4), averages[-1:]
    else:
        warn(f"SVI was still moving after {_MAX_STEPS:,} steps; do not trust it.")
    return _Optimum(factors, average, np.concatenate(losses))


def _final_loss(key: Array, problem: Problem, optimum: _Optimum, batch_size: int) -> float:
    state = _State(key, optimum.factors, Adam(_FIRST_RATE).init(optimum.change))
    return float(np.nanmean(_advance(problem, batch_size, np.asarray(0.0), state)[1]))


def _is_drifting(averages: list[dict[str, np.ndarray]]) -> bool:
    """Whether two moves between window averages point the same way, for any site.

    At the optimum noise alone moves the parameters, and successive moves are then uncorrelated or
    opposed. The minibatch loss is far too noisy to show this.
    """
    first, second, third = averages
    for name in first:
        before, after = (second[name] - first[name]).ravel(), (third[name] - second[name]).ravel()
        aligned = before @ after > 0.5 * np.linalg.norm(before) * np.linalg.norm(after)
        # The moves are in units of the posterior's standard deviation.
        if aligned and np.abs(after).max() > 0.3:
            return True
    return False


def _negative_elbo(
    problem: Problem, batch: Rows, factors: Factors, change: Array, noise: Array
) -> Array:
    """One draw's estimate.

    `Trace_ELBO` adds up the sites in the order of a set, which differs between processes. They
    would then compile different programs, whose exchanges do not match.
    """
    values, log_densities = draw_sites(problem, factors, change, noise)
    return sum(log_densities.values()) - log_density(problem.model, (batch,), {}, values)[0]


@staged
def _first_state(key: Array, problem: Problem, start: Start) -> _State:
    factors = factors_of(problem, start)
    adam = Adam(_FIRST_RATE).init(jnp.zeros(factors.change_shape))
    return problem.placement.replicate(_State(key, factors, adam))


@staged
def _advance(
    problem: Problem, batch_size: int, rate: Any, state: _State
) -> tuple[_State, Array, Array]:
    optimizer, factors = Adam(lambda step: rate), state.factors

    def step(carry: tuple[Any, Array], inputs: Any) -> tuple[tuple[Any, Array], Array]:
        (adam, total), (key, noise) = carry, inputs
        batch = problem.batch(key, batch_size)
        loss, gradient = jax.value_and_grad(_negative_elbo, 3)(
            problem, batch, factors, optimizer.get_params(adam), noise
        )
        is_finite = jnp.isfinite(loss) & jnp.isfinite(gradient).all()
        adam = jax.tree.map(partial(jnp.where, is_finite), optimizer.update(gradient, adam), adam)
        return (adam, total + optimizer.get_params(adam)), jnp.where(is_finite, loss, jnp.nan)

    keys, zeros = split(state.key, 1 + _WINDOW), jnp.zeros(factors.change_shape)
    # Inside the loop, XLA would copy the normal quantile into each kernel that uses the noise.
    noise = normal_from_uniform(open_uniform(state.key, (_WINDOW, factors.size), stream=1))
    (adam, total), losses = jax.lax.scan(step, (state.adam, zeros), (keys[1:], noise))
    return problem.placement.replicate((_State(keys[0], factors, adam), losses, total / _WINDOW))


@staged
def _draw(
    problem: Problem, factors: Factors, change: Array, noise: Real, probes: Rows | None
) -> tuple[Values, Array | None]:
    """Each draw's sites, and its log density at the probes."""

    def draw(noise: Array) -> tuple[Values, Array | None]:
        sites = draw_sites(problem, factors, change, noise)[0]
        with handlers.substitute(data=sites):
            measure = problem.sample_measure({})
        sites["weights"] = jnp.exp(measure.log_weights)
        if measure.log_remainder is not None:
            sites[RESIDUAL] = jnp.exp(measure.log_remainder)
        if measure.log_group_weights is not None:
            sites[GROUP_WEIGHTS] = jax.nn.softmax(sites.pop(LOG_GROUP_WEIGHTS))
        return sites, None if probes is None else measure.log_density(probes)

    return problem.placement.replicate(jax.lax.map(draw, noise))
