"""Compilation that keeps sight of the parameter values which have closed forms."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")


def is_literal(value: Any, number: float) -> bool:
    """Whether `value` is the Python number `number`, and so may choose a code path."""
    return isinstance(value, int | float) and value == number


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


def split_static(tree: Any) -> tuple[list[Any], Skeleton]:
    """Separate the leaves that JAX should trace from those that it should not."""
    leaves, treedef = jax.tree.flatten(tree)
    static = tuple((i, type(leaf), leaf) for i, leaf in enumerate(leaves) if not _is_dynamic(leaf))
    return [leaf for leaf in leaves if _is_dynamic(leaf)], Skeleton(treedef, static)


def staged(function: Callable[P, R]) -> Callable[P, R]:
    """Like `jax.jit`, but integers, strings, functions and the floats 0, 1 and 2 stay static.

    Plain `jit` would trace κ=2 and hide its closed form. Keeping every Python float static, as
    Equinox's filtered `jit` does, would compile again for each new α.
    """

    def call(dynamic: list[Any], skeleton: Skeleton) -> R:
        args, kwargs = skeleton.fill(dynamic)
        return function(*args, **kwargs)

    call.__name__ = function.__name__
    compiled = jax.jit(call, static_argnums=1)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        return compiled(*split_static((args, kwargs)))

    return wrapper


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Compute at once and in float64, in this thread and block only."""
    with jax.enable_x64(True), jax.core.eval_context():
        yield


def widen(tree: Any) -> Any:
    """Concrete JAX arrays as float64, so that no step falls back to float32."""
    return jax.tree.map(lambda x: np.asarray(x, float) if isinstance(x, jax.Array) else x, tree)
