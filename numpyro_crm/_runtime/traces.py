"""What a function computes, as a value that can key a cache."""

import gc
import hashlib
import weakref
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from numpyro_crm._runtime.arrays import by_precision, precision
from numpyro_crm._runtime.checks import is_concrete
from numpyro_crm._runtime.upstream import defining_parameters, open_jaxpr


class TracedConstantError(Exception):
    """The function closes over a traced value, so nothing that it computes may be kept."""


_GENUINE: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()
"""32-bit arrays that have been found to be the user's own, and no conversions."""


def describe_trace(
    function: Callable[..., Any], *arguments: Any
) -> tuple[Hashable, list[np.ndarray]]:
    """A description of `function`, and the NumPy arrays whose memory it reads.

    Two descriptions are equal only for the same operations on the same constants. The printed
    jaxpr would not do: it leaves out arrays.

    JAX converts a NumPy array once, and reuses that for as long as any program holds it, in the
    other precision too. There it loses digits or fails to compile. The holder may be a program of
    the user's, so this clears JAX's caches if it meets such a conversion.
    """

    def trace() -> tuple[Hashable, list[np.ndarray]]:
        arrays: list[np.ndarray] = []
        # JAX remembers traces by the function's identity.
        return _describe(jax.make_jaxpr(partial(function))(*arguments), arrays), arrays

    description, arrays = trace()
    suspects = _in_other_precision(arrays).keys() - _GENUINE.keys()
    # What the function makes anew each time is no conversion that JAX has kept.
    if suspects and not suspects.isdisjoint(map(id, trace()[1])):
        del arrays
        jax.clear_caches()
        gc.collect()
        description, arrays = trace()
        if precision().bits == 64:
            _GENUINE.update(_in_other_precision(arrays))
    return description, arrays


def _in_other_precision(arrays: list[np.ndarray]) -> dict[int, np.ndarray]:
    width = by_precision(8, 4)
    return {id(x): x for x in arrays if x.ndim and x.dtype.kind in "fi" and x.itemsize == width}


def _owner(array: np.ndarray) -> np.ndarray:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def _describe(value: Any, arrays: list[np.ndarray]) -> Hashable:
    if opened := open_jaxpr(value):
        return _describe_jaxpr(*opened, arrays)
    if isinstance(value, tuple | list):
        return tuple(_describe(item, arrays) for item in value)
    if isinstance(value, np.ndarray):
        arrays.append(_owner(value))
    if isinstance(value, float | complex | np.generic) or hasattr(value, "__array__"):
        return describe_array(value)
    # What cannot be compared counts as new.
    return value if isinstance(value, Hashable) else object()


def describe_array(value: Any) -> Hashable:
    """Equal for two arrays only if they hold the same values now."""
    if not is_concrete(value):
        raise TracedConstantError
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        # Under a transformation, even the data of a concrete key would be traced.
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _describe_jaxpr(jaxpr: Any, constants: Any, arrays: list[np.ndarray]) -> Hashable:
    numbers: dict[Any, int] = {}

    def variable(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _describe(atom.val, arrays)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation(eqn: Any) -> Hashable:
        settings = _describe(list(defining_parameters(eqn).items()), arrays)
        return eqn.primitive, settings, *map(variable, (*eqn.invars, *eqn.outvars))

    inputs = tuple(map(variable, (*jaxpr.constvars, *jaxpr.invars)))
    equations = tuple(map(equation, jaxpr.eqns))
    return _describe(constants, arrays), inputs, equations, tuple(map(variable, jaxpr.outvars))
