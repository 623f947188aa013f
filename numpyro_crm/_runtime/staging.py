"""Compilation that keeps sight of parameter values with closed forms, and of the user's code."""

import contextlib
import functools
import inspect
import operator
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from numpyro_crm._runtime.given import Isolated
from numpyro_crm._runtime.interrupts import interruptible
from numpyro_crm._runtime.pytree import has_user_code
from numpyro_crm._runtime.skeleton import Skeleton, split_static
from numpyro_crm._runtime.upstream import eagerly

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound=type)

_HANDLERS = threading.RLock()
_programs: ContextVar[dict[Any, Any] | None] = ContextVar("programs", default=None)
"""Those that hold the user's code, for as long as `one_call` lasts."""


@contextlib.contextmanager
def one_call() -> Iterator[None]:
    """Inside, the user's code is taken not to change, so a program that holds it compiles once."""
    enclosing = _programs.get()
    token = _programs.set({} if enclosing is None else enclosing)
    try:
        yield
    finally:
        _programs.reset(token)


def methods_in_one_call(cls: C) -> C:
    """Put each public method of the class in `one_call`."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and (name == "__repr__" or not name.startswith("_")):
            setattr(cls, name, one_call()(member))
    return cls


def is_literal(value: Any, number: float) -> bool:
    """Whether `value` is the Python number `number`, and so may choose a code path."""
    return isinstance(value, int | float) and value == number


def staged(function: Callable[P, R]) -> Callable[P, R]:
    """Like `jax.jit`, but integers, strings, functions and the floats 0, 1 and 2 stay static.

    Plain `jit` would trace κ=2 and hide its closed form. Keeping every Python float static, as
    Equinox's filtered `jit` does, would compile again for each new α.

    A user's function may read a global. So where an argument holds a `Pytree` that `has_user_code`,
    the program is not kept beyond `one_call`.
    """
    compiled = _compile(function)

    @exclusive
    def dispatch(use: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        nodes: list[Any] = []
        dynamic, skeleton = split_static((args, kwargs), nodes.append)
        if not any(map(has_user_code, nodes)):
            return use(compiled, dynamic, skeleton)
        with one_call():
            programs: Any = _programs.get()
            if function not in programs:
                programs[function] = _compile(function)
            return use(programs[function], dynamic, skeleton)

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
        # The precision reaches the products inside NumPyro too. JAX's key for the program knows
        # nothing of the caller's handlers, so they must leave no mark on it.
        with jax.default_matmul_precision("highest"), Isolated(), interruptible():
            return function(*args, **kwargs)

    call.__name__ = function.__name__
    return jax.jit(call, static_argnums=1)


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Compute at once and in float64, in this thread and block only."""
    with jax.enable_x64(True), eagerly():
        yield


def widen(tree: Any) -> Any:
    """Concrete JAX arrays as float64, so that no step falls back to float32.

    NumPy's are copied: for one that a program holds, JAX would reuse its float32 conversion.
    """

    def leaf(x: Any) -> Any:
        if isinstance(x, jax.Array):
            return np.array(x, float)
        return x.copy() if isinstance(x, np.ndarray) else x

    return jax.tree.map(leaf, tree)
