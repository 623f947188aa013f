"""Adaptive quadrature of a log integrand over the whole real line.

Panels are chosen without gradients and then summed with them, so derivatives of every order come
from one plain sum. quadax works on the linear scale, where these integrands underflow, and its
first call compiles for about a minute.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import logsumexp
from numpy.polynomial import legendre

from numpyro_crm.numerics.arrays import Real, Shape, as_float, by_precision, leading, precision
from numpyro_crm.numerics.loops import while_loop
from numpyro_crm.numerics.quadrature import LogIntegrand

_ORDER = 17
_MAX_SPLITS = 200
_DISTANCES = 8.0 ** np.arange(8)
_OFFSETS = np.concatenate([-_DISTANCES[::-1], [0.0], _DISTANCES])


class Panels(NamedTuple):
    """Disjoint intervals along the first axis; all else of the line has negligible mass."""

    low: Array
    high: Array
    log_mass: Array
    log_error: Array


@cache
def _lobatto() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], and the rows that give the last two Legendre coefficients.

    The ends are nodes, so a peak at the edge of a panel cannot hide from its neighbour.
    """
    last = legendre.Legendre.basis(_ORDER - 1)
    nodes = np.concatenate([[-1.0], np.sort(last.deriv().roots().real), [1.0]])
    weights = 1 / (_ORDER * (_ORDER - 1) * last(nodes) ** 2)
    return (nodes + 1) / 2, weights, np.linalg.inv(legendre.legvander(nodes, _ORDER - 1))[-2:]


def _nodes(low: Array, high: Array) -> Array:
    return low + (high - low) * leading(_lobatto()[0], low.ndim)


def log_panel_mass(log_f: LogIntegrand, low: Array, high: Array) -> Array:
    """log ∫ exp(log_f) from `low` to `high`, by one differentiable rule; −inf if they are equal."""
    low, high = jnp.broadcast_arrays(low, high)
    log_weights = leading(np.log(_lobatto()[1]), low.ndim)
    log_mean = logsumexp(log_f(_nodes(low, high)) + log_weights, 0)
    empty = high <= low
    return jnp.where(empty, -jnp.inf, log_mean + jnp.log(jnp.where(empty, 1.0, high - low)))


def _measure(log_f: LogIntegrand, low: Array, high: Array) -> Panels:
    _, weights, last_rows = _lobatto()
    values = stop_gradient(log_f(_nodes(low, high)))
    # Far from its mass an integrand may overflow to NaN. Near its mass the final sum shows it.
    values = jnp.where(jnp.isnan(values), -jnp.inf, values)
    top = jnp.nan_to_num(values.max(0), neginf=0.0)
    scaled = jnp.exp(values - top)
    mass = (leading(weights, low.ndim) * scaled).sum(0)
    roughness = sum(jnp.abs((leading(row, low.ndim) * scaled).sum(0)) for row in last_rows)
    # Roughness that rounding alone explains cannot be refined away.
    spread = jnp.abs(values[0] - values[-1]) / (high - low)
    noise = 1 + jnp.abs(top) + jnp.abs(high) * jnp.clip(jnp.nan_to_num(spread), 1, 10)
    noise = jnp.minimum(8 * float(precision().eps) * noise, 0.1) * mass
    log_size = top + jnp.log(high - low)
    error = jnp.maximum(roughness - noise, 0)
    return Panels(low, high, log_size + jnp.log(mass), log_size + jnp.log(error))


def adapt_panels(
    log_f: LogIntegrand,
    landmarks: Sequence[Real],
    shape: Shape,
    *,
    capacity: int,
    depth: float = 0.0,
) -> tuple[Panels, Array]:
    """Panels that resolve `log_f`, and the log of a factor for their total.

    The factor is 1 after convergence, infinite if the integral diverges and NaN otherwise.

    Args:
        log_f: Maps points, with extra leading axes, to values.
        landmarks: Points near which the integrand may bend. They only speed up the search.
        shape: The batch shape of the integrals.
        capacity: The number of panels kept. A split takes the place of the lightest.
        depth: Panels down to exp(−depth) of the total are resolved relative to their own mass.
    """
    marks = jnp.stack([jnp.broadcast_to(as_float(mark), shape) for mark in landmarks])
    edges = stop_gradient(marks)[:, None] + leading(_OFFSETS, len(shape))
    edges = jnp.sort(edges.reshape(-1, *shape), axis=0)
    unused = jnp.broadcast_to(edges[-1], (max(capacity + 1 - len(edges), 0), *shape))
    first = _measure(log_f, edges[:-1], edges[1:])
    blank = Panels(unused, unused, *[jnp.full_like(unused, -jnp.inf)] * 2)
    panels = jax.tree.map(lambda *parts: jnp.concatenate(parts), first, blank)
    slot = leading(np.arange(len(panels.low)), len(shape))
    # The rule's error is about the square of the coefficients that it leaves out.
    log_tolerance = np.log(by_precision(1e-4, 1e-8))

    def next_split(panels: Panels) -> tuple[Array, Array, Array]:
        """The worst panel, the lightest, and whether to split the one in place of the other."""
        log_total = logsumexp(panels.log_mass, 0)
        scores = panels.log_error - jnp.maximum(panels.log_mass, log_total - depth)
        scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
        worst = slot == scores.argmax(0)
        others = jnp.where(worst, jnp.inf, panels.log_mass)
        # Without room, as when rounding keeps the panels rough, they are judged as they are.
        has_room = others.min(0) < log_total + log_tolerance - 8
        return worst, slot == others.argmin(0), has_room & (scores.max(0) > log_tolerance)

    def split(state: tuple[Panels, Array, Array]) -> tuple[Panels, Array, Array]:
        panels, _, count = state
        worst, lightest, active = next_split(panels)
        low, high = (jnp.where(worst, end, 0).sum(0) for end in panels[:2])
        middle = (low + high) / 2
        halves = _measure(log_f, jnp.stack([low, middle]), jnp.stack([middle, high]))
        panels = jax.tree.map(
            lambda old, new: jnp.where(
                active & (worst | lightest), jnp.where(worst, new[0], new[1]), old
            ),
            panels,
            halves,
        )
        return panels, active.any(), count + 1

    panels, *_ = while_loop(
        lambda state: state[1] & (state[2] < _MAX_SPLITS),
        split,
        (panels, jnp.asarray(True), jnp.asarray(0)),
    )
    log_total = logsumexp(panels.log_mass, 0)
    converged = logsumexp(panels.log_error, 0) < log_total + log_tolerance + 4
    at_ends = stop_gradient(log_f(jnp.stack([edges[0], edges[-1]])))
    diverges = (at_ends + np.log(_DISTANCES[-1]) > log_total - 7).any(0) | (log_total == jnp.inf)
    return panels, jnp.where(diverges, jnp.inf, jnp.where(converged, 0.0, jnp.nan))


def nodes_and_log_masses(log_f: LogIntegrand, panels: Panels) -> tuple[Array, Array]:
    """Nodes and their differentiable masses, with the axes (node, panel, *batch)."""
    heaviest = panels.log_mass.argmax(0)[None]
    matters = panels.log_mass > panels.log_mass.max(0) - 80
    # A panel too light to matter is evaluated at the heaviest, where the gradient is finite.
    low, high = (
        jnp.where(matters, end, jnp.take_along_axis(end, heaviest, 0)) for end in panels[:2]
    )
    nodes = _nodes(low, high)
    log_weights = leading(np.log(_lobatto()[1]), low.ndim) + jnp.log(high - low)
    lowest = float(precision().min) / 2
    return nodes, jnp.where(matters, log_f(nodes) + log_weights, lowest)


def log_integral(log_f: LogIntegrand, landmarks: Sequence[Real], shape: Shape) -> Array:
    """log ∫ exp(log_f(y)) dy over the real line; +inf if it diverges, NaN if unresolved."""
    panels, log_factor = adapt_panels(log_f, landmarks, shape, capacity=8 + 16 * len(landmarks))
    log_total = logsumexp(nodes_and_log_masses(log_f, panels)[1], (0, 1))
    return jnp.where(log_factor == 0, log_total, log_factor)
