"""A base class whose subclasses are pytrees with nothing to declare."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self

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
        """Whether `staged` must call `run_user_code` to know what this object computes."""
        return False

    def run_user_code(self) -> Any:
        """Run all the user's code that this object holds on small inputs, and return the results.

        It is only traced, at each `staged` call. The results are any pytree, whose static
        parts are compared too. Objects with equal traces share programs, whatever their functions.
        """
        raise NotImplementedError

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

    _definition: ClassVar[str]
    """The method that a subclass must write."""

    @property
    def has_user_code(self) -> bool:
        return not type(self).__module__.startswith("numpyro_crm.")

    def run_user_code(self) -> Any:
        ours = {name for cls in type(self).__mro__ if _is_ours(cls) for name in vars(cls)}
        written = {
            name
            for owner in (self, *(cls for cls in type(self).__mro__[:-1] if not _is_ours(cls)))
            for name, member in vars(owner).items()
            if name in ours and not name.startswith("__") and not _is_ours(member)
        }
        return [self._run_member(name) for name in sorted({self._definition, *written})]

    def _run_member(self, name: str) -> Any:
        member = getattr(self, name)
        if not _is_static(member) or not callable(member):
            return member
        parameters = inspect.signature(member).parameters.values()
        required = sum(each.default is each.empty for each in parameters)
        return member(*[jnp.full(self.batch_shape, -0.5)] * required)


def _is_ours(value: Any) -> bool:
    is_code = isinstance(value, type) or inspect.isfunction(value)
    return is_code and value.__module__.startswith("numpyro_crm.")


def has_user_code(node: Any) -> bool:
    return isinstance(node, Pytree) and node.has_user_code


@dataclasses.dataclass(frozen=True)
class _Outline:
    kind: type
    names: tuple[str, ...]
    static: tuple[tuple[str, Any], ...]


def without_user_functions(tree: Any) -> Any:
    """`tree`, less the identity of those functions that `run_user_code` accounts for."""

    def outline(node: Any) -> Any:
        if not has_user_code(node):
            return node
        children, (names, static) = node._flatten()
        static = tuple((name, ... if callable(value) else value) for name, value in static)
        return _Outline(type(node), names, static), without_user_functions(children)

    return jax.tree.map(outline, tree, is_leaf=has_user_code)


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
