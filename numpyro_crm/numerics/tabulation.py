"""The cdf and the quantiles of a density on the real line, from its adaptive panels."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape, by_precision, precision
from numpyro_crm._runtime.drivers import IN_JAX, Driver
from numpyro_crm.numerics.panels import adapt_panels, log_panel_mass, nodes_and_log_masses
from numpyro_crm.numerics.quadrature import LogIntegrand
from numpyro_crm.numerics.roots import solve_increasing

LogDensity = Callable[[Array, Any], Array]
"""Maps points and a pytree of parameters to an unnormalised log density."""


class Table(NamedTuple):
    """Panels in order along the first axis, with the probability before and after each."""

    low: Array
    high: Array
    before: Array
    after: Array
    log_total: Array


def tabulate(
    log_f: LogIntegrand, landmarks: Sequence[Real], shape: Shape, driver: Driver = IN_JAX
) -> Table:
    xp, depth = driver.xp, by_precision(12, 25)
    found = adapt_panels(log_f, landmarks, shape, capacity=80, depth=depth, driver=driver)
    order = xp.argsort(found[0].low + found[0].high, axis=0)
    panels = jax.tree.map(lambda column: xp.take_along_axis(column, order, 0), found[0])
    log_mass = driver.logsumexp(nodes_and_log_masses(log_f, panels, driver)[1], 0)
    log_total = driver.logsumexp(log_mass, 0) + xp.where(found[1] == 0, 0.0, np.nan)
    mass = xp.exp(log_mass - log_total)
    none = xp.zeros_like(mass[:1])
    before = xp.concatenate([none, xp.cumsum(mass[:-1], 0)])
    after = xp.concatenate([xp.cumsum(mass[:0:-1], 0)[::-1], none])
    return Table(panels.low, panels.high, before, after, log_total)


def _find_panel(table: Table, column: Array, value: Array, xp: Any = jnp) -> Table:
    """For each value, the last panel whose entry in the increasing `column` is no greater."""

    def entry(column: Array, index: Array) -> Array:
        aligned = xp.expand_dims(column, tuple(range(1, value.ndim + 2 - column.ndim)))
        return xp.take_along_axis(aligned, index[None], 0)[0]

    index = xp.zeros(value.shape, int)
    for bit in reversed(range(len(column).bit_length())):
        further = xp.minimum(index + 2**bit, len(column) - 1)
        index = xp.where(entry(column, further) <= value, further, index)
    return Table._make([*(entry(column, index) for column in table[:4]), table.log_total])


def tabulated_tails(
    log_f: LogIntegrand, table: Table, y: Any, driver: Driver = IN_JAX
) -> tuple[Array, Array]:
    """The probabilities below and above `y`."""
    xp = driver.xp
    y = xp.broadcast_to(y, np.broadcast_shapes(y.shape, table.log_total.shape))
    panel = _find_panel(table, table.low, y, xp)
    cut = xp.where(y < panel.low, panel.low, xp.where(y > panel.high, panel.high, y))
    ends = xp.stack([panel.low, cut, panel.high])
    parts = xp.exp(log_panel_mass(log_f, ends[:2], ends[1:], driver) - table.log_total)
    return panel.before + parts[0], panel.after + parts[1]


def tabulated_quantile(
    log_density: LogDensity, parameters: Any, table: Table, logit_q: Array
) -> Array:
    """The quantile at probability sigmoid(logit_q), which resolves both tails alike."""
    logit_q = jnp.broadcast_to(logit_q, jnp.broadcast_shapes(logit_q.shape, table.log_total.shape))
    tiny = float(precision().tiny)
    odds = jnp.log(table.before + tiny) - jnp.log(jnp.roll(table.after, 1, 0).at[0].set(1) + tiny)
    panel = _find_panel(table, odds, logit_q)
    lower = logit_q < 0

    def nearer_tail(y: Array, arguments: Any) -> tuple[Array, Array]:
        parameters, panel, lower = arguments
        low, high = jnp.where(lower, panel.low, y), jnp.where(lower, y, panel.high)
        tail = jnp.where(lower, panel.before, panel.after) + tiny
        log_mass = log_panel_mass(lambda y: log_density(y, parameters), low, high)
        tail += jnp.exp(log_mass - panel.log_total)
        density = jnp.exp(log_density(y, parameters) - panel.log_total)
        return jnp.where(lower, 1, -1) * jnp.log(tail), density / tail

    target = jnp.where(lower, jax.nn.log_sigmoid(logit_q), -jax.nn.log_sigmoid(-logit_q))
    middle = (panel.low + panel.high) / 2
    arguments = (parameters, panel, lower)
    return solve_increasing(nearer_tail, arguments, target, middle, bracket=(panel.low, panel.high))
