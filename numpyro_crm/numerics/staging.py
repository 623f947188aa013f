"""Compilation that keeps sight of parameter values with closed forms, and of the user's code."""

import contextlib
import functools
import operator
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from numpyro_crm.numerics.pytree import Pytree, has_user_code, without_user_functions
from numpyro_crm.numerics.traces import describe_trace
from numpyro_crm.numerics.upstream import eagerly

P = ParamSpec("P")
R = TypeVar("R")

VERSIONS_KEPT = 12
"""How many versions of the user's code keep their compiled programs."""

_HANDLERS = threading.RLock()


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


def staged(function: Callable[P, R]) -> Callable[P, R]:
    """Like `jax.jit`, but integers, strings, functions and the floats 0, 1 and 2 stay static.

    Plain `jit` would trace κ=2 and hide its closed form. Keeping every Python float static, as
    Equinox's filtered `jit` does, would compile again for each new α.

    A user's function may read a global, and may be a new object at each call. So where an argument
    holds a `Pytree` that `has_user_code`, programs are found by what that code traces to now.
    """
    compiled = _compile(function)

    @exclusive
    def dispatch(use: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        nodes: list[Any] = []
        dynamic, skeleton = split_static((args, kwargs), nodes.append)
        holders = [node for node in nodes if has_user_code(node)]
        if not holders:
            return use(compiled, dynamic, skeleton)
        # An enclosing call has already looked at this code.
        version = _enclosing.get()
        if version is None:
            version, skeleton = _look_up(holders, dynamic, skeleton)
        with version.entered():
            return use(version.program(function), dynamic, skeleton)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        return dispatch(operator.call, args, kwargs)

    wrapper.dispatch = dispatch  # type: ignore[attr-defined]
    return wrapper


def precompiled(function: Callable[..., R], *args: Any) -> Callable[..., R]:
    """A `staged` function, compiled now for arguments like these. Any thread may then run it."""
    program = _program(function, args)
    return lambda *args: program(split_static((args, {}))[0])


def precompiled_partial(function: Callable[..., R], first: Any, *arrays: Any) -> Callable[..., R]:
    """`precompiled`, with the first argument bound and flattened once. The others are arrays."""
    program, leaves = _program(function, (first, *arrays)), split_static(first)[0]
    return lambda *arrays: program([*leaves, *arrays])


def _program(function: Callable[..., R], args: tuple[Any, ...]) -> Callable[[list[Any]], R]:
    return function.dispatch(  # type: ignore[attr-defined]
        lambda jitted, *arguments: jitted.lower(*arguments).compile(), args, {}
    )


def exclusive(function: Callable[P, R]) -> Callable[P, R]:
    """Run in one thread at a time, since NumPyro has one stack of handlers for all threads."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with _HANDLERS:
            return function(*args, **kwargs)

    return wrapper


def _compile(function: Callable[..., R]) -> Callable[[list[Any], Skeleton], R]:
    def call(dynamic: list[Any], skeleton: Skeleton) -> R:
        args, kwargs = skeleton.fill(dynamic)
        # This reaches the products inside NumPyro too.
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    call.__name__ = function.__name__
    return jax.jit(call, static_argnums=1)


class _Version:
    """The programs for one version of the user's code. JAX frees them when this is dropped."""

    def __init__(self) -> None:
        self.program: Callable[..., Any] = functools.cache(_compile)
        self.first_calls: dict[Skeleton, Skeleton] = {}

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        token = _enclosing.set(self)
        try:
            yield
        finally:
            _enclosing.reset(token)


_enclosing: ContextVar[_Version | None] = ContextVar("enclosing", default=None)


@functools.lru_cache(VERSIONS_KEPT)
def _version(key: Hashable) -> _Version:
    return _Version()


def _look_up(
    holders: list[Pytree], dynamic: list[Any], skeleton: Skeleton
) -> tuple[_Version, Skeleton]:
    """The programs for this call, and the skeleton under which they know it."""
    key = _key(holders)
    if key is None:
        return _Version(), skeleton
    version = _version(key)
    outline = split_static(without_user_functions(skeleton.fill(dynamic)))[1]
    first = version.first_calls.setdefault(outline, skeleton)
    # JAX runs the first call's functions again for a new shape or a derivative. They can stand
    # for this call's only while they still mean the same.
    if first != skeleton and user_code_key(first.fill(dynamic)) != key:
        first = version.first_calls[outline] = skeleton
    return version, first


def user_code_key(tree: Any) -> Hashable | None:
    """What the user's code in `tree` now computes; `None` if it holds a tracer, or fails."""
    nodes: list[Any] = []
    split_static(tree, nodes.append)
    return _key([node for node in nodes if has_user_code(node)])


def _key(holders: list[Pytree]) -> Hashable | None:
    def describe(holder: Pytree) -> Hashable:
        dynamic, skeleton = split_static(holder)
        results: list[Skeleton] = []

        def run(dynamic: list[Any]) -> list[Any]:
            arrays, rest = split_static(skeleton.fill(dynamic).run_user_code())
            results.append(rest)
            return arrays

        trace = describe_trace(run, dynamic)
        return split_static(without_user_functions(holder))[1], trace, *results

    try:
        with _Version().entered():
            key = tuple(map(describe, {id(holder): holder for holder in holders}.values()))
        hash(key)
    except Exception:
        # The call itself then runs unshared, and reports whatever is really wrong.
        return None
    return key


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Compute at once and in float64, in this thread and block only."""
    with jax.enable_x64(True), eagerly():
        yield


def widen(tree: Any) -> Any:
    """Concrete JAX arrays as float64, so that no step falls back to float32."""
    return jax.tree.map(lambda x: np.asarray(x, float) if isinstance(x, jax.Array) else x, tree)
