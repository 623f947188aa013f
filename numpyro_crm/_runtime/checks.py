"""Checks of concrete arguments. Traced values pass, since they cannot be read."""

import math
import numbers
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_crm._runtime.arrays import Real, Shape, by_precision, precision
from numpyro_crm._runtime.upstream import is_tracer

MAX_VALUES = 100_000_000


def is_concrete(*values: Any) -> bool:
    return not any(map(is_tracer, jax.tree.leaves(values)))


def array_module(*values: Any) -> Any:
    """NumPy, which keeps float64, unless some value is traced."""
    return np if is_concrete(*values) else jnp


def unmasked(name: str, value: Any) -> np.ndarray:
    """As an array. NumPy alone would read what lies under a mask."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(np.ma.isMaskedArray(part) and np.ma.is_masked(part) for part in parts):
        raise ValueError(f"{name} has masked values. Fill them, or leave them out.")
    return np.asarray(value)


def as_parameter(name: str, value: Any) -> Real:
    """A float or an array of floats. Python numbers stay Python numbers, and so static."""
    if isinstance(value, jax.Array):
        return value if np.issubdtype(value.dtype, np.floating) else value.astype(float)
    array = unmasked(name, value)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a number or an array of numbers, got {value!r}.")
    return array.astype(float) if array.ndim else float(array)


def in_range(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    include_low: bool = False,
) -> Real:
    """Return `value` as a parameter, after checking that it lies between `low` and `high`."""
    parameter = as_parameter(name, value)
    bracket = "[" if include_low else "("
    require(
        lambda x: ((x >= low) if include_low else (x > low)) & (x < high),
        f"{name} must lie in {bracket}{low:g}, {high:g})",
        **{name: parameter},
    )
    return parameter


def require(condition: Callable[..., Any], rule: str, **values: Real) -> None:
    """Raise a `ValueError` that states `rule` and the first values that fail `condition`."""
    if not is_concrete(values):
        return
    arrays = np.broadcast_arrays(*map(np.asarray, values.values()))
    holds = np.asarray(condition(*arrays))
    if not holds.all():
        first = np.argmin(holds)
        found = ", ".join(f"{k}={x.flat[first]:g}" for k, x in zip(values, arrays, strict=True))
        raise ValueError(f"{rule}, got {found}.")


def warn(message: str) -> None:
    """At the line that called into the package, however deep in it this is."""
    frame, level = sys._getframe(), 1
    # Our decorators run in `contextlib`.
    ours = "numpyro_crm.", "contextlib"
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_if_rounded(law: str, cause: str, size: Callable[..., Any], *values: Real) -> None:
    """Warn where a log density is the difference of two terms of this size, and so is lost."""
    if is_concrete(values):
        with np.errstate(over="ignore"):
            largest = np.max(size(*(np.asarray(x, float) for x in values)), initial=0)
        if largest * float(precision().eps) > by_precision(2e-3, 1e-7):
            remedy = " Use numpyro.enable_x64()." * (precision().bits == 32)
            warn(
                f"With {cause}, rounding in float{precision().bits} moves the log density and the "
                f"cdf of {law} by up to {largest * float(precision().eps):.1g}.{remedy}"
            )


def check_memory(what: str, values: int, remedy: str) -> None:
    """Refuse, before any is taken, a result of more than `MAX_VALUES` numbers."""
    if values > MAX_VALUES:
        raise ValueError(
            f"{what} would hold {values:,} numbers ({8 * values / 1e9:.1f} GB), past the limit of "
            f"{MAX_VALUES:,}. {remedy}"
        )


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def check_event_shape(value: jax.Array, event_shape: Shape) -> None:
    if event_shape and value.shape[-1:] != event_shape:
        raise ValueError(
            f"value needs a last axis of length n={event_shape[0]}, got shape {value.shape}."
        )


def check_key(key: Any) -> None:
    dtype = getattr(key, "dtype", np.dtype(object))
    is_raw = dtype == np.uint32 and np.ndim(key) > 0
    if not (is_raw or jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)):
        found = type(key).__name__ if dtype == np.dtype(object) else f"an array of {dtype}"
        raise ValueError(f"key must be a JAX random key, such as jax.random.key(0), got {found}.")


def check_instance(name: str, value: Any, kind: Any, wanted: str) -> None:
    """Refuse a value of the wrong type. `wanted` says in words what would be right."""
    if isinstance(value, type):
        raise ValueError(f"{name} must be {wanted}, got the class {value.__name__}; call it.")
    if not isinstance(value, kind):
        found = repr(value) if isinstance(value, str | numbers.Number) else type(value).__name__
        raise ValueError(f"{name} must be {wanted}, got {found}.")


def find_column(argument: str, column: Any, names: Sequence[str] | None, width: int) -> int:
    """Its place, from a name or a place."""
    if not isinstance(column, str):
        return index_below(argument, column, width) % width
    if names is None or column not in names:
        has = f"have {names}" if names else "have no names: give its place"
        raise ValueError(f"{argument} names the column {column!r}, but the data {has}.")
    return names.index(column)


def index_below(name: str, value: Any, size: int) -> int:
    if whole_number(name, value, -size) >= size:
        raise ValueError(f"{name} must be below {size}, got {value!r}.")
    return int(value)


def one_of(name: str, value: str, *choices: str) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value


def warn_if_differentiated(values: Any, message: str) -> Any:
    """Returns `values`. JAX calls the rule only for a derivative in them, even through `jit`."""

    @jax.custom_jvp
    def identity(values: Any) -> Any:
        return values

    @identity.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        warn(message)
        return primals[0], tangents[0]

    return identity(values)
