"""Generalized Stirling numbers, in logs and with derivatives in σ.

S(n + 1, k) = (n − kσ) S(n, k) + S(n, k − 1). They are scaled to D(n, k) = k! S(n, k) / n!, the
coefficient of yⁿ in ((1 − (1 − y)^σ)/σ)ᵏ. Rounding would build up in a log of several hundred, so
the whole part of each is carried apart.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import as_float
from numpyro_crm._runtime.loops import scan
from numpyro_crm.numerics.roots import with_slope

# It stands for the log of 0, and is far below that of any D(n, k) with k ≤ n.
_ABSENT = -1e4


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_stirling_rows(count: int, sigma: Array, places: Array) -> Array:
    """(row, *batch, k): log D(n, k) in the row `places[n − 1]`, for n and k from 1 to len(places).

    There are `count` rows. The last takes every n that is not wanted.
    """
    size = len(places)
    k, rest = as_float(np.arange(1, size + 1)), 1 - sigma[..., None]

    def shifted(x: Array, first: float) -> Array:
        return jnp.concatenate([jnp.full_like(x[..., :1], first), x[..., :-1]], -1)

    def step(state: tuple[Array, Array, Array], given: tuple[Array, Array]) -> tuple[Any, None]:
        (whole, fraction, rows), (n, place) = state, given
        rows = jax.lax.dynamic_update_index_in_dim(rows, whole + fraction, place, 0)
        left_whole, left_fraction = shifted(whole, _ABSENT), shifted(fraction, 0.0)
        gap = (whole - left_whole) + (fraction - left_fraction)
        own, ratio = jnp.where(k > n, 0.0, n - k + k * rest), jnp.exp(jnp.where(gap > 0, -gap, gap))
        is_own = (gap > 0) & (k <= n)
        total = jnp.where(is_own, own + k * ratio, own * ratio + k)
        fraction = jnp.where(is_own, fraction, left_fraction) + jnp.log(total / (n + 1))
        carry = jnp.floor(fraction + 0.5)
        whole = jnp.where(k > n + 1, _ABSENT, jnp.where(is_own, whole, left_whole) + carry)
        return (whole, fraction - carry, rows), None

    zeros = jnp.zeros((*sigma.shape, size))
    start = zeros + jnp.where(k > 1, _ABSENT, 0.0), zeros, jnp.zeros((count, *zeros.shape))
    return scan(step, start, (k, places))[0][2]


@log_stirling_rows.defjvp
def _log_stirling_rows_jvp(count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The slope is carried along, where a reverse pass would keep every row."""
    sigma, places = primals
    rows, slope = with_slope(lambda x: log_stirling_rows.fun(count, x, places), sigma)
    return rows, slope * tangents[0][..., None]
