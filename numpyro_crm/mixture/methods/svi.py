"""Stochastic variational inference on minibatches, run until it stops making progress."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import log_density
from numpyro.optim import Adam

from numpyro_crm.mixture.data.observations import Observations
from numpyro_crm.mixture.methods.run import Result, Settings
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.variational.guide import Seeded, guide, initial_parameters
from numpyro_crm.mixture.variational.start import Start, find_start
from numpyro_crm.numerics.staging import staged
from numpyro_crm.numerics.uniforms import split

_WINDOW = 100
_MAX_STEPS = 30_000
_FIRST_RATE = 0.05
_LAST_RATE = 0.004


class _State(NamedTuple):
    key: Array
    adam: Any


def run_svi(key: Array, problem: Problem, settings: Settings) -> Result:
    start_key, step_key, draw_key = split(key, 3)
    start, problem = find_start(start_key, problem), problem.on_device()
    state = _first_state(step_key, problem, start)
    rate, losses, averages = np.asarray(_FIRST_RATE), [], []
    with settings.bar("svi", None) as bar:
        for _ in range(_MAX_STEPS // _WINDOW):
            state, loss, average = _advance(problem, settings.batch_size, rate, state)
            losses.append(np.asarray(loss))
            averages.append(jax.tree.map(np.asarray, average))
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
            warnings.warn(
                f"SVI was still moving after {_MAX_STEPS:,} steps; do not trust it.", stacklevel=4
            )
    shape = settings.num_chains, settings.num_samples
    flat = _draw(draw_key, problem, averages[-1], shape[0] * shape[1])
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
        # The moves are in units of the posterior's spread.
        if aligned and np.abs(after).max() > 0.3:
            return True
    return False


def _no_start(key: Array) -> Start:
    raise AssertionError("The parameters are given, so the guide needs no start.")


def _negative_elbo(key: Array, problem: Problem, batch: Observations, parameters: Any) -> Array:
    """One draw's estimate.

    `Trace_ELBO` adds up the sites in the order of a set, which differs between processes. They
    would then compile different programs, whose exchanges do not match.
    """
    seeded = Seeded(guide, key)
    log_q, trace = log_density(seeded, (problem, _no_start), {"centred": True}, parameters)
    log_p, _ = log_density(handlers.replay(problem.model, trace), (batch,), {"centred": True}, {})
    return log_q - log_p


@staged
def _first_state(key: Array, problem: Problem, start: Start) -> _State:
    parameters = initial_parameters(start)
    return problem.replicate(_State(key, Adam(_FIRST_RATE).init(parameters)))


@staged
def _advance(
    problem: Problem, batch_size: int, rate: Any, state: _State
) -> tuple[_State, Array, Any]:
    optimizer = Adam(lambda step: rate)

    def step(carry: tuple[_State, Any], _: None) -> tuple[tuple[_State, Any], Array]:
        state, total = carry
        key, batch_key, elbo_key = split(state.key, 3)
        batch = problem.batch(batch_key, batch_size)

        def loss(parameters: Any) -> tuple[Array, None]:
            return _negative_elbo(elbo_key, problem, batch, parameters), None

        (value, _), adam = optimizer.eval_and_stable_update(loss, state.adam)
        return (_State(key, adam), jax.tree.map(jnp.add, total, optimizer.get_params(adam))), value

    zeros = jax.tree.map(jnp.zeros_like, optimizer.get_params(state.adam))
    (state, total), losses = jax.lax.scan(step, (state, zeros), length=_WINDOW)
    return problem.replicate((state, losses, jax.tree.map(lambda x: x / _WINDOW, total)))


@staged
def _draw(key: Array, problem: Problem, parameters: Any, count: int) -> dict[str, Array]:
    def draw(key: Array) -> dict[str, Array]:
        seeded = Seeded(handlers.substitute(guide, parameters), key)
        trace = handlers.trace(seeded).get_trace(problem, _no_start, centred=True)
        sites = {
            name: site["value"]
            for name, site in trace.items()
            if site["type"] == "sample" and not site["infer"].get("is_auxiliary")
        }
        return sites | {"weights": jax.nn.softmax(sites["log_weights"])}

    return problem.replicate(jax.lax.map(draw, split(key, count)))
