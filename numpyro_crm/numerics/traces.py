"""What a function computes, as a value that can key a cache."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from numpyro_crm.numerics.checks import is_concrete
from numpyro_crm.numerics.upstream import defining_parameters, open_jaxpr


class TracedConstantError(Exception):
    """The function closes over a traced value, so nothing that it computes may be kept."""


def describe_trace(function: Callable[..., Any], *arguments: Any) -> Hashable:
    """Equal for two functions only if they run the same operations on the same constants.

    The printed jaxpr would not do: it leaves out arrays. JAX remembers traces by the function's
    identity, so `function` must be a new object.
    """
    return _describe(jax.make_jaxpr(function)(*arguments))


def _describe(value: Any) -> Hashable:
    if opened := open_jaxpr(value):
        return _describe_jaxpr(*opened)
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, float | complex | np.generic) or hasattr(value, "__array__"):
        return _describe_array(value)
    # What cannot be compared counts as new.
    return value if isinstance(value, Hashable) else object()


def _describe_array(value: Any) -> Hashable:
    if not is_concrete(value):
        raise TracedConstantError
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        # Under a transformation, even the data of a concrete key would be traced.
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _describe_jaxpr(jaxpr: Any, constants: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def variable(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _describe(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation(eqn: Any) -> Hashable:
        settings = _describe(list(defining_parameters(eqn).items()))
        return eqn.primitive, settings, *map(variable, (*eqn.invars, *eqn.outvars))

    inputs = tuple(map(variable, (*jaxpr.constvars, *jaxpr.invars)))
    equations = tuple(map(equation, jaxpr.eqns))
    return _describe(constants), inputs, equations, tuple(map(variable, jaxpr.outvars))
