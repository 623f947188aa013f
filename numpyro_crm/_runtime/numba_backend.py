"""Hands the functions that `native.py` took note of to Numba. Nothing else imports Numba."""

import contextlib
import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import caching

# Sums may be reordered, which lets them use vector instructions. Infinities and NaN are kept.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}


def _overload_options(function: Callable[..., Any]) -> dict[str, Any]:
    inner = {"_nrt": False, "forceinline": hasattr(function, "is_inlined")}
    return {"jit_options": _OPTIONS | inner, "strict": False}


class WithMethods(types.NamedTuple):
    """A type of its own, so that our methods hide no field of another library's tuples."""


extending.register_model(WithMethods)(extending.models.TupleModel)


@functools.cache
def register_function(function: Callable[..., Any]) -> None:
    # Numba asks a function of the same arguments for the one to compile.
    extending.overload(function, **_overload_options(function))(
        functools.wraps(function)(lambda *_: function)
    )


@functools.cache
def register_class(cls: type, methods: tuple[str, ...]) -> None:
    extending.typeof_impl.register(cls)(lambda value, _: WithMethods(map(numba.typeof, value), cls))
    for name in set(methods) - _method_names:
        _method_names.add(name)

        @extending.overload_method(WithMethods, name, **_overload_options(getattr(cls, name)))
        @functools.wraps(getattr(cls, name))
        def choose(self: WithMethods, *_: Any, name: str = name) -> Any:
            return getattr(self.instance_class, name)


_method_names: set[str] = set()


@functools.cache
def register_call_back(stub: Callable[[int], None]) -> None:
    @extending.intrinsic
    def call(context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer = ir.FunctionType(ir.VoidType(), []).as_pointer()
            builder.call(builder.inttoptr(arguments[0], pointer), [])
            return context.get_dummy_value()

        return types.void(types.intp), generate

    extending.overload(stub, **_overload_options(stub))(
        lambda address: lambda address: call(address)
    )


def signature_of(args: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(numba.typeof, args))


def compile_as(
    name: str, function: Callable[..., Any], signature: tuple[Any, ...], check: Callable[[], None]
) -> Any:
    """The files of Numba's cache are named after the function, which here takes the given name.

    `check` raises if an error came from an interrupt, after which nothing is tried again.
    """
    named = FunctionType(function.__code__, function.__globals__, function.__name__)
    named.__qualname__ = name
    for _ in range(2):
        try:
            return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(named)
        except numba.NumbaError:
            raise
        except Exception:
            check()
        # A file that was cut short may raise anything. An empty index lets Numba replace it.
        with contextlib.suppress(RuntimeError, OSError):
            caching.FunctionCache(named).flush()
    # Neither the package's folder nor the user's cache can be written to.
    return numba.njit(signature, nogil=True, **_OPTIONS)(named)
