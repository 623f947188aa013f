"""Stochastic variational inference on minibatches, run until it stops making progress."""

from functools import partial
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
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.runs import Result, Settings
from numpyro_crm.mixture.svi.factors import Factors
from numpyro_crm.mixture.svi.guide import Points, guide
from numpyro_crm.mixture.svi.start import Start, find_start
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


class _State(NamedTuple):
    key: Array
    factors: Factors
    adam: Any


def run_svi(key: Array, problem: Problem, settings: Settings) -> Result:
    # A split in JAX would be compiled first.
    rng = np.random.default_rng([seed_from(key), 4])
    start_key, step_key = (
        as_key(words) for words in rng.integers(2**32, size=(2, 2), dtype=np.uint32)
    )
    start, problem = find_start(start_key, problem), problem.on_device()
    state = _first_state(step_key, problem, start)
    rate, losses, averages = np.asarray(_FIRST_RATE), [], []
    with settings.bar("svi", None) as bar:
        for _ in range(_MAX_STEPS // _WINDOW):
            state, loss, average = _advance(problem, settings.batch_size, rate, state)
            losses.append(np.asarray(loss))
            averages.append(state.factors.by_site(np.asarray(average)))
            bar.update(_WINDOW)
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
    shape = settings.num_chains, settings.num_samples
    noise = rng.standard_normal((shape[0] * shape[1], state.factors.size), precision().dtype)
    flat = _draw(problem, state.factors, average, noise)
    draws = {name: np.asarray(x).reshape(*shape, *x.shape[1:]) for name, x in flat.items()}
    return Result(draws, {}, losses=np.concatenate(losses))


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


def _run_guide(problem: Problem, points: Points) -> None:
    # NumPyro wants a key for each site, though none of these uses it.
    with handlers.seed(rng_seed=0):
        guide(problem, points, centred=True)


def _negative_elbo(
    problem: Problem, batch: Rows, factors: Factors, change: Array, noise: Array
) -> Array:
    """One draw's estimate.

    `Trace_ELBO` adds up the sites in the order of a set, which differs between processes. They
    would then compile different programs, whose exchanges do not match.
    """
    points, log_factors = factors.draw(change, noise)
    log_maps, trace = log_density(_run_guide, (problem, points), {}, {})
    log_p, _ = log_density(handlers.replay(problem.model, trace), (batch,), {"centred": True}, {})
    return log_factors + log_maps - log_p


@staged
def _first_state(key: Array, problem: Problem, start: Start) -> _State:
    factors = Factors(start)
    adam = Adam(_FIRST_RATE).init(jnp.zeros_like(factors.guess))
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

    keys, zeros = split(state.key, 1 + _WINDOW), jnp.zeros_like(factors.guess)
    # Inside the loop, XLA would copy the normal quantile into each kernel that uses the noise.
    noise = normal_from_uniform(open_uniform(state.key, (_WINDOW, factors.size), stream=1))
    (adam, total), losses = jax.lax.scan(step, (state.adam, zeros), (keys[1:], noise))
    return problem.placement.replicate((_State(keys[0], factors, adam), losses, total / _WINDOW))


@staged
def _draw(problem: Problem, factors: Factors, change: Array, noise: Real) -> dict[str, Array]:
    def draw(noise: Array) -> dict[str, Array]:
        trace = handlers.trace(_run_guide).get_trace(problem, factors.draw(change, noise)[0])
        sites = {
            name: site["value"]
            for name, site in trace.items()
            if site["type"] == "sample" and not site["infer"].get("is_auxiliary")
        }
        return sites | {"weights": jax.nn.softmax(sites["log_weights"])}

    return problem.placement.replicate(jax.lax.map(draw, noise))
