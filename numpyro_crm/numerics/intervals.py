"""Intervals of log weights, and the smooth map from the real line onto each."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape, as_float, precision
from numpyro_crm._runtime.pytree import Pytree
from numpyro_crm.numerics.logspace import at_least, at_most, log_expm1, softplus
from numpyro_crm.numerics.panels import log_integral
from numpyro_crm.numerics.quadrature import LogIntegrand

# Past the least gap, the map speeds up e-fold over this distance, from a start lost in rounding.
_STRETCH, _STRETCH_DELAY = 32.0, 40.0


def least_gap() -> float:
    """How near to an upper end at 0 a point can be."""
    return 4 * float(precision().tiny)


class Interval(Pytree):
    """An interval of the real line. An end that is `None` is infinite.

    Far from an end the map is a shift; on (−∞, 0) it takes logit w to log w.

    Where `high` is 0 and the density near it goes as |x|^(edge − 1), a small `edge` puts real mass
    nearer than `least_gap`. Such points are held at that gap, and `log_jacobian` gives them the
    weight that they stand for. So integrals and MCMC over the line lose none of it. A line that is
    `stretched` crosses them ever faster, which suits a caller who does not know their scale.
    """

    def __init__(
        self,
        low: Real | None = None,
        high: Real | None = None,
        edge: Real | None = None,
        stretched: bool = True,
    ) -> None:
        self.low, self.high, self.edge = low, high, edge
        self.stretched = stretched

    def above(self, low: Real) -> "Interval":
        return Interval(low, self.high, self.edge)

    def contains(self, x: Real) -> Array:
        low = -jnp.inf if self.low is None else self.low
        high = jnp.inf if self.high is None else self.high
        return jnp.isfinite(x) & (x >= low) & (x <= high)

    def clip(self, x: Real) -> Array:
        """Hold `x` inside. A density may be infinite at the upper end, so that end stays open."""
        x = as_float(x) if self.low is None else at_least(x, self.low)
        return x if self.high is None else at_most(x, self.high - least_gap())

    def from_real(self, y: Array) -> Array:
        if self.high is None:
            return y if self.low is None else softplus(y) + self.low
        if self.low is None:
            return self.clip(self.high - softplus(-y))
        return self.clip(self.high - (self.high - self.low) * jax.nn.sigmoid(-y))

    def log_jacobian(self, y: Array) -> Array:
        if self.high is None:
            return jnp.zeros_like(y) if self.low is None else -softplus(-y)
        log_slope = -softplus(y)
        if self.low is not None:
            log_slope += jnp.log(self.high - self.low) - softplus(-y)
        if self.edge is None:
            return log_slope
        floor = math.log(least_gap())
        past = floor - log_slope
        if not self.stretched:
            return jnp.where((past > 0) & (y > 0), floor - self.edge * past, log_slope)
        # The log gap falls ever faster, so that the mass is within reach however small `edge` is.
        log_gain = past / _STRETCH - _STRETCH_DELAY
        fall = past + _STRETCH * jnp.exp(at_most(log_gain, -0.8 * floor))
        held = floor - self.edge * fall + softplus(log_gain)
        lost = log_gain > -0.8 * floor
        return jnp.where((past > 0) & (y > 0) & ~lost, held, log_slope)

    def to_real(self, x: Real) -> Array:
        """The inverse of `from_real`. Points outside go far out, but stay finite."""
        tiny = float(precision().tiny)
        if self.high is None:
            return as_float(x) if self.low is None else log_expm1(at_least(x - self.low, tiny))
        below_high = at_least(self.high - x, tiny)
        if self.low is None:
            return -log_expm1(below_high)
        return jnp.log(at_least(x - self.low, tiny)) - jnp.log(below_high)

    def marks(self, landmarks: Sequence[Real]) -> list[Array]:
        """Landmarks on the real line; one at or past an end stands for the bend near that end."""
        marks = [self.to_real(x) for x in landmarks]
        inside = [self.contains(x - 1e-3) & self.contains(x + 1e-3) for x in landmarks]
        return [jnp.where(keep, mark, 0.0) for keep, mark in zip(inside, marks, strict=True)]

    def log_integral(self, log_f: LogIntegrand, landmarks: Sequence[Real], shape: Shape) -> Array:
        """log ∫ exp(log_f(x)) dx over the interval."""
        return log_integral(
            lambda y: log_f(self.from_real(y)) + self.log_jacobian(y), self.marks(landmarks), shape
        )
