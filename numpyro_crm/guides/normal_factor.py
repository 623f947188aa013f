"""The guide's normal factors, on the real line of each site's support."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import biject_to

from numpyro_crm._runtime.given import Message


class Points(NamedTuple):
    """Coordinates, and the log density of each given those before it.

    The densities leave out their own slope in the parameters, which has mean 0 and is only noise.
    """

    values: Array
    log_densities: Array


def independent(loc: Array, log_scale: Array, normal: Array) -> Points:
    values = loc + jnp.exp(log_scale) * normal
    loc, log_scale = jax.lax.stop_gradient((loc, log_scale))
    return Points(values, _log_standard((values - loc) * jnp.exp(-log_scale)) - log_scale)


def correlated(loc: Array, log_scale: Array, slopes: Array, normal: Array) -> Points:
    """Only the part of `slopes` below the diagonal is read."""
    root = jnp.exp(log_scale)[:, None] * (jnp.tril(slopes, -1) + jnp.eye(len(loc)))
    values = loc + (root * normal).sum(-1)
    loc, log_scale, root = jax.lax.stop_gradient((loc, log_scale, root))
    return Points(
        values, _log_standard(solve_triangular(root, values - loc, lower=True)) - log_scale
    )


def _log_standard(normal: Array) -> Array:
    return -(normal**2 + math.log(2 * math.pi)) / 2


def on_support(site: Message, points: Points) -> tuple[Array, Array]:
    """The site's value, and its log density with the shape of the site's batch."""
    transform = biject_to(site["fn"].support)
    value = transform(points.values)
    batch_ndim = value.ndim - site["fn"].event_dim
    terms = points.log_densities, -transform.log_abs_det_jacobian(points.values, value)
    return value, sum_to_batch(terms, batch_ndim)


def sum_to_batch(terms: Iterable[Array], batch_ndim: int) -> Array:
    return jnp.asarray(sum(jnp.sum(x, tuple(range(batch_ndim, jnp.ndim(x)))) for x in terms))
