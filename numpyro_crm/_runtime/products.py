"""Matrix products in full precision. Unless it is told, a GPU keeps only 10 bits of float32."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

einsum = partial(jnp.einsum, precision="highest")


def matmul(first: Any, second: Any) -> Any:
    """`first @ second`. NumPy arrays stay NumPy arrays."""
    if isinstance(first, jax.Array) or isinstance(second, jax.Array):
        return jnp.matmul(first, second, precision="highest")
    return first @ second
