"""The maps from the real line onto each site's support."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import LowerCholeskyTransform, Transform

from numpyro_crm._runtime.products import matmul

_LARGEST_BY_PRODUCT = 16


def _placement(d: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that puts each entry in its cell, and which entries go on the diagonal."""
    rows, columns = np.hstack([np.tril_indices(d, -1), np.diag_indices(d)])
    return np.eye(d * d, dtype=np.float32)[rows * d + columns], rows == columns


class _FactorByProduct(LowerCholeskyTransform):
    """NumPyro's map without its scatters, which compile to dozens of kernels and run as loops."""

    def __call__(self, x: Array) -> Array:
        d = math.isqrt(2 * x.shape[-1])
        if d > _LARGEST_BY_PRODUCT:
            return super().__call__(x)
        placement, on_diagonal = _placement(d)
        entries = jnp.where(on_diagonal, jnp.exp(jnp.where(on_diagonal, x, 0.0)), x)
        return matmul(entries, placement).reshape(*x.shape[:-1], d, d)

    def _inverse(self, y: Array) -> Array:
        d = y.shape[-1]
        if d > _LARGEST_BY_PRODUCT:
            return super()._inverse(y)
        placement, on_diagonal = _placement(d)
        entries = y.reshape(*y.shape[:-2], d * d)[..., placement.argmax(1)]
        return jnp.where(on_diagonal, jnp.log(jnp.where(on_diagonal, entries, 1.0)), entries)


def bijection(support: constraints.Constraint) -> Transform:
    """The same map as `biject_to`."""
    return _FactorByProduct() if support is constraints.lower_cholesky else biject_to(support)
