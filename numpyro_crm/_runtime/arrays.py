"""The working precision, and the array conventions that all numerical code shares."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Real: TypeAlias = Array | np.ndarray | float
Shape: TypeAlias = tuple[int, ...]

_CHUNK = 4096


def precision() -> np.finfo:
    """The limits of JAX's default float, in which every result is computed."""
    return np.finfo(jnp.result_type(float))


def by_precision(single: float, double: float) -> float:
    """Choose a setting by the working precision."""
    return double if precision().bits == 64 else single


def negligible_drop() -> float:
    """How far a log integrand must fall before the rest is lost to rounding."""
    return -math.log(precision().eps)


def as_float(value: Real) -> Array:
    return jnp.asarray(value, jnp.result_type(float))


def strongly_typed(tree: Any) -> Any:
    """A sampler's first state has weakly typed fields, for which a program would compile again."""
    return jax.tree.map(
        lambda x: x if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x.astype(x.dtype),
        jax.tree.map(jnp.asarray, tree),
    )


def broadcast_floats(*values: Real) -> list[Array]:
    return list(jnp.broadcast_arrays(*map(as_float, values)))


def common_shape(*values: Real) -> Shape:
    return jnp.broadcast_shapes(*map(jnp.shape, values))


def leading(nodes: Real, ndim: int) -> Array:
    """Put nodes in front of `ndim` batch axes, so that parameters broadcast against them."""
    return as_float(nodes).reshape(jnp.shape(nodes) + (1,) * ndim)


def in_blocks(values: Any, length: int, fill: int | None = None) -> Any:
    """The first axis as (block, entry). `fill`, or else the last entry, fills the last block."""
    pad: Any = np.pad if isinstance(values, np.ndarray) else jnp.pad
    padding = [(0, -len(values) % length)] + [(0, 0)] * (values.ndim - 1)
    mode = {"mode": "edge"} if fill is None else {"constant_values": fill}
    return pad(values, padding, **mode).reshape(-1, length, *values.shape[1:])


def map_in_chunks(function: Callable[..., Array], *arguments: Real) -> Array:
    """Apply an elementwise function whose work arrays are many times the size of its input.

    Memory stays linear with a small constant, under `grad` too.
    """
    shape = common_shape(*arguments)
    size = math.prod(shape)
    if size <= 4 * _CHUNK:
        return function(*arguments)

    def in_rows(argument: Real) -> Array:
        return in_blocks(jnp.broadcast_to(argument, shape).ravel(), _CHUNK)

    @jax.checkpoint
    def on_row(row: dict[int, Array]) -> Array:
        return function(*(row.get(i, argument) for i, argument in enumerate(arguments)))

    rows = {i: in_rows(argument) for i, argument in enumerate(arguments) if jnp.ndim(argument)}
    return jax.lax.map(on_row, rows).ravel()[:size].reshape(shape)
