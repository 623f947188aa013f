"""Compiled programs, kept by what the user's code computed when they were traced."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np

from numpyro_crm._runtime.given import Isolated
from numpyro_crm._runtime.pytree import Pytree, has_user_code, without_user_functions
from numpyro_crm._runtime.skeleton import Skeleton, split_static
from numpyro_crm._runtime.traces import describe_array, describe_trace

P = ParamSpec("P")
R = TypeVar("R")

VERSIONS_KEPT = 12
"""How many versions of the user's code keep their compiled programs."""


class Version:
    """The programs for one version of the user's code. JAX frees them when this is dropped."""

    def __init__(self) -> None:
        self.programs: dict[Callable[..., Any], Callable[..., Any]] = {}
        self.first_calls: dict[Skeleton, Skeleton] = {}
        self._borrowed: dict[int, tuple[weakref.ref[np.ndarray], Hashable]] = {}

    def borrow(self, arrays: list[np.ndarray]) -> None:
        """Note arrays that the programs may read from now on; forget them all if one has changed.

        A program shares the memory of a NumPy array, so after a write it is another version.
        """
        for place, (reference, held) in list(self._borrowed.items()):
            if (array := reference()) is None:
                del self._borrowed[place]
            elif describe_array(array) != held:
                self.programs, self._borrowed = {}, {}
                break
        for array in arrays:
            if id(array) not in self._borrowed:
                self._borrowed[id(array)] = weakref.ref(array), describe_array(array)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        token = _enclosing.set(self)
        try:
            yield
        finally:
            _enclosing.reset(token)


_enclosing: ContextVar[Version | None] = ContextVar("enclosing", default=None)


@functools.lru_cache(VERSIONS_KEPT)
def _version(key: Hashable) -> Version:
    return Version()


@contextlib.contextmanager
def current_version(dynamic: list[Any], skeleton: Skeleton) -> Iterator[tuple[Version, Skeleton]]:
    """Enter the programs for this call. Also gives the skeleton under which they know it."""
    if version := _enclosing.get():
        # An enclosing call has already looked at this code.
        yield version, skeleton
        return
    arrays: list[np.ndarray] = []
    version, skeleton = _look_up(dynamic, skeleton, arrays)
    version.borrow(arrays)
    with version.entered():
        yield version, skeleton


def _look_up(
    dynamic: list[Any], skeleton: Skeleton, arrays: list[np.ndarray]
) -> tuple[Version, Skeleton]:
    arguments = skeleton.fill(dynamic)
    key = user_code_key(arguments, arrays.extend)
    if key is None:
        return Version(), skeleton
    version = _version(key)
    outline = split_static(without_user_functions(arguments))[1]
    first = version.first_calls.setdefault(outline, skeleton)
    # JAX runs the first call's functions again for a new shape or a derivative. They can stand
    # for this call's only while they still mean the same.
    if first != skeleton and user_code_key(first.fill(dynamic), arrays.extend) != key:
        first = version.first_calls[outline] = skeleton
    return version, first


def runs_user_code(function: Callable[P, R]) -> Callable[P, R]:
    """For a function that runs its arguments' code outside `staged`: try again after an error.

    The cause may be what a run in the other precision left behind, which `describe_trace` clears.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.suppress(Exception):
            return function(*args, **kwargs)
        user_code_key((args, kwargs))
        return function(*args, **kwargs)

    return wrapper


def user_code_key(
    tree: Any, note: Callable[[list[np.ndarray]], None] = lambda arrays: None
) -> Hashable | None:
    """What the user's code in `tree` now computes; `None` if it holds a tracer, or fails.

    `note` is given the NumPy arrays that the code reads.
    """

    def describe(holder: Pytree) -> Hashable:
        dynamic, skeleton = split_static(holder)
        static: Skeleton | None = None

        def run(dynamic: list[Any]) -> list[Any]:
            nonlocal static
            results, static = split_static(skeleton.fill(dynamic).run_user_code())
            return results

        trace, arrays = describe_trace(run, dynamic)
        note(arrays)
        return split_static(without_user_functions(holder))[1], trace, static

    nodes: list[Any] = []
    split_static(tree, nodes.append)
    holders = {id(node): node for node in nodes if has_user_code(node)}
    try:
        with Version().entered(), Isolated():
            key = tuple(map(describe, holders.values()))
        hash(key)
    except Exception:
        # The call itself then runs unshared, and reports whatever is really wrong.
        return None
    return key
