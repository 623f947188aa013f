"""Roots of increasing functions, elementwise, with derivatives of every order.

Optimistix's solvers treat an array as one system or need a bracket; here each element is its own
problem, and its root may lie anywhere on the real line.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient

from numpyro_crm._runtime.arrays import Real, as_float, by_precision, precision
from numpyro_crm._runtime.loops import while_loop
from numpyro_crm._runtime.skeleton import split_static

Curve = Callable[[Array, Any], tuple[Array, Array]]
"""Maps a point and a pytree of parameters to a value and its slope at that point."""

_MAX_STEPS = 100


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    last_step: Array
    done: Array
    steps: int | Array


def without_gradient(tree: Any) -> Any:
    dynamic, skeleton = split_static(tree)
    return skeleton.fill(stop_gradient(dynamic))


def with_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The value and the derivative of an elementwise function."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def solve_increasing(
    curve: Curve,
    parameters: Any,
    target: Real,
    guess: Array,
    *,
    bracket: tuple[Real, Real] = (-jnp.inf, jnp.inf),
    solved: Array | bool = False,
) -> Array:
    """The x at which `curve` equals `target`, or NaN if the search does not converge.

    Newton steps are taken while they make progress inside the bracket, and bisection or doubling
    otherwise. `guess` has the shape of the result, and is returned as it is where `solved`.
    """
    fixed, level = without_gradient(parameters), stop_gradient(as_float(target))
    eps = float(precision().eps)
    # The error after a Newton step is about the square of that step.
    tolerance = by_precision(1e-3, 1e-8)

    def step(search: _Search) -> _Search:
        x = search.x
        value, slope = curve(x, fixed)
        residual = value - level
        low = jnp.where(residual < 0, x, search.low)
        high = jnp.where(residual > 0, x, search.high)
        newton = x - residual / slope
        size = jnp.abs(newton - x)
        bracketed = jnp.isfinite(high - low)
        stride = 8 + 4 * jnp.abs(x)
        trusted = (newton >= low) & (newton <= high)
        trusted &= size <= jnp.where(bracketed, search.last_step / 2, stride)
        rounding = 4 * eps * jnp.abs(x)
        # At the root, each kernel that XLA copies the curve into may round it to another sign.
        trusted |= size <= rounding + 4 * eps
        fallback = jnp.where(bracketed, (low + high) / 2, x - jnp.sign(residual) * stride)
        done = trusted & (size <= tolerance + rounding) | (high - low <= rounding + eps)
        moved = jnp.where(
            residual == 0, x, jnp.where(trusted, jnp.clip(newton, low, high), fallback)
        )
        moved = jnp.where(jnp.isnan(residual), jnp.nan, moved)
        done |= search.done | (residual == 0) | jnp.isnan(moved)
        last_step = jnp.where(bracketed, jnp.abs(moved - x), jnp.inf)
        x = jnp.where(search.done, x, moved)
        return _Search(x, low, high, last_step, done, search.steps + 1)

    guess = stop_gradient(as_float(guess))
    low, high, last = (jnp.full_like(guess, stop_gradient(end)) for end in (*bracket, jnp.inf))
    start = _Search(guess, low, high, last, jnp.broadcast_to(solved, guess.shape), 0)
    end = while_loop(lambda s: (s.steps < _MAX_STEPS) & ~s.done.all(), step, start)
    return implicit(jnp.where(end.done, end.x, jnp.nan), curve, parameters, target)


def implicit(x: Array, curve: Curve, parameters: Any, level: Real = 0.0) -> Array:
    """Return `x`, with the derivatives that keep `curve(x, parameters) - level` constant.

    With a cdf for the curve, this is the pathwise gradient of a draw. The curve is evaluated only
    under differentiation.
    """
    dynamic, skeleton = split_static((parameters, level))

    @jax.custom_jvp
    def root(x: Array, *leaves: Any) -> Array:
        return x

    def root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        x, leaves = root(*primals), primals[1:]
        moving = {i: t for i, t in enumerate(tangents[1:]) if not isinstance(t, SymbolicZero)}

        def residual(moved: dict[int, Array]) -> tuple[Array, Array]:
            parameters, level = skeleton.fill([moved.get(i, leaf) for i, leaf in enumerate(leaves)])
            value, slope = curve(x, parameters)
            return value - level, slope

        point = {i: leaves[i] for i in moving}
        _, change, slope = jax.jvp(residual, (point,), (moving,), has_aux=True)
        return x, -change / slope

    root.defjvp(root_jvp, symbolic_zeros=True)
    return root(stop_gradient(x), *dynamic)
