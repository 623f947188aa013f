"""A smooth increasing map through given values."""

import jax.numpy as jnp
from jax import Array


def increasing_spline(values: Array, position: Array) -> Array:
    """The cubic B-spline on increasing control `values` at positions 0, 1, …, linear beyond them.

    The last axis of `values` runs over the positions; the others broadcast against `position`.
    """
    steps = jnp.diff(values)
    offset = position[..., None] - jnp.arange(1, values.shape[-1] - 1)
    # Each change of slope enters through a ramp whose corner is rounded over two positions.
    corner = jnp.where(jnp.abs(offset) < 1, 1 - jnp.where(offset < 0, -offset, offset), 0.0)
    ramps = jnp.where(offset < 0, 0.0, offset) + corner**3 / 6
    return values[..., 0] + steps[..., 0] * position + (jnp.diff(steps) * ramps).sum(-1)
