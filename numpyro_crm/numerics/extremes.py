"""Logs of numbers too small or too large to compute with in the working precision."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import Real, as_float, precision
from numpyro_crm._runtime.checks import is_concrete


def held_with_log(value: Real) -> tuple[Array, Array]:
    """`value`, held among the normal floats if it is positive and finite, and its own log."""
    if isinstance(value, Array) or not is_concrete(value):
        return _on_device(as_float(value))
    # NumPy takes the log of 1e-50 before float32 can round it to 0.
    x = np.asanyarray(value, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_x = np.log(x)
    return as_float(_held(np, x, log_x)), as_float(log_x)


@jax.custom_jvp
def with_headroom(w: Array) -> Array:
    """`w`, but under differentiation a positive one is held at 5e-31, or 1e-246 in float64.

    A model scales a weight and divides by it. At the least float the first gives 0 and the second
    infinity, and the NaN in the gradient would be a wall for the sampler.
    """
    return w


@with_headroom.defjvp
def _with_headroom_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (w,), (change,) = primals, tangents
    least = float(precision().tiny) ** 0.8
    is_held = (w > 0) & (w < least)
    return jnp.where(is_held, least, w), jnp.where(is_held, 0.0, change)


@jax.jit
def _on_device(x: Array) -> tuple[Array, Array]:
    """XLA's arithmetic takes a subnormal number for 0, but its bits count the least float."""
    limits = precision()
    bits = jax.lax.bitcast_convert_type(x, f"int{limits.bits}")
    count = bits & np.iinfo(bits.dtype).max
    small = count < 2**limits.nmant
    from_bits = jnp.log(as_float(count)) + (limits.minexp - limits.nmant) * math.log(2)
    edge = jnp.where(count == 0, -jnp.inf, jnp.where(bits > 0, from_bits, jnp.nan))
    log_x = jnp.where(small, edge, jnp.log(jnp.where(small, 1.0, x)))
    return _held(jnp, x, log_x), log_x


def _held(xp: Any, x: Any, log_x: Any) -> Any:
    limits = precision()
    return xp.where(xp.isfinite(log_x), xp.clip(x, limits.tiny, limits.max), x)
