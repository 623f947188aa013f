"""A base class whose subclasses are pytrees with nothing to declare."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.checks import is_concrete


def _is_static(value: Any) -> bool:
    may_be = isinstance(value, str | bool) or callable(value)
    return may_be and jax.tree_util.all_leaves([value])


class Pytree:
    """Attributes are children, except strings, flags, functions and the `static_fields`."""

    static_fields: tuple[str, ...] = ()

    @property
    def has_user_code(self) -> bool:
        """Whether it holds a function of the user's, which may read globals that change."""
        return False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = vars(self)
        static = {k: v for k, v in fields.items() if k in self.static_fields or _is_static(v)}
        names = tuple(name for name in fields if name not in static)
        return [fields[name] for name in names], (names, tuple(static.items()))

    @classmethod
    def _unflatten(cls, aux: Any, children: Any) -> Self:
        names, static = aux
        self = object.__new__(cls)
        vars(self).update(zip(names, children, strict=True))
        vars(self).update(static)
        return self

    def __repr__(self) -> str:
        fields = ", ".join(
            f"{name}={value}" for name, value in vars(self).items() if name[0] != "_"
        )
        return f"{type(self).__name__}({fields})"


class Batched(Pytree):
    """A pytree of scalar parameters that broadcast against each other."""

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))


class Extensible(Batched):
    """A base that users subclass. Its methods take floats or arrays of them."""

    @property
    def has_user_code(self) -> bool:
        return not type(self).__module__.startswith("numpyro_crm.")


def has_user_code(node: Any) -> bool:
    return isinstance(node, Pytree) and node.has_user_code


def drop_inherited_closed_forms(cls: type, base: type, definition: str, *keep: str) -> None:
    """Give a subclass that changes its parent's `definition` the numerical methods of `base`."""
    inherited = getattr(super(cls, cls), definition)
    if definition in vars(cls) and inherited is not getattr(base, definition):
        for name, member in vars(base).items():
            if inspect.isfunction(member) and name not in vars(cls) and name not in keep:
                setattr(cls, name, member)


def append_axis(tree: Any) -> Any:
    """Give each batched parameter a trailing axis, to broadcast against a vector of atoms."""
    return jax.tree.map(lambda leaf: leaf[..., None] if np.ndim(leaf) else leaf, tree)


def map_over_batch(function: Callable[..., Array], shape: Shape, tree: Any, *vectors: Any) -> Array:
    """Apply a function to one element of `shape` at a time.

    The leaves of `tree` are scalar parameters, and those of `vectors` have one more axis.
    """
    if not shape:
        return function(tree, *vectors)
    leaves, treedef = jax.tree.flatten(tree)
    batched = {i: jnp.broadcast_to(x, shape).ravel() for i, x in enumerate(leaves) if np.ndim(x)}
    rows = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1]), vectors
    )

    def on_element(element: tuple[dict[int, Array], Any]) -> Array:
        chosen, row = element
        single = jax.tree.unflatten(treedef, [chosen.get(i, x) for i, x in enumerate(leaves)])
        return function(single, *row)

    results = jax.lax.map(on_element, (batched, rows))
    return results.reshape(*shape, *results.shape[1:])


def check_single(tree: Batched, caller: str) -> None:
    if tree.batch_shape or not is_concrete(tree):
        raise ValueError(f"{caller} needs concrete scalar parameters, got {tree!r}.")
