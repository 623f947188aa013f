"""Cholesky factors of stacks of small matrices, and the distances that they define.

LAPACK's cost for each call dwarfs the work on a 2-by-2 matrix, so the smallest are written out.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from numpyro_crm._runtime.products import einsum, matmul

_LARGEST_WRITTEN_OUT = 3
_MOST_COLUMNS_WRITTEN_OUT = 16


def cholesky(matrix: Array) -> Array:
    size = matrix.shape[-1]
    if size > _LARGEST_WRITTEN_OUT:
        return jnp.linalg.cholesky(matrix)
    factor: dict[tuple[int, int], Any] = {}
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[..., i, j] - sum(factor[i, k] * factor[j, k] for k in range(j))
            factor[i, j] = jnp.sqrt(rest) if i == j else rest / factor[j, j]
    return _assemble(factor, size)


def invert_factor(factor: Array) -> Array:
    size = factor.shape[-1]
    if size > _LARGEST_WRITTEN_OUT:
        return _solved_inverse(factor)
    inverse: dict[tuple[int, int], Any] = {}
    for i in range(size):
        for j in range(i + 1):
            rest = (i == j) - sum(factor[..., i, k] * inverse[k, j] for k in range(j, i))
            inverse[i, j] = rest / factor[..., i, i]
    return _assemble(inverse, size)


@jax.custom_jvp
def _solved_inverse(factor: Array) -> Array:
    identity = jnp.broadcast_to(np.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return solve_triangular(factor, identity, lower=True)


@_solved_inverse.defjvp
def _solved_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Two products, where JAX's own rule would solve again."""
    inverse = _solved_inverse(*primals)
    change = jnp.where(np.tri(inverse.shape[-1], dtype=bool), -tangents[0], 0.0)
    return inverse, matmul(matmul(inverse, change), inverse)


def log_diagonal(factor: Array) -> Array:
    # `jnp.diagonal` is a gather, whose gradient is slow to compile.
    return jnp.log(jnp.where(np.eye(factor.shape[-1], dtype=bool), factor, 0.0).sum(-1))


def half_log_det(factor: Array) -> Array:
    return log_diagonal(factor).sum(-1)


def _assemble(entries: dict[tuple[int, int], Array], size: int) -> Array:
    zero = jnp.zeros_like(entries[0, 0])
    cells = [entries.get((i, j), zero) for i in range(size) for j in range(size)]
    return jnp.stack(cells, -1).reshape(*zero.shape, size, size)


def squared_distances(inverse: Array, loc: Array, x: Array) -> Array:
    """The Mahalanobis distance of each (component, row), given inverse Cholesky factors."""
    written_out = len(x) > 1 and x.shape[1] <= _MOST_COLUMNS_WRITTEN_OUT
    return (_by_terms if written_out else _by_product)(inverse, loc, x)


def _by_product(inverse: Array, loc: Array, x: Array) -> Array:
    centres = einsum("kij,kj->ki", inverse, loc)
    return ((einsum("kij,mj->kim", inverse, x) - centres[..., None]) ** 2).sum(1)


@jax.custom_jvp
def _by_terms(inverse: Array, loc: Array, x: Array) -> Array:
    """One kernel with no work array. In a loop over chunks the product's pile up, by gigabytes."""
    offsets = [column - centre[:, None] for column, centre in zip(x.T, loc.T, strict=True)]
    total = jnp.zeros(())
    for i in range(len(offsets)):
        total += sum(inverse[:, i, j, None] * offsets[j] for j in range(i + 1)) ** 2
    return total


_by_terms.defjvp(lambda primals, tangents: jax.jvp(_by_product, primals, tangents))


def log_marginal_densities(factor: Array, loc: Array, x: Array) -> Array:
    """The normal log density of each (component, row), over the entries that are not NaN."""
    present = ~jnp.isnan(x).T
    offsets = jnp.where(present, x.T, 0.0)[:, None] - loc.T[..., None]
    covariance = einsum("kil,kjl->ijk", factor, factor)[..., None]
    squares, log_det = marginal_forms(covariance, offsets, present)
    return -(squares + log_det + present.sum(0) * math.log(2 * math.pi)) / 2


def marginal_forms(covariance: Array, offsets: Array, present: Array) -> tuple[Array, Array]:
    """The squared Mahalanobis length and the log determinant, over the entries that are present.

    The entries lie along the first axes. Each conditions those after it, so no row needs a factor
    of its own.
    """
    # Rounding can eat a conditional variance.
    least = [4 * jnp.finfo(covariance.dtype).eps * covariance[j, j] for j in range(len(present))]
    squares = log_det = jnp.zeros(())
    for j in range(len(present)):
        variance = jnp.maximum(covariance[0, 0], least[j])
        squares += present[j] * offsets[0] ** 2 / variance
        log_det += present[j] * jnp.log(variance)
        gain = present[j] * covariance[1:, 0] / variance
        offsets = offsets[1:] - gain * offsets[0]
        covariance = covariance[1:, 1:] - gain[:, None] * covariance[0, 1:]
    return squares, log_det
