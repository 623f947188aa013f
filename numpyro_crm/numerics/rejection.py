"""Vectorised rejection sampling, and an exact sampler for log-concave densities."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape, in_blocks, leading
from numpyro_crm._runtime.loops import while_loop
from numpyro_crm.numerics.quadrature import distance_of_drop
from numpyro_crm.numerics.roots import with_slope, without_gradient
from numpyro_crm.numerics.uniforms import open_uniform

Proposal = Callable[..., tuple[Array, Array]]
"""Maps arrays of uniforms and the parameters to candidates and whether each is rejected."""

_MAX_ROUNDS = 500
_GROUP = 16


def rejection_sample(
    key: Array, propose: Proposal, parameters: Any, shape: Shape, uniforms: int = 2
) -> Array:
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
        return in_blocks(jnp.broadcast_to(leaf, shape).ravel(), max(columns, 1)).reshape(
            rows, columns
        )

    grouped = jax.tree.map(in_groups, without_gradient(parameters))
    row = jnp.arange(rows)[:, None]

    def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, pending, count = state
        first = jnp.where(pending, row, rows - 1).min(0, keepdims=True)
        chosen = jax.tree.map(
            lambda leaf: jnp.take_along_axis(leaf, first, 0) if leaf.ndim else leaf, grouped
        )
        candidates, rejected = propose(
            *open_uniform(key, (uniforms, 1, columns), count + 1), chosen
        )
        replace = pending & (row == first) & ~rejected
        return jnp.where(replace, candidates, values), pending & ~replace, count + 1

    if rows > 1:
        start = propose(*open_uniform(key, (uniforms, rows, columns), 1), grouped)
    else:
        start = jnp.zeros((1, columns)), jnp.ones((1, columns), bool)
    values, pending, _ = while_loop(
        lambda state: state[1].any() & (state[2] < _MAX_ROUNDS), retry, (*start, jnp.asarray(1))
    )
    return jnp.where(pending, jnp.nan, values).ravel()[:size].reshape(shape)


class Envelope(NamedTuple):
    """Lies above a log-concave density: flat about its mode, and then exponential on each side."""

    left_width: Array
    left_rate: Array
    right_width: Array
    right_rate: Array
    right_mass: Array

    def draw(self, position: Array) -> tuple[Array, Array]:
        """From a uniform: an offset from the mode, and the envelope's log height there, or NaN."""
        left_width, left_rate, right_width, right_rate, right_mass = self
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
        return offset, jnp.where(level > 0, log_level, jnp.nan)


def log_concave_envelope(
    log_ratio: Callable[[Array], Array], scale: Array, limit: Real = math.inf
) -> Envelope:
    """The envelope that is tangent where the log density has fallen by 1, and ends at `limit`.

    `log_ratio(offset)` is the log density less its value at the mode, and `scale` a lower bound on
    its width. Over 60% of proposals pass, whatever the density.
    """

    def flanks(distance: Array) -> Array:
        return log_ratio(leading(np.array([-1.0, 1.0]), scale.ndim) * distance)

    # Where the tangent on each side leaves the flat top, and how fast it then falls.
    distance = distance_of_drop(flanks, 1.0, jnp.stack([scale, scale]) / 2, span=1e8, rounds=3)
    value, slope = with_slope(flanks, distance)
    (left_width, right_width), (left_rate, right_rate) = distance - value / slope, -slope
    has_tail = (right_rate > 0) & (right_width < limit) & (limit > 0)
    right_width = jnp.where(has_tail, right_width, limit)
    right_rate = jnp.where(has_tail, right_rate, 1.0)
    right_mass = -jnp.expm1(-right_rate * (limit - right_width)) / right_rate
    return Envelope(left_width, left_rate, right_width, right_rate, right_mass)


def sample_log_concave(
    key: Array,
    log_ratio: Callable[[Array, Any], Array],
    parameters: Any,
    scale: Array,
    shape: Shape,
    limit: Real = math.inf,
) -> Array:
    """Offsets from the mode of a log-concave density, up to `limit`. They carry no gradient.

    `log_ratio(offset, parameters)` and `scale`, which has the parameters' shape, are as in
    `log_concave_envelope`.
    """
    parameters, scale, limit = without_gradient((parameters, scale, limit))
    envelope = log_concave_envelope(lambda offset: log_ratio(offset, parameters), scale, limit)

    def propose(position: Array, height: Array, arguments: Any) -> tuple[Array, Array]:
        parameters, envelope = arguments
        offset, log_level = envelope.draw(position)
        rejected = jnp.log(height) + log_level > log_ratio(offset, parameters)
        return offset, rejected | jnp.isnan(log_level)

    return jnp.minimum(rejection_sample(key, propose, (parameters, envelope), shape), limit)
