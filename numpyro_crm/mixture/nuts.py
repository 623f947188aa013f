"""NUTS, with the chains in threads so that they use all cores without any JAX configuration."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import NUTS, init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy

from numpyro_crm._runtime.arrays import precision
from numpyro_crm._runtime.staging import precompiled, staged
from numpyro_crm._runtime.upstream import ParamInfo
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.runs import Result, Settings, side_by_side

_TARGET_ACCEPTANCE = 0.9
_ATTEMPTS = 20
# Chunks of one length let a compiled program serve any number of steps.
_CHUNK = 50


def run_nuts(key: Array, problem: Problem, settings: Settings) -> Result:
    if problem.sharded:
        raise ValueError('Sharded data are fitted by method="svi" or "gibbs".')
    problem = problem.on_device()
    double = precision().bits == 64
    starts = [
        _valid_start(each, problem, settings) for each in jax.random.split(key, settings.num_chains)
    ]
    # The workers only run this program. They have none of the caller's settings to trace it with.
    program = precompiled(_advance, problem, settings.num_warmup, starts[0])

    def run(state: Any) -> Iterator[tuple[int, Any]]:
        for first in range(0, settings.steps, _CHUNK):
            with jax.enable_x64(double):
                state, outputs = program(problem, settings.num_warmup, state)
            keep = settings.keeps(first + np.arange(1, _CHUNK + 1))
            kept = jax.tree.map(lambda x, keep=keep: np.asarray(x)[keep], outputs)
            yield min(_CHUNK, settings.steps - first), kept

    chunks = side_by_side("nuts", run, starts, settings)
    chains = [jax.tree.map(lambda *parts: np.concatenate(parts), *each) for each in chunks]
    return Result(*jax.tree.map(lambda *parts: np.stack(parts), *chains))


def _valid_start(key: Array, problem: Problem, settings: Settings) -> Any:
    for attempt in range(_ATTEMPTS):
        state = _start(jax.random.fold_in(key, attempt), problem, settings.num_warmup)
        if np.isfinite(state.potential_energy):
            return state
    raise RuntimeError(
        f"NUTS found no start with a finite density in {_ATTEMPTS} tries. Check that "
        "the components can produce every observation."
    )


def _kernel(problem: Problem) -> NUTS:
    energy = partial(potential_energy, problem.model, (), {})
    return NUTS(potential_fn=energy, target_accept_prob=_TARGET_ACCEPTANCE)


@staged
def _start(key: Array, problem: Problem, num_warmup: int) -> Any:
    key, position_key = jax.random.split(key)
    seeded = handlers.seed(problem.model, position_key)
    model = handlers.substitute(seeded, substitute_fn=init_to_uniform)
    position = {
        name: biject_to(site["fn"].support).inv(site["value"])
        for name, site in handlers.trace(model).get_trace().items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    # The gradient would be compiled a second time for this one use. Without it the first steps are
    # worse proposals, until one is accepted.
    energy = potential_energy(problem.model, (), {}, position)
    first = ParamInfo(position, energy, jax.tree.map(jax.numpy.zeros_like, position))
    state = _kernel(problem).init(key, num_warmup, first)
    # Weakly typed fields would make the second chunk compile again.
    return jax.tree.map(
        lambda x: x if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x.astype(x.dtype),
        jax.tree.map(jax.numpy.asarray, state),
    )


@staged
def _advance(problem: Problem, num_warmup: int, state: Any) -> tuple[Any, Any]:
    kernel = _kernel(problem)
    # This sets the kernel's warm-up schedule; the state that it makes is not needed.
    kernel.init(state.rng_key, num_warmup, ParamInfo(state.z, state.potential_energy, state.z_grad))

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        stats = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
            "n_steps": state.num_steps,
        }
        draw = constrain_fn(problem.model, (), {}, state.z, return_deterministic=True)
        return state, (draw, stats)

    return jax.lax.scan(step, state, length=_CHUNK)
