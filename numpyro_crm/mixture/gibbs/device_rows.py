"""What one device does with its rows: a pass in bounded memory, and a label for each."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import in_blocks

_CHUNK = 1024


def map_rows(function: Callable[[Any], Array], rows: Any) -> Array:
    """Apply a function, which keeps the first axis, to a pytree of rows a chunk at a time."""
    size = len(jax.tree.leaves(rows)[0])
    if size <= 2 * _CHUNK:
        return function(rows)
    result = jax.lax.map(function, jax.tree.map(lambda column: in_blocks(column, _CHUNK), rows))
    return result.reshape(-1, *result.shape[2:])[:size]


def draw_categories(logits: Array, uniform: Array) -> Array:
    """Categorical draws along the first axis by inversion, at one random number each.

    Where a logit is NaN the draw is one past the last category, so no count includes it.
    """
    weights = jnp.exp(logits - logits.max(0))
    size = len(weights)
    # On a CPU a small triangular product is much faster than `cumsum`.
    totals = jnp.tri(size) @ weights if size <= 128 else jnp.cumsum(weights, 0)
    # Rounding in the totals must never select a category of weight 0.
    reached = (totals >= uniform * totals[-1]) & (weights > 0)
    index = jnp.arange(size).reshape(-1, *[1] * uniform.ndim)
    return jnp.where(reached, index, size - 1 + jnp.isnan(totals[-1])).min(0)
