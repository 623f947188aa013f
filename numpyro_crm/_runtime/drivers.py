"""What runs the loop and the bookkeeping of an adaptive method, around functions written in JAX.

Compiled with its loops, a nested integral holds sixteen copies of its integrand and takes seconds
to compile. Where nothing is traced NumPy can drive it, and then each function compiles once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from numpyro_crm._runtime.arrays import Shape, in_blocks
from numpyro_crm._runtime.loops import while_loop
from numpyro_crm._runtime.staging import precompiled_partial


class Driver(NamedTuple):
    xp: Any
    stop_gradient: Callable[[Any], Any]
    logsumexp: Callable[[Any, Any], Any]
    while_loop: Callable[..., Any]
    bind: Callable[[Callable[..., Any], Any, Shape, int], Callable[..., Any]]
    """From a `staged` elementwise `function(parameters, *points)`, its parameters, their batch
    shape and a usual number of points: a function of points that have any leading axes."""

    def leading(self, nodes: Any, ndim: int) -> Any:
        return self.xp.asarray(nodes, float).reshape(np.shape(nodes) + (1,) * ndim)


def _python_loop(go_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    while go_on(state):
        state = step(state)
    return state


def _in_chunks(
    function: Callable[..., Any], parameters: Any, shape: Shape, length: int
) -> Callable[..., Any]:
    programs: list[Callable[..., Any]] = []

    def call(*points: Any) -> Any:
        full = np.broadcast_shapes(shape, *map(np.shape, points))
        # An axis along which the parameters do not vary is one of points.
        padded = (1,) * (len(full) - len(shape)) + shape
        order = np.argsort([size != 1 for size in padded], kind="stable")
        moved = [np.broadcast_to(np.asarray(x, float), full).transpose(order) for x in points]
        flat = [x.reshape(-1, *shape) for x in moved]
        size = len(flat[0])
        rows = in_blocks(np.arange(size), length)
        if not programs:
            programs.append(precompiled_partial(function, parameters, *(x[rows[0]] for x in flat)))

        def joined(*parts: Any) -> Any:
            return np.concatenate(parts)[:size].reshape(moved[0].shape).transpose(order.argsort())

        return jax.tree.map(joined, *(programs[0](*(x[chunk] for x in flat)) for chunk in rows))

    return call


IN_JAX = Driver(
    jnp,
    jax.lax.stop_gradient,
    logsumexp,
    while_loop,
    lambda function, parameters, shape, length: partial(function, parameters),
)
IN_NUMPY = Driver(np, lambda x: x, np.logaddexp.reduce, _python_loop, _in_chunks)
"""For concrete values. Infinities are expected, so run it under `np.errstate(all="ignore")`."""
