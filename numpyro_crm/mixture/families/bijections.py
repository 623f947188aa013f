"""The maps from the real line onto each site's support."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import LowerCholeskyTransform, Transform

from numpyro_crm._runtime.products import matmul

_LARGEST_BY_PRODUCT = 16


def _cells(d: int) -> np.ndarray:
    rows, columns = np.hstack([np.tril_indices(d, -1), np.diag_indices(d)])
    return rows * d + columns


def lower_triangular(entries: Array) -> Array:
    """From the entries below the diagonal, row by row, and then those on it."""
    d = math.isqrt(2 * entries.shape[-1])
    shape, cells = (*entries.shape[:-1], d, d), _cells(d)
    if d <= _LARGEST_BY_PRODUCT:
        # Scatters compile to dozens of kernels, and run as loops.
        return matmul(entries, np.eye(d * d, dtype=np.float32)[cells]).reshape(shape)
    return jnp.zeros((*shape[:-2], d * d)).at[..., cells].set(entries).reshape(shape)


def entries_of(matrix: Array) -> Array:
    """The inverse of `lower_triangular`."""
    d = matrix.shape[-1]
    flat = matrix.reshape(*matrix.shape[:-2], d * d)
    if d <= _LARGEST_BY_PRODUCT:
        return matmul(flat, np.eye(d * d, dtype=np.float32)[_cells(d)].T)
    return flat[..., _cells(d)]


class _FactorByProduct(LowerCholeskyTransform):
    """NumPyro's map, quicker to compile."""

    def __call__(self, x: Array) -> Array:
        on_diagonal = _on_diagonal(x)
        return lower_triangular(jnp.where(on_diagonal, jnp.exp(jnp.where(on_diagonal, x, 0.0)), x))

    def _inverse(self, y: Array) -> Array:
        on_diagonal = _on_diagonal(entries := entries_of(y))
        return jnp.where(on_diagonal, jnp.log(jnp.where(on_diagonal, entries, 1.0)), entries)


def _on_diagonal(entries: Array) -> np.ndarray:
    return np.arange(entries.shape[-1])[::-1] < math.isqrt(2 * entries.shape[-1])


def bijection(support: constraints.Constraint) -> Transform:
    """The same map as `biject_to`."""
    return _FactorByProduct() if support is constraints.lower_cholesky else biject_to(support)
