"""Runs NumPy and native code on values that may be traced."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from numpyro_crm._runtime.upstream import eagerly, is_tracer


def on_host(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function(*arguments)`, whose result has the shapes and types of the pytree `like`.

    Only traced leaves go through JAX's callback. The others keep their precision, and cost nothing
    at each call. There is no gradient.
    """
    leaves, treedef = jax.tree.flatten(arguments)
    traced = {i: leaf for i, leaf in enumerate(leaves) if is_tracer(leaf)}

    def call(found: dict[int, Any]) -> Any:
        values = [_widen(found[i]) if i in found else leaf for i, leaf in enumerate(leaves)]
        with eagerly():
            result = function(*jax.tree.unflatten(treedef, values))
        return jax.tree.map(lambda x, shape: np.asarray(x, shape.dtype), result, like)

    if not traced:
        return call({})
    return jax.pure_callback(call, like, jax.lax.stop_gradient(traced), vmap_method="sequential")


def shaped(*shape: int, dtype: Any = float) -> Any:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


def _widen(value: Any) -> np.ndarray:
    array = np.asarray(value)
    return array.astype(float) if array.dtype.kind == "f" else array
