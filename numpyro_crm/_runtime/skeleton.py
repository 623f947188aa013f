"""Splits a pytree into the leaves that JAX traces and a hashable rest."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


def _is_dynamic(leaf: Any) -> bool:
    if isinstance(leaf, float):
        return leaf not in (0.0, 1.0, 2.0)
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


class Skeleton(NamedTuple):
    """A pytree without its dynamic leaves. It is hashable, so it can key a compilation cache."""

    treedef: Any
    static: tuple[tuple[int, type, Any], ...]

    def fill(self, dynamic: Sequence[Any]) -> Any:
        leaves = list(dynamic)
        for position, _, leaf in self.static:
            leaves.insert(position, leaf)
        return jax.tree.unflatten(self.treedef, leaves)


def split_static(
    tree: Any, visit: Callable[[Any], None] | None = None
) -> tuple[list[Any], Skeleton]:
    """Separate the leaves that JAX should trace from those that it should not."""
    leaves, treedef = jax.tree.flatten(tree, is_leaf=visit)  # type: ignore[arg-type]
    dynamic, static = [], []
    for position, leaf in enumerate(leaves):
        if _is_dynamic(leaf):
            dynamic.append(leaf)
        else:
            static.append((position, type(leaf), leaf))
    return dynamic, Skeleton(treedef, tuple(static))
