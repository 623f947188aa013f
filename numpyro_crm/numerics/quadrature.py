"""A loop-free quadrature rule for one flank of a peak, on which the special functions rest.

An adaptive library such as quadax needs a loop for each element and compiles far more slowly;
these integrals are evaluated for every atom at every leapfrog step.
"""

import math
from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from numpyro_crm._runtime.arrays import Real, by_precision, leading, negligible_drop
from numpyro_crm._runtime.loops import scan
from numpyro_crm.numerics.logspace import at_most

LogIntegrand = Callable[[Array], Array]


@cache
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def distance_of_drop(
    log_ratio: LogIntegrand, drop: float, nearest: Array, span: float, rounds: int = 1
) -> Array:
    """A distance just past that at which `log_ratio` falls below `-drop`.

    The search covers `nearest` to `nearest * span`; each round narrows it sixteenfold in logs.
    """
    steps = leading(np.arange(1, 17), nearest.ndim)
    log_steps = math.log(span) / 16.0 ** np.arange(1, rounds + 1)

    def narrow(distance: Array, log_step: Real) -> tuple[Array, None]:
        above = log_ratio(distance * jnp.exp(log_step * steps)) > -drop
        return distance * jnp.exp(log_step * above.sum(0, dtype=nearest.dtype)), None

    distance, _ = scan(narrow, nearest, log_steps) if rounds > 1 else narrow(nearest, log_steps[0])
    return stop_gradient(distance * math.exp(log_steps[-1]))


def integrate_flank(log_ratio: LogIntegrand, scale: Array, limit: Real = math.inf) -> Array:
    """∫ exp(log_ratio(s)) ds / scale over (0, limit), where `log_ratio(0)` is 0.

    `scale` is the distance over which the integrand first changes, and has the shape of the
    result. It is a constant as far as derivatives go: callers pass it through `stop_gradient`.
    """
    reach = distance_of_drop(log_ratio, negligible_drop(), 2 * scale, span=512.0)
    length = at_most(reach, limit)
    nodes, weights = gauss_legendre(int(by_precision(24, 56)))
    # Squared nodes crowd towards the peak, where the integrand bends.
    values = jnp.exp(log_ratio(length * leading(nodes**2, scale.ndim)))
    return length / scale * (leading(2 * nodes * weights, scale.ndim) * values).sum(0)


def local_scale(slope: Real, curvature: Real) -> Array:
    """The `scale` of a flank that starts with this slope and curvature in logs."""
    return stop_gradient(1 / (1 + jnp.abs(slope) + jnp.sqrt(jnp.abs(curvature))))


def log_add_where(include: Array | bool, log_total: Array, log_term: Array) -> Array:
    """Add a term, in logs, only where `include` holds."""
    # Unlike `logaddexp`, this keeps second derivatives where the terms are large.
    gap = jnp.where(include, log_term - log_total, -jnp.inf)
    larger = jnp.where(gap > 0, log_term, log_total)
    return larger + jnp.log1p(jnp.exp(jnp.where(gap > 0, -gap, gap)))
