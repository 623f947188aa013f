"""Each cluster's count, mean and scatter over the rows of one device, right in float32."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import in_blocks
from numpyro_crm._runtime.products import einsum

_CHUNK = 1024


class Moments(NamedTuple):
    """Sums about a `centre` near each cluster's mean, where a tight cluster keeps its digits."""

    size: Any
    centre: Any
    first: Any
    second: Any
    """A matrix for each cluster, or its diagonal."""


def moments_by_label(features: Array, labels: Array, clusters: int, products: str) -> Moments:
    """Rows whose label is negative are left out."""
    chunks = in_blocks(features, _CHUNK), in_blocks(labels, _CHUNK, fill=-1)

    def sums_about(centre: Array, second_too: bool) -> list[Array]:
        def of_chunk(features: Array, labels: Array) -> list[Array]:
            members = labels == jnp.arange(clusters)[:, None]
            offset, weights = features - centre[labels], members.astype(features.dtype)
            terms = [offset]
            if second_too:
                terms.append(
                    offset[:, None] * offset[..., None] if products == "full" else offset**2
                )
            return [members.sum(1), *(einsum("km,m...->k...", weights, x) for x in terms)]

        return _compensated_sum(of_chunk, chunks)

    size, first = sums_about(jnp.zeros((clusters, features.shape[1])), second_too=False)
    centre = first / jnp.maximum(size, 1)[:, None]
    return Moments(size, centre, *sums_about(centre, second_too=True)[1:])


def _compensated_sum(function: Callable[..., list[Array]], chunks: tuple[Array, ...]) -> Any:
    """Kahan's sum. A plain running sum of ten million rows keeps about one digit."""

    def add(carry: tuple[Any, Any], chunk: tuple[Array, ...]) -> tuple[tuple[Any, Any], None]:
        totals, errors = carry
        terms = [x - error for x, error in zip(function(*chunk), errors, strict=True)]
        sums = [old + x for old, x in zip(totals, terms, strict=True)]
        return (sums, [(s - old) - x for s, old, x in zip(sums, totals, terms, strict=True)]), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *(x[0] for x in chunks)))
    return jax.lax.scan(add, (zeros, zeros), chunks)[0][0]
