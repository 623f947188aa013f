"""Inversion of one smooth increasing function at many targets."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from numpyro_crm._runtime.arrays import by_precision
from numpyro_crm._runtime.loops import scan
from numpyro_crm.numerics.roots import Curve, solve_increasing, without_gradient

_NODES = 128


def invert_increasing(
    curve: Curve, parameters: Any, target: Array, guess: Callable[[Array], Array]
) -> Array:
    """Like `solve_increasing`, with a first `guess` for each target.

    When all targets share their parameters, the inverse is solved at Chebyshev nodes and
    interpolated. Newton's method runs on every target only if the series has not converged.
    """
    if target.size <= 4 * _NODES or any(map(jnp.ndim, jax.tree.leaves(parameters))):
        return solve_increasing(curve, parameters, target, guess(target))

    fixed = stop_gradient(target)
    middle = (fixed.max() + fixed.min()) / 2
    radius = fixed.max() - middle + 1e-3
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    nodes = middle + radius * np.cos(angles)
    roots = solve_increasing(curve, without_gradient(parameters), nodes, guess(nodes))
    # asinh makes the error relative, for roots that range from 1 to a million.
    coefficients = (jnp.arcsinh(roots) * np.cos(np.outer(np.arange(_NODES), angles))).mean(1) * 2
    solved = jnp.abs(coefficients[-16:]).max() < by_precision(1e-6, 1e-11)
    estimate = jnp.sinh(_chebyshev_sum(coefficients, (fixed - middle) / radius))
    estimate = jnp.where(jnp.isfinite(estimate), estimate, guess(fixed))
    return solve_increasing(curve, parameters, target, estimate, solved=solved)


def _chebyshev_sum(coefficients: Array, x: Array) -> Array:
    """Clenshaw's recurrence; the first coefficient counts half."""

    def step(carry: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        current, previous = carry
        return (coefficient + 2 * x * current - previous, current), None

    zeros = jnp.zeros_like(x)
    (current, previous), _ = scan(step, (zeros, zeros), coefficients[::-1], unroll=8)
    return current - x * previous - coefficients[0] / 2
