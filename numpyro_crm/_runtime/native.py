"""Machine code from Numba, for sequential work whose sizes change.

The decorators only take note of plain Python. Numba is imported when an `entry` is first called.

Native code allocates nothing, so it runs without Numba's reference counts: callers pass it every
array that it needs. It keeps to loops, since array expressions take seconds each to compile.
"""

import contextlib
import functools
import gc
import hashlib
import inspect
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np

from numpyro_crm._runtime.interrupts import interruptible

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])
C = TypeVar("C", bound=type)

_functions: list[Callable[..., Any]] = []
_classes: list[type] = []
_interfaces: dict[type, type] = {}
_linked: dict[Hashable, list[Any]] = {}
_lock = threading.RLock()
# An array of three axes takes eleven.
_WORDS_A_FIELD = 16


def native(function: F) -> F:
    """Let native code call this function. From Python it stays as it is."""
    _functions.append(function)
    return function


def inlined(function: F) -> F:
    """For what runs once for each row. A call passes every array apart, at the cost of a `log`."""
    function.is_inlined = True  # type: ignore[attr-defined]
    return function


def native_methods(cls: C) -> C:
    """Let an entry that is given this `NamedTuple` call its methods."""
    _classes.append(cls)
    return cls


def records(fields: type, count: int) -> np.ndarray:
    """An array of zeros, whose entries have the annotated fields of this class."""
    layout = np.dtype(list(inspect.get_annotations(fields).items()), align=True)
    return np.zeros(count, np.dtype((np.record, layout)))


def record(fields: type[R]) -> R:
    """One such entry. Native code changes its fields in place, as it does an array."""
    return records(fields, 1)[0]


def entry(function: Callable[P, R]) -> Callable[P, R]:
    """Compile for each set of argument types, whatever their sizes, and keep the code on disk."""
    versions: dict[Hashable, Callable[..., R]] = {}

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        kinds = _kind(args)
        with interruptible() as check:
            if kinds not in versions:
                with _lock, _without_collection():
                    versions[kinds] = versions.get(kinds) or _compile(function, args, check)
            return versions[kinds](*args)

    return wrapper


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Compiling makes millions of objects, and each full collection would visit JAX's too."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def call_back(address: int) -> None:
    """From native code, run the `ctypes.CFUNCTYPE(None)` at this address."""
    raise NotImplementedError("Only native code can call an address.")


def _kind(value: Any) -> Any:
    if isinstance(value, np.void):
        return value.dtype
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return (type(value), *map(_kind, value)) if isinstance(value, tuple) else type(value)


def link(instance: Any, interface: type) -> np.ndarray:
    """A table through which native code calls this instance, as if it were of the `interface`.

    Numba would compile a caller anew for each class, and optimise the methods again inside every
    function between them and the entry. A caller of addresses compiles once for all the classes.
    Where the instance lacks a method, the interface's own is compiled for it.
    """
    key = _kind(instance), interface
    with interruptible() as check:
        if key not in _linked:
            with _lock, _without_collection():
                _linked[key] = _linked.get(key) or _compile_methods(instance, interface, check)
    methods = _linked[key]
    table = np.zeros(len(methods) + _WORDS_A_FIELD * _fields(instance), np.int64)
    table[: len(methods)] = [method.address for method in methods]
    _store(instance, table[len(methods) :])
    # The table points into the instance's arrays.
    weakref.finalize(table, lambda _: None, instance)
    return table


def linked_to(interface: type) -> Callable[[C], C]:
    """Give a `NamedTuple`, whose last field is a table from `link`, the interface's methods."""

    def decorate(cls: C) -> C:
        _interfaces[cls] = interface
        return cls

    return decorate


def store(value: Any, words: np.ndarray) -> None:
    """From native code, write a value as native code holds it."""
    raise NotImplementedError("Only native code can store a value.")


@entry
def _store(value: Any, words: np.ndarray) -> None:
    store(value, words)


def _fields(value: Any) -> int:
    return sum(map(_fields, value)) if isinstance(value, tuple) else 1


def _backend() -> Any:
    """Numba's side, which knows of all the native code that has been imported."""
    from numpyro_crm._runtime import numba_backend as backend

    backend.register_intrinsics(call_back, store)
    for each in _functions:
        backend.register_function(each)
    for cls in _classes:
        backend.register_class(cls, tuple(_methods(cls)))
    for cls, interface in _interfaces.items():
        backend.register_linked(cls, _linked_methods(interface))
    return backend


def _compile(
    function: Callable[..., R], args: tuple[Any, ...], check: Callable[[], None]
) -> Callable[..., R]:
    backend = _backend()
    signature = backend.signature_of(args)
    # Numba's cache watches only the entry's own file, and two processes that add two signatures to
    # it at once can swap them. A name for each signature and version of the code prevents it.
    digest = _digest([function], repr(signature), _source(backend))
    compiled = backend.compile_as(f"{function.__name__}_{digest}", function, signature, check)
    check()
    return compiled


def _compile_methods(instance: Any, interface: type, check: Callable[[], None]) -> list[Any]:
    backend = _backend()
    (kind,) = backend.signature_of((instance,))
    digest = _digest([], repr(kind), _source(backend))
    methods = _linked_methods(interface)
    return [backend.compile_method(f"{x.__name__}_{digest}", kind, x, check) for x in methods]


_source = functools.cache(inspect.getsource)


def _methods(cls: type) -> dict[str, Callable[..., Any]]:
    members = (each for base in reversed(cls.__mro__) for each in vars(base).items())
    return {k: v for k, v in members if inspect.isfunction(v) and not k.startswith("_")}


def _linked_methods(interface: type) -> tuple[Callable[..., Any], ...]:
    """An `inlined` one is only for the interface's own methods to call."""
    return tuple(x for x in _methods(interface).values() if not hasattr(x, "is_inlined"))


def _digest(entries: list[Callable[..., Any]], *context: str) -> str:
    """Of all native code as it was imported, and of the constants that Numba would freeze."""
    methods = [method for cls in _classes for method in _methods(cls).values()]
    parts = list(context)
    methods += [method for cls in _interfaces.values() for method in _methods(cls).values()]
    parts += [repr(method.__annotations__) for method in methods]
    parts += [repr((cls.__name__, cls._fields)) for cls in _classes]  # type: ignore[attr-defined]
    for function in (*_functions, *methods, *entries):
        code = function.__code__
        used = [function.__globals__.get(name) for name in code.co_names]
        frozen = int | float | str | tuple | np.ndarray
        constants = [x for x in (*code.co_consts, *used) if isinstance(x, frozen)]
        parts.append(
            repr((code.co_qualname, code.co_code, code.co_names, constants, vars(function)))
        )
    return hashlib.blake2b("".join(sorted(parts)).encode(), digest_size=8).hexdigest()
