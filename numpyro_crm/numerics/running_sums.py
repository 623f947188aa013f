"""Running sums in logs that compile quickly under differentiation.

JAX's `cumlogsumexp` unrolls its derivative into kernels for each of log₂(length) levels, which take
longer to compile than all the rest of a density. Two short loops take a few kernels at any length.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from numpyro_crm._runtime.arrays import in_blocks, precision
from numpyro_crm._runtime.loops import scan

Scaled = tuple[Array, Array]
"""A number as `exp(shift) * factor`. The factor carries the derivatives."""


def log_running_sum(log_terms: Array) -> Array:
    """`log(cumsum(exp(log_terms)))` of a vector of finite logs."""
    size = len(log_terms)
    blocks = in_blocks(log_terms, math.isqrt(size)).T
    shift = stop_gradient(blocks)
    within = _running((shift, jnp.exp(blocks - shift)), inclusive=True)
    before = _running(jax.tree.map(lambda x: x[-1], within), inclusive=False)
    shift, factor = _add(before, within)
    return (shift + jnp.log(factor)).T.ravel()[:size]


def _running(terms: Scaled, *, inclusive: bool) -> Scaled:
    """Along the first axis, the sum of the terms before each, or up to it."""

    def step(before: Scaled, term: Scaled) -> tuple[Scaled, Scaled]:
        total = _add(before, term)
        return total, total if inclusive else before

    nothing = jnp.full_like(terms[0][0], precision().min / 2), jnp.zeros_like(terms[1][0])
    return scan(step, nothing, terms)[1]


def _add(first: Scaled, second: Scaled) -> Scaled:
    shift = jnp.maximum(first[0], second[0])
    return shift, first[1] * jnp.exp(first[0] - shift) + second[1] * jnp.exp(second[0] - shift)
