"""The cdf and the quantiles of a density on the real line, from its adaptive panels."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape, by_precision, precision
from numpyro_crm.numerics.logspace import at_least, at_most
from numpyro_crm.numerics.panels import adapt_panels, log_panel_mass, nodes_and_log_masses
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
    log_density: LogDensity, parameters: Any, landmarks: Sequence[Real], shape: Shape
) -> Table:
    def log_f(y: Array) -> Array:
        return log_density(y, parameters)

    depth = by_precision(12, 25)
    panels, log_factor = adapt_panels(log_f, landmarks, shape, capacity=80, depth=depth)
    order = jnp.argsort(panels.low + panels.high, axis=0)
    panels = jax.tree.map(lambda column: jnp.take_along_axis(column, order, 0), panels)
    log_mass = jax.nn.logsumexp(nodes_and_log_masses(log_f, panels)[1], 0)
    log_total = jax.nn.logsumexp(log_mass, 0) + jnp.where(log_factor == 0, 0.0, jnp.nan)
    mass = jnp.exp(log_mass - log_total)
    none = jnp.zeros_like(mass[:1])
    before = jnp.concatenate([none, jnp.cumsum(mass[:-1], 0)])
    after = jnp.concatenate([jax.lax.cumsum(mass[1:], 0, reverse=True), none])
    return Table(panels.low, panels.high, before, after, log_total)


def _find_panel(table: Table, column: Array, value: Array) -> Table:
    """For each value, the last panel whose entry in the increasing `column` is no greater."""

    def entry(column: Array, index: Array) -> Array:
        aligned = jnp.expand_dims(column, range(1, value.ndim + 2 - column.ndim))
        return jnp.take_along_axis(aligned, index[None], 0, mode="clip")[0]

    index = jnp.zeros(value.shape, int)
    for bit in reversed(range(len(column).bit_length())):
        further = jnp.minimum(index + 2**bit, len(column) - 1)
        index = jnp.where(entry(column, further) <= value, further, index)
    return Table._make([*(entry(column, index) for column in table[:4]), table.log_total])


def _mass_between(
    log_density: LogDensity, parameters: Any, table: Table, low: Array, high: Array
) -> Array:
    log_mass = log_panel_mass(lambda y: log_density(y, parameters), low, high)
    return jnp.exp(log_mass - table.log_total)


def tabulated_tails(
    log_density: LogDensity, parameters: Any, table: Table, y: Array
) -> tuple[Array, Array]:
    """The probabilities below and above `y`."""
    y = jnp.broadcast_to(y, jnp.broadcast_shapes(y.shape, table.log_total.shape))
    panel = _find_panel(table, table.low, y)
    cut = at_most(at_least(y, panel.low), panel.high)
    below = panel.before + _mass_between(log_density, parameters, panel, panel.low, cut)
    above = panel.after + _mass_between(log_density, parameters, panel, cut, panel.high)
    return below, above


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
        tail += _mass_between(log_density, parameters, panel, low, high)
        density = jnp.exp(log_density(y, parameters) - panel.log_total)
        return jnp.where(lower, 1, -1) * jnp.log(tail), density / tail

    target = jnp.where(lower, jax.nn.log_sigmoid(logit_q), -jax.nn.log_sigmoid(-logit_q))
    middle = (panel.low + panel.high) / 2
    arguments = (parameters, panel, lower)
    return solve_increasing(nearer_tail, arguments, target, middle, bracket=(panel.low, panel.high))
