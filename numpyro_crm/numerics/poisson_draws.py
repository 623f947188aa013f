"""Poisson draws at any mean.

`jax.random.poisson` compares log probabilities that cancel, and always in float32, so at a mean of
10⁸ its variance is off by 70%.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from numpyro_crm._runtime.arrays import Real, Shape, as_float, precision
from numpyro_crm._runtime.loops import scan
from numpyro_crm._runtime.staging import staged
from numpyro_crm.numerics.logspace import log_gamma_density_at_mode, scaled_exp_excess
from numpyro_crm.numerics.rejection import rejection_sample
from numpyro_crm.numerics.uniforms import open_uniform

_LEAST_FOR_REJECTION = 10.0
# Below that mean, a count passes this with a probability under 1e-17.
_MOST_BY_INVERSION = 48


@staged
def sample_poisson(key: Array, mean: Real, shape: Shape, dtype: type = float) -> Array:
    """Counts, with `mean` broadcast to `shape`. As integers they are exact, while they fit."""
    mean = stop_gradient(as_float(mean))
    small = mean < _LEAST_FOR_REJECTION
    low, level = jnp.where(small, mean, 1.0), open_uniform(key, shape)

    def add_term(state: tuple[Array, Array, Array], k: Array) -> tuple[Any, None]:
        pmf, rest, count = state
        # Rounding may leave a level above the whole sum, which ends where its terms are lost.
        passed = (rest > pmf) & ((k < low + 1) | (pmf > float(precision().eps) / 64))
        return (pmf * low / k, rest - pmf, count + passed), None

    start = jnp.exp(-low), level, jnp.zeros(shape, dtype)
    (*_, inverted), _ = scan(add_term, start, as_float(np.arange(1, _MOST_BY_INVERSION)))
    high = jnp.where(small, _LEAST_FOR_REJECTION, mean)
    offset = rejection_sample(key, _transformed_rejection, high, shape)
    return jnp.where(small, inverted, jnp.floor(high).astype(dtype) + offset.astype(dtype))


def _transformed_rejection(position: Array, height: Array, mean: Array) -> tuple[Array, Array]:
    """One round of Hörmann's (1993) PTRS, for the count less the whole part of its mean."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = 0.02483 * b - 0.059
    u, fraction = position - 0.5, mean % 1
    margin = 0.5 - jnp.abs(u)
    offset = jnp.floor((2 * a / margin + b) * u + fraction + 0.43)
    count = jnp.floor(mean) + offset
    deviance = count * scaled_exp_excess(0.0, -jnp.log1p((offset - fraction) / mean))
    log_pmf = log_gamma_density_at_mode(count) - jnp.log(count) - deviance
    log_envelope = jnp.log((1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b))
    accepted = jnp.log(height) + log_envelope <= jnp.where(count == 0, -mean, log_pmf)
    return offset, ~accepted | (count < 0)
