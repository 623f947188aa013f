"""JAX's loops, for a state that starts from constants.

Under `shard_map` a value's type says whether it varies between devices, and a loop's state must
keep its type. A constant start does not vary, though the state after one step may.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from numpyro_crm._runtime.upstream import in_shard_map

State = TypeVar("State")


def while_loop(
    go_on: Callable[[State], Any], step: Callable[[State], State], start: State
) -> State:
    return jax.lax.while_loop(go_on, step, _typed_as_later(step, start))


def scan(
    step: Callable[[State, Any], tuple[State, Any]], start: State, xs: Any = None, **options: Any
) -> tuple[State, Any]:
    def first_step(state: State) -> State:
        return step(state, jax.tree.map(lambda x: x[0], xs))[0]

    is_empty = any(len(x) == 0 for x in jax.tree.leaves(xs))
    return jax.lax.scan(
        step, start if is_empty else _typed_as_later(first_step, start), xs, **options
    )


def _typed_as_later(step: Callable[[State], State], state: State) -> State:
    if not in_shard_map():
        return state
    # Each round can only add variation, so this ends. The compiler removes the untaken steps.
    while True:
        before = list(map(jax.typeof, jax.tree.leaves(state)))
        later = jax.lax.stop_gradient(step(state))
        state = jax.tree.map(lambda now, later: jnp.where(True, now, later), state, later)
        if before == list(map(jax.typeof, jax.tree.leaves(state))):
            return state
