"""Cholesky factors of stacks of small matrices.

LAPACK's cost for each call dwarfs the work on a 2-by-2 matrix, so the smallest are written out.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

_LARGEST_WRITTEN_OUT = 3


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
        return solve_triangular(factor, jnp.broadcast_to(jnp.eye(size), factor.shape), lower=True)
    inverse: dict[tuple[int, int], Any] = {}
    for i in range(size):
        for j in range(i + 1):
            rest = (i == j) - sum(factor[..., i, k] * inverse[k, j] for k in range(j, i))
            inverse[i, j] = rest / factor[..., i, i]
    return _assemble(inverse, size)


def half_log_det(factor: Array) -> Array:
    return jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)


def _assemble(entries: dict[tuple[int, int], Array], size: int) -> Array:
    zero = jnp.zeros_like(entries[0, 0])
    cells = [entries.get((i, j), zero) for i in range(size) for j in range(size)]
    return jnp.stack(cells, -1).reshape(*zero.shape, size, size)
