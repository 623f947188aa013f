"""Vectorised rejection sampling, and an exact sampler for log-concave densities."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm.numerics.arrays import Real, Shape, leading
from numpyro_crm.numerics.loops import while_loop
from numpyro_crm.numerics.quadrature import distance_of_drop
from numpyro_crm.numerics.roots import with_slope, without_gradient
from numpyro_crm.numerics.uniforms import open_uniform

Proposal = Callable[..., tuple[Array, Array]]
"""Maps two arrays of uniforms and the parameters to candidates and whether each is rejected."""

_MAX_ROUNDS = 500
_GROUP = 16


def rejection_sample(key: Array, propose: Proposal, parameters: Any, shape: Shape) -> Array:
    """Draws of the given shape, against which the parameters broadcast. They carry no gradient.

    Draws are laid out in groups, and a retry proposes once for each group. So the few rejections
    in a large array do not make all of it pay for further rounds. Stream 0 of the key is left
    for the caller.
    """
    size = math.prod(shape)
    rows = _GROUP if size >= 2**15 else 1
    columns = -(-size // rows)

    def in_groups(leaf: Array) -> Array:
        if jnp.size(leaf) == 1:
            return jnp.reshape(leaf, ())
        flat = jnp.broadcast_to(leaf, shape).ravel()
        return jnp.pad(flat, (0, rows * columns - size), mode="wrap").reshape(rows, columns)

    grouped = jax.tree.map(in_groups, without_gradient(parameters))
    row = jnp.arange(rows)[:, None]

    def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, pending, count = state
        first = jnp.where(pending, row, rows - 1).min(0, keepdims=True)
        chosen = jax.tree.map(
            lambda leaf: jnp.take_along_axis(leaf, first, 0) if leaf.ndim else leaf, grouped
        )
        candidates, rejected = propose(*open_uniform(key, (2, 1, columns), count + 1), chosen)
        replace = pending & (row == first) & ~rejected
        return jnp.where(replace, candidates, values), pending & ~replace, count + 1

    if rows > 1:
        start = propose(*open_uniform(key, (2, rows, columns), 1), grouped)
    else:
        start = jnp.zeros((1, columns)), jnp.ones((1, columns), bool)
    values, pending, _ = while_loop(
        lambda state: state[1].any() & (state[2] < _MAX_ROUNDS), retry, (*start, jnp.asarray(1))
    )
    return jnp.where(pending, jnp.nan, values).ravel()[:size].reshape(shape)


def sample_log_concave(
    key: Array,
    log_ratio: Callable[[Array, Any], Array],
    parameters: Any,
    scale: Array,
    shape: Shape,
    limit: Real = math.inf,
) -> Array:
    """Offsets from the mode of a log-concave density, up to `limit`. They carry no gradient.

    `log_ratio(offset, parameters)` is the log density less its value at the mode, and `scale` a
    lower bound on its width, with the parameters' shape. The envelope is flat on top and tangent
    where the log density has fallen by 1, so over 60% of proposals pass whatever the parameters.
    """
    parameters, scale, limit = without_gradient((parameters, scale, limit))

    def flanks(distance: Array) -> Array:
        return log_ratio(leading(np.array([-1.0, 1.0]), scale.ndim) * distance, parameters)

    # Where the tangent on each side leaves the flat top, and how fast it then falls.
    distance = distance_of_drop(flanks, 1.0, jnp.stack([scale, scale]) / 2, span=1e8, rounds=3)
    value, slope = with_slope(flanks, distance)
    (left_width, right_width), (left_rate, right_rate) = distance - value / slope, -slope
    has_tail = (right_rate > 0) & (right_width < limit) & (limit > 0)
    right_width = jnp.where(has_tail, right_width, limit)
    right_rate = jnp.where(has_tail, right_rate, 1.0)
    right_mass = -jnp.expm1(-right_rate * (limit - right_width)) / right_rate
    envelope = (left_width, left_rate, right_width, right_rate, right_mass)

    def propose(position: Array, height: Array, arguments: Any) -> tuple[Array, Array]:
        parameters, (left_width, left_rate, right_width, right_rate, right_mass) = arguments
        start, end = -left_width - 1 / left_rate, right_width + right_mass
        # The envelope's tails are folded into flat pieces of the same area.
        flat = start + position * (end - start)
        left, right = flat < -left_width, flat > right_width
        level = jnp.where(
            left, position * (end - start) * left_rate, 1 - (flat - right_width) * right_rate
        )
        log_level = jnp.log(jnp.where(left | right, level, 1.0))
        offset = jnp.where(left, log_level / left_rate - left_width, flat)
        offset = jnp.where(right, right_width - log_level / right_rate, offset)
        rejected = jnp.log(height) + log_level > log_ratio(offset, parameters)
        return offset, rejected | (level <= 0)

    return jnp.minimum(rejection_sample(key, propose, (parameters, envelope), shape), limit)
