"""Adaptive quadrature of a log integrand over the whole real line.

Panels are chosen without gradients and then summed with them, so derivatives of every order come
from one plain sum. quadax works on the linear scale, where these integrands underflow, and its
first call compiles for about a minute.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from numpyro_crm._runtime.arrays import Real, Shape, by_precision, precision
from numpyro_crm._runtime.drivers import IN_JAX, Driver
from numpyro_crm.numerics.quadrature import LogIntegrand

_ORDER = 17
POINTS_PER_SPLIT = 2 * _ORDER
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


def _nodes(low: Array, high: Array, driver: Driver = IN_JAX) -> Array:
    return low + (high - low) * driver.leading(_lobatto()[0], low.ndim)


def log_panel_mass(log_f: LogIntegrand, low: Array, high: Array, driver: Driver = IN_JAX) -> Array:
    """log ∫ exp(log_f) from `low` to `high`, by one differentiable rule; −inf if they are equal."""
    xp = driver.xp
    low, high = xp.broadcast_arrays(low, high)
    log_weights = driver.leading(np.log(_lobatto()[1]), low.ndim)
    log_mean = driver.logsumexp(log_f(_nodes(low, high, driver)) + log_weights, 0)
    empty = high <= low
    return xp.where(empty, -np.inf, log_mean + xp.log(xp.where(empty, 1.0, high - low)))


def _measure(log_f: LogIntegrand, low: Array, high: Array, driver: Driver) -> tuple[Panels, Array]:
    """Also the values at the nodes."""
    xp, (_, weights, last_rows) = driver.xp, _lobatto()
    values = driver.stop_gradient(log_f(_nodes(low, high, driver)))
    # Far from its mass an integrand may overflow to NaN. Near its mass the final sum shows it.
    values = xp.where(xp.isnan(values), -np.inf, values)
    top = xp.nan_to_num(values.max(0), neginf=0.0)
    scaled = xp.exp(values - top)
    mass = (driver.leading(weights, low.ndim) * scaled).sum(0)
    roughness = sum(xp.abs((driver.leading(row, low.ndim) * scaled).sum(0)) for row in last_rows)
    # Roughness that rounding alone explains cannot be refined away.
    spread = xp.abs(values[0] - values[-1]) / (high - low)
    noise = 1 + xp.abs(top) + xp.abs(high) * xp.clip(xp.nan_to_num(spread), 1, 10)
    noise = xp.minimum(8 * float(precision().eps) * noise, 0.1) * mass
    log_size = top + xp.log(high - low)
    error = xp.maximum(roughness - noise, 0)
    return Panels(low, high, log_size + xp.log(mass), log_size + xp.log(error)), values


def adapt_panels(
    log_f: LogIntegrand,
    landmarks: Sequence[Real],
    shape: Shape,
    *,
    capacity: int,
    depth: float = 0.0,
    driver: Driver = IN_JAX,
) -> tuple[Panels, Array]:
    """Panels that resolve `log_f`, and the log of a factor for their total.

    The factor is 1 after convergence, infinite if the integral diverges and NaN otherwise.

    Args:
        log_f: Maps points, with extra leading axes, to values.
        landmarks: Points near which the integrand may bend. They only speed up the search.
        shape: The batch shape of the integrals.
        capacity: The number of panels kept. A split takes the place of the lightest.
        depth: Panels down to exp(−depth) of the total are resolved relative to their own mass.
        driver: What runs the search.
    """
    xp = driver.xp
    marks = xp.stack([xp.broadcast_to(xp.asarray(mark, float), shape) for mark in landmarks])
    edges = driver.stop_gradient(marks)[:, None] + driver.leading(_OFFSETS, len(shape))
    edges = xp.sort(edges.reshape(-1, *shape), axis=0)
    unused = xp.broadcast_to(edges[-1], (max(capacity + 1 - len(edges), 0), *shape))
    first, values = _measure(log_f, edges[:-1], edges[1:], driver)
    blank = Panels(unused, unused, *[xp.full_like(unused, -np.inf)] * 2)
    panels = jax.tree.map(lambda *parts: xp.concatenate(parts), first, blank)
    slot = driver.leading(np.arange(len(panels.low)), len(shape))
    # The rule's error is about the square of the coefficients that it leaves out.
    log_tolerance = np.log(by_precision(1e-4, 1e-8))

    def next_split(panels: Panels) -> tuple[Array, Array, Array]:
        """The worst panel, the lightest, and whether to split the one in place of the other."""
        log_total = driver.logsumexp(panels.log_mass, 0)
        scores = panels.log_error - xp.maximum(panels.log_mass, log_total - depth)
        scores = xp.where(xp.isnan(scores), -np.inf, scores)
        worst = slot == scores.argmax(0)
        others = xp.where(worst, np.inf, panels.log_mass)
        # Without room, as when rounding keeps the panels rough, they are judged as they are.
        has_room = others.min(0) < log_total + log_tolerance - 8
        return worst, slot == others.argmin(0), has_room & (scores.max(0) > log_tolerance)

    def split(state: tuple[Panels, Array, Array]) -> tuple[Panels, Array, Array]:
        panels, _, count = state
        worst, lightest, active = next_split(panels)
        low, high = (xp.where(worst, end, 0).sum(0) for end in panels[:2])
        middle = (low + high) / 2
        halves, _ = _measure(log_f, xp.stack([low, middle]), xp.stack([middle, high]), driver)
        panels = jax.tree.map(
            lambda old, new: xp.where(
                active & (worst | lightest), xp.where(worst, new[0], new[1]), old
            ),
            panels,
            halves,
        )
        return panels, active.any(), count + 1

    panels, *_ = driver.while_loop(
        lambda state: state[1] & (state[2] < _MAX_SPLITS),
        split,
        (panels, xp.asarray(True), xp.asarray(0)),
    )
    log_total = driver.logsumexp(panels.log_mass, 0)
    converged = driver.logsumexp(panels.log_error, 0) < log_total + log_tolerance + 4
    at_ends = xp.stack([values[0, 0], values[-1, -1]])
    diverges = (at_ends + np.log(_DISTANCES[-1]) > log_total - 7).any(0) | (log_total == np.inf)
    return panels, xp.where(diverges, np.inf, xp.where(converged, 0.0, np.nan))


def nodes_and_log_masses(
    log_f: LogIntegrand, panels: Panels, driver: Driver = IN_JAX
) -> tuple[Array, Array]:
    """Nodes and their differentiable masses, with the axes (node, panel, *batch)."""
    xp, heaviest = driver.xp, panels.log_mass.argmax(0)[None]
    matters = panels.log_mass > panels.log_mass.max(0) - 80
    # A panel too light to matter is evaluated at the heaviest, where the gradient is finite.
    low, high = (xp.where(matters, end, xp.take_along_axis(end, heaviest, 0)) for end in panels[:2])
    nodes = _nodes(low, high, driver)
    log_weights = driver.leading(np.log(_lobatto()[1]), low.ndim) + xp.log(high - low)
    lowest = float(precision().min) / 2
    return nodes, xp.where(matters, log_f(nodes) + log_weights, lowest)


def log_integral(
    log_f: LogIntegrand, landmarks: Sequence[Real], shape: Shape, driver: Driver = IN_JAX
) -> Array:
    """log ∫ exp(log_f(y)) dy over the real line; +inf if it diverges, NaN if unresolved."""
    needs_sum = driver is IN_JAX

    def watched(y: Array) -> Array:
        nonlocal needs_sum
        values = log_f(y)
        needs_sum = needs_sum or bool(np.isnan(values).any())
        return values

    capacity = 8 + 16 * len(landmarks)
    panels, log_factor = adapt_panels(watched, landmarks, shape, capacity=capacity, driver=driver)
    # Without a gradient to carry or a NaN to show, the panels' own masses are the answer.
    if needs_sum:
        log_total = driver.logsumexp(nodes_and_log_masses(log_f, panels, driver)[1], (0, 1))
    else:
        log_total = driver.logsumexp(panels.log_mass, 0)
    return driver.xp.where(log_factor == 0, log_total, log_factor)
