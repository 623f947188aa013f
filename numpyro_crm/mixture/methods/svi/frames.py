"""Axes along which a multivariate normal's parameters are nearly independent in the posterior.

With correlated columns, the entries of a mean or of a covariance's factor are correlated too, and
independent factors would suit them badly. A frame is the Cholesky factor of a typical covariance.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.products import matmul
from numpyro_crm.numerics.triangular import cholesky, log_diagonal

_MEAN, _FACTOR, _MATRIX = "loc", "scale_tril", "base_scale_matrix"


def find_frames(draws: dict[str, Any], is_occupied: Array) -> dict[str, Array]:
    """For each site that has one, from draws along a first axis. An empty atom has I."""
    frames = {}
    if _FACTOR in draws:
        typical = draws[_FACTOR].mean(0)
        own = jnp.where(is_occupied[:, None, None], typical, np.eye(typical.shape[-1]))
        frames = {_MEAN: own, _FACTOR: own}
    if _MATRIX in draws:
        frames[_MATRIX] = cholesky(draws[_MATRIX].mean(0))
    return frames


def through_frame(name: str, frame: Array, value: Array) -> tuple[Array, Array]:
    """From the frame's axes to the standard ones, with the log Jacobian."""
    logs, d = log_diagonal(frame), frame.shape[-1]
    if name == _MEAN:
        return (frame * value[..., None, :]).sum(-1), logs.sum()
    if name == _FACTOR:
        return matmul(frame, value), (logs * np.arange(1, d + 1)).sum()
    matrix = matmul(matmul(frame, value), frame.mT)
    return (matrix + matrix.mT) / 2, (d + 1) * logs.sum()
