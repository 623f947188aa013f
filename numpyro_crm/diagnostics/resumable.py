"""Chains that can be lengthened. NumPyro's `MCMC` compiles again for each chain and each run."""

import math
from operator import attrgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC
from tqdm.auto import tqdm

from numpyro_crm._runtime.arrays import strongly_typed
from numpyro_crm._runtime.upstream import finished_mcmc

_CHAINS = 2
_CHUNK = 100
_WARMUP = 400
STEP = _CHAINS * _CHUNK
"""The draws by which a run grows."""


class Run:
    """The warmed-up chains of a kernel whose model needs no arguments."""

    def __init__(self, key: jax.Array, kernel: Any, name: str, bar: tqdm) -> None:
        self._kernel = kernel
        self._name = name
        self._bar = bar
        self._chunks: list[dict[str, Any]] = []
        bar.set_description(f"{name}, warming up")
        keys = jax.random.split(key, _CHAINS)
        self._states = [strongly_typed(kernel.init(x, _WARMUP, None, (), {})) for x in keys]
        self._program = jax.jit(self._chunk).lower(self._states[0]).compile()
        for chunk in range(1, _WARMUP // _CHUNK + 1):
            self._advance()
            if chunk == _WARMUP // _CHUNK // 2:
                self._states = _rescued(self._states)

    @property
    def draws(self) -> int:
        return STEP * len(self._chunks)

    def has_room(self, most_draws: int) -> bool:
        return self.draws + STEP <= most_draws

    def lengthen(self, most_draws: int) -> None:
        self._bar.set_description(self._name)
        while self.has_room(most_draws):
            self._chunks.append(self._advance())
            self._bar.update(STEP)

    def as_mcmc(self) -> MCMC:
        fields = jax.tree.map(lambda *x: np.concatenate(x, 1), *self._chunks)
        last_state = jax.tree.map(lambda *x: jnp.stack(x), *self._states)
        return finished_mcmc(self._kernel, _WARMUP, fields, last_state)

    def _chunk(self, state: Any) -> tuple[Any, dict[str, Any]]:
        kernel = self._kernel

        def step(state: Any, _: None) -> tuple[Any, dict[str, Any]]:
            state = kernel.sample(state, (), {})
            fields = {name: attrgetter(name)(state) for name in kernel.default_fields}
            sites = kernel.postprocess_fn((), {})(getattr(state, kernel.sample_field))
            return state, fields | {kernel.sample_field: sites}

        return jax.lax.scan(step, state, length=_CHUNK)

    def _advance(self) -> dict[str, Any]:
        # In turn: XLA can take gigabytes a second when two threads run one program.
        ends = [jax.block_until_ready(self._program(state)) for state in self._states]
        self._states = [state for state, _ in ends]
        return jax.tree.map(lambda *x: np.stack(x), *(fields for _, fields in ends))


def _rescued(states: list[Any]) -> list[Any]:
    """A chain that is far behind takes the best one's place, and keeps its own key.

    The first steps of a warm-up can throw α so near 0 that one atom has all the weight, and the
    chain stays there. Chains in modes of like energy stay apart, so that R-hat sees them.
    """
    best = min(states, key=lambda state: state.potential_energy)
    # The energy of d normal coordinates has a standard deviation of √(d/2).
    margin = 20 + 5 * math.sqrt(sum(x.size for x in jax.tree.leaves(best.z)))
    return [
        best._replace(rng_key=state.rng_key)
        if state.potential_energy > best.potential_energy + margin
        else state
        for state in states
    ]
