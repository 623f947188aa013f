"""Hands the functions that `native.py` took note of to Numba. Nothing else imports Numba."""

import contextlib
import functools
import typing
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import caching, cgutils

# Sums may be reordered, which lets them use vector instructions. Infinities and NaN are kept.
_ARITHMETIC = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_OPTIONS = _ARITHMETIC | {"no_cfunc_wrapper": True}
_CALLED_OPTIONS = _ARITHMETIC | {"_nrt": False}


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


@extending.intrinsic
def _call_back(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.FunctionType(ir.VoidType(), []).as_pointer()
        builder.call(builder.inttoptr(arguments[0], pointer), [])
        return context.get_dummy_value()

    return types.void(types.intp), generate


@extending.intrinsic
def _store(context: Any, value: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(words)(context, builder, arguments[1]).data
        builder.store(arguments[0], builder.bitcast(start, arguments[0].type.as_pointer()))
        return context.get_dummy_value()

    return types.void(value, words), generate


@functools.cache
def register_intrinsics(call_back: Callable[..., None], store: Callable[..., None]) -> None:
    extending.overload(call_back, **_overload_options(call_back))(
        lambda address: lambda address: _call_back(address)
    )
    extending.overload(store, **_overload_options(store))(
        lambda value, words: lambda value, words: _store(value, words)
    )


class Linked(types.NamedTuple):
    """Its methods are called through the table in its last field."""


extending.register_model(Linked)(extending.models.TupleModel)


def _annotated_types(method: Callable[..., Any]) -> list[Any]:
    """Those of its arguments after `self`, and last that of its result."""
    plain = {int: types.int64, float: types.float64, type(None): types.void}
    plain[np.random.Generator] = numba.typeof(np.random.default_rng(0))
    hints = typing.get_type_hints(method, include_extras=True).values()
    return [
        plain.get(x) or types.Array(plain[x.__metadata__[0]], x.__metadata__[1], "C") for x in hints
    ]


@functools.cache
def register_linked(cls: type, methods: tuple[Callable[..., Any], ...]) -> None:
    extending.typeof_impl.register(cls)(lambda value, _: Linked(map(numba.typeof, value), cls))
    for place, method in enumerate(methods):
        _register_call(method, place, len(methods))


def _packed_type(context: Any, kind: Any) -> Any:
    """A contiguous array travels as its data and its shape, which is a third of its fields."""
    if not isinstance(kind, types.Array):
        return context.get_value_type(kind)
    data = context.get_data_type(kind.dtype).as_pointer()
    return ir.LiteralStructType([data, ir.ArrayType(cgutils.intp_t, kind.ndim)])


def _pack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    return cgutils.make_anonymous_struct(builder, [array.data, array.shape])


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if not isinstance(kind, types.Array):
        return value
    data, shape = cgutils.unpack_tuple(builder, value, 2)
    strides = [cgutils.intp_t(kind.dtype.bitwidth // 8)]
    for length in cgutils.unpack_tuple(builder, shape)[:0:-1]:
        strides.insert(0, builder.mul(length, strides[0]))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


def _register_call(method: Callable[..., Any], place: int, count: int) -> None:
    *wanted, result = _annotated_types(method)

    @extending.intrinsic
    def call(context: Any, table: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            start = context.make_array(table)(context, builder, values[0]).data
            address, instance = (builder.gep(start, [ir.IntType(64)(i)]) for i in (place, count))
            pairs = zip(wanted, cgutils.unpack_tuple(builder, values[1]), strict=True)
            packed = cgutils.make_anonymous_struct(
                builder, [_pack(context, builder, *x) for x in pairs]
            )
            given = [
                builder.bitcast(x, cgutils.voidptr_t)
                for x in (instance, cgutils.alloca_once_value(builder, packed))
            ]
            kind = ir.FunctionType(context.get_value_type(result), [x.type for x in given])
            return builder.call(builder.inttoptr(builder.load(address), kind.as_pointer()), given)

        # Numba converts the arguments to these types, or refuses them.
        return result(table, types.Tuple(wanted)), generate

    options = _overload_options(method)
    options["jit_options"]["forceinline"] = True
    extending.overload_method(Linked, method.__name__, **options)(
        lambda self, *arguments: lambda self, *arguments: call(self[-1], arguments)
    )


_method: Any = None
_load: Any = None
_load_arguments: Any = None


def _call_method(self: Any, arguments: Any) -> Any:
    return _method(_load(self), *_load_arguments(arguments))


def compile_method(
    name: str, kind: Any, method: Callable[..., Any], check: Callable[[], None]
) -> Any:
    """The method of this name in the class of `kind`, for a caller that has only addresses."""

    @extending.intrinsic
    def load(context: Any, pointer: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            held = context.get_value_type(kind).as_pointer()
            return builder.load(builder.bitcast(values[0], held))

        return kind(pointer), generate

    *wanted, result = _annotated_types(method)

    @extending.intrinsic
    def load_arguments(context: Any, pointer: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            held = ir.LiteralStructType([_packed_type(context, x) for x in wanted])
            packed = builder.load(builder.bitcast(values[0], held.as_pointer()))
            pairs = zip(wanted, cgutils.unpack_tuple(builder, packed, len(wanted)), strict=True)
            arguments = [_unpack(context, builder, *x) for x in pairs]
            return context.make_tuple(builder, signature.return_type, arguments)

        return types.Tuple(wanted)(pointer), generate

    # Inlined, the method loads only those of the instance's fields that it reads.
    own = getattr(kind.instance_class, method.__name__, method)
    own = numba.njit(own, forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)
    # As globals, since Numba would cache a closure under what its cells pickle to.
    names = {"_method": own, "_load": load, "_load_arguments": load_arguments}
    function = FunctionType(_call_method.__code__, globals() | names)
    signature = result(types.voidptr, types.voidptr)
    build = functools.partial(numba.cfunc, signature, **_CALLED_OPTIONS)
    return _cached(name, function, build, check)


def signature_of(args: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(numba.typeof, args))


def compile_as(
    name: str, function: Callable[..., Any], signature: tuple[Any, ...], check: Callable[[], None]
) -> Any:
    return _cached(
        name, function, functools.partial(numba.njit, signature, nogil=True, **_OPTIONS), check
    )


def _cached(
    name: str, function: Callable[..., Any], build: Callable[..., Any], check: Callable[[], None]
) -> Any:
    """The files of Numba's cache are named after the function, which here takes the given name.

    `check` raises if an error came from an interrupt, after which nothing is tried again.
    """
    named = FunctionType(function.__code__, function.__globals__, name)
    named.__qualname__ = name
    for _ in range(2):
        try:
            return build(cache=True)(named)
        except numba.NumbaError:
            raise
        except Exception:
            check()
        # A file that was cut short may raise anything. An empty index lets Numba replace it.
        with contextlib.suppress(RuntimeError, OSError):
            caching.FunctionCache(named).flush()
    # Neither the package's folder nor the user's cache can be written to.
    return build(cache=False)(named)
