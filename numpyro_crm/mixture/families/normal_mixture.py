"""The log density of a mixture of normals, tuned for its gradient."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.products import matmul


def log_normal_mixture(log_weights: Array, loc: Array, variance: Array, x: Array) -> Array:
    """log Σₖ wₖ N(xᵢ; locₖ, varianceₖ), for each i."""
    return _log_sum(log_weights - 0.5 * jnp.log(2 * math.pi * variance), loc, 0.5 / variance, x)


def _terms(height: Array, loc: Array, sharpness: Array, x: Array) -> tuple[Array, Array, Array]:
    """The terms of each sum and their total, both divided by exp(top); and top."""

    def relative_to(find_top: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
        # The square is not expanded, which would lose narrow components far from the origin.
        logits = height[:, None] - sharpness[:, None] * (x - loc[:, None]) ** 2
        top = jax.lax.stop_gradient(find_top(logits))
        terms = jnp.exp(logits - top)
        return terms, terms.sum(0), top

    # One bound for all the points saves a pass, unless some point is far from every component.
    quick = relative_to(lambda _: jnp.full(x.shape, height.max()))
    return jax.lax.cond(
        quick[1].min() > 1e-15, lambda: quick, lambda: relative_to(lambda logits: logits.max(0))
    )


@jax.custom_jvp
def _log_sum(height: Array, loc: Array, sharpness: Array, x: Array) -> Array:
    _, total, top = _terms(height, loc, sharpness, x)
    return jnp.log(total) + top


@_log_sum.defjvp
def _log_sum_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Sums and a matrix product around one `exp` pass, where autodiff would make several passes."""
    (_, loc, sharpness, x), (d_height, d_loc, d_sharpness, d_x) = primals, tangents
    terms, total, top = _terms(*primals)
    weighted = terms * (x - loc[:, None])
    factors = jnp.stack([2 * sharpness * d_loc + loc * d_sharpness, d_sharpness])
    constant, slope = matmul(factors, weighted)
    # Sums, since JAX 0.12.2 compiles a vector times a matrix to a slow loop.
    by_height = (d_height[:, None] * terms).sum(0)
    by_x = 2 * d_x * (sharpness[:, None] * weighted).sum(0)
    change = by_height + constant - x * slope - by_x
    return jnp.log(total) + top, change / total
