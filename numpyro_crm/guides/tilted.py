"""Draws from a size law times a conjugate tilt, for any size law, with their exact density.

Few of those posteriors have a closed form. But each is a power law between two bends, so a log
density that is linear between a few knots comes within about 0.001 nats of it. That law has an
explicit quantile function, so a draw needs no rejection and its gradient no solver.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import as_float, leading
from numpyro_crm._runtime.loops import scan
from numpyro_crm._runtime.staging import staged
from numpyro_crm.distributions.size_law import OnLine, SizeLaw, Standardizer
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.logspace import (
    at_least,
    at_most,
    log1prel,
    log_box_cox,
    log_exprel,
    log_softplus,
)
from numpyro_crm.numerics.roots import without_gradient

_HALF = np.array([0.5, 1.0, 1.6, 2.3, 3.1, 4.0, 5.0, 6.2, 7.6, 9.2, 11.0])
_SCORES = np.concatenate([-_HALF[::-1], [0.0], _HALF])
"""The coordinates of the knots that follow the prior."""
_OFFSETS = np.array([-12, -8, -5.5, -4, -3, -2.2, -1.5, -0.85, -0.25, 0.3, 0.8, 1.3, 1.9, 2.7, 4])
"""Those of the knots about the upper bend, in its own width."""
_NEWTON_STEPS = 6
_TAIL = 1e-5
"""The mass left out at each end, where rounding could choose a cell that has none."""
_LOG_ZERO = -1e30


class Tilt(NamedTuple):
    """The factor w^power exp(−rate v). The hazard v is w, or −log(1 − w) for weights in (0, 1)."""

    power: Array
    log_rate: Array


class Draws(NamedTuple):
    log_w: Array
    log_hazard: Array
    log_ratio: Array
    """The log of their density over that of the size law."""


class _Line(NamedTuple):
    """A size law on the real line. A lower end, which moves with the process, is not mapped out."""

    size: SizeLaw
    interval: Interval

    def log_w(self, y: Array) -> Array:
        return self.size.log_range.clip(self.interval.from_real(y))

    def log_hazard(self, y: Array) -> Array:
        return y if self.interval.high is None else log_softplus(y)

    def log_kernel(self, y: Array) -> Array:
        return self.size.log_kernel(self.log_w(y)) + self.interval.log_jacobian(y)

    def log_tilt(self, tilt: Tilt, y: Array) -> Array:
        """Up to a constant, which is chosen so that a large power loses no digits at the peak."""
        log_v = self.log_hazard(y)
        d = log_v + tilt.log_rate - jnp.log1p(tilt.power)
        rise = jnp.expm1(at_most(d, 50.0))
        bounded = 0.0 if self.interval.high is None else self.interval.from_real(y) - log_v
        return tilt.power * (d - rise + bounded) - rise


@staged
def draw_tilted(size: SizeLaw, tilt: Tilt, frozen: Tilt, uniform: Array) -> Draws:
    """The quantiles of the tilted law at `uniform`, whose shape the other arguments broadcast to.

    `frozen` has the values of `tilt`, and is the one that the density is differentiated through.
    """
    line, to_line = _line_of(size)
    knots = _knots(line, to_line, tilt, uniform.shape)
    log_kernel = line.log_kernel(knots)
    cells, scored = (_Cells(knots, log_kernel + line.log_tilt(x, knots)) for x in (tilt, frozen))
    chosen, position = cells.locate(_TAIL + (1 - 2 * _TAIL) * uniform)
    y = _pick(chosen, cells.top) + position * _pick(chosen, cells.bottom - cells.top)
    log_density = _pick(chosen, scored.log_top) - position * _pick(chosen, scored.fall)
    log_w = line.log_w(y)
    log_prior = size.log_prob_log(log_w) + line.interval.log_jacobian(y)
    return Draws(log_w, line.log_hazard(y), log_density - scored.log_total - log_prior)


def _line_of(size: SizeLaw) -> tuple[_Line, Standardizer]:
    standardizer = size.standardizer()
    if isinstance(standardizer, OnLine):
        return _Line(size, standardizer.log_range), standardizer.to_line
    interval = Interval(None, size.log_range.high, size.log_range.edge)
    return _Line(size, interval), lambda z: interval.to_real(standardizer(z))


def _knots(line: _Line, to_line: Standardizer, tilt: Tilt, shape: tuple[int, ...]) -> Array:
    """In order along a new first axis. The prior's move with it, or its gradient would be noisy."""
    of_prior = to_line(leading(_SCORES, len(shape)))
    peak, width = _peak(without_gradient(line), without_gradient(tilt), shape)
    of_tilt = peak + width * leading(_OFFSETS, len(shape))
    if line.size.log_range.low is not None:
        of_tilt = at_least(of_tilt, of_prior[0])
    return _in_order(jnp.concatenate([jnp.broadcast_to(of_prior, (len(_SCORES), *shape)), of_tilt]))


def _peak(line: _Line, tilt: Tilt, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The mode and the width of the size-biased law, which has them even where the power is 0."""
    biased = Tilt(tilt.power + 1, tilt.log_rate)

    def newton(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        y, width = state
        near = y + width * leading(np.array([-0.5, 0.0, 0.5]), len(shape))
        left, middle, right = line.log_kernel(near) + line.log_tilt(biased, near)
        curvature = at_least(4 * (2 * middle - left - right) / width**2, 0.5)
        step = jnp.clip((right - left) / width / curvature, -2.0, 2.0)
        width = jnp.clip(curvature**-0.5, width / 30, 3 * width)
        return (y + jnp.nan_to_num(step), jnp.nan_to_num(width, nan=1.0)), None

    log_hazard = jnp.log(biased.power) - tilt.log_rate
    alone = log_hazard if line.interval.high is None else log_box_cox(1.0, log_hazard)
    marks = jnp.broadcast_arrays(*line.interval.marks(line.size.landmarks))
    y = jnp.broadcast_to(jnp.minimum(alone, jnp.max(jnp.stack(marks), 0) + 1), shape)
    width = jnp.broadcast_to(biased.power**-0.5, shape)
    return scan(newton, (as_float(y), as_float(width)), length=_NEWTON_STEPS)[0]


def _in_order(knots: Array) -> Array:
    """Sorted by counting, since on a CPU XLA sorts short rows one at a time."""
    flat = knots.reshape(len(knots), -1)
    earlier = np.tri(len(knots), k=-1, dtype=bool)[..., None]
    ranks = jnp.where(earlier, flat <= flat[:, None], flat < flat[:, None]).sum(1)
    placed = jnp.zeros_like(flat).at[ranks, np.arange(flat.shape[1])].set(flat, unique_indices=True)
    return placed.reshape(knots.shape)


class _Cells:
    """An exponential density between each two knots. Its denser end is a cell's top."""

    def __init__(self, knots: Array, log_density: Array) -> None:
        log_density = jnp.where(log_density > _LOG_ZERO, log_density, _LOG_ZERO)
        self.rises = log_density[1:] > log_density[:-1]
        self.top, self.bottom = self._ends(knots)
        self.log_top, log_bottom = self._ends(log_density)
        self.fall = self.log_top - log_bottom
        log_width = jnp.log(at_least(jnp.diff(knots, axis=0), 1e-12))
        self.log_masses = self.log_top + log_width + log_exprel(-self.fall)
        self.log_total = jax.nn.logsumexp(self.log_masses, 0)

    def _ends(self, values: Array) -> tuple[Array, Array]:
        left, right = values[:-1], values[1:]
        return jnp.where(self.rises, right, left), jnp.where(self.rises, left, right)

    def locate(self, probability: Array) -> tuple[Array, Array]:
        """A mask of the cell that holds this quantile, and how far that is from top to bottom."""
        masses = jnp.exp(self.log_masses - self.log_total)
        before = jnp.tensordot(as_float(np.tri(len(masses), k=-1)), masses, 1, precision="highest")
        index = (before[1:] <= probability).sum(0)
        chosen = leading(np.arange(len(masses)), index.ndim) == index
        share = (probability - _pick(chosen, before)) / at_least(_pick(chosen, masses), 1e-7)
        share = jnp.where((chosen & self.rises).any(0), 1 - share, share)
        share = at_most(at_least(share, 0.0), 1 - 1e-6)
        fall = _pick(chosen, self.fall)
        return chosen, share * jnp.exp(log_exprel(-fall)) * log1prel(share * jnp.expm1(-fall))


def _pick(chosen: Array, values: Array) -> Array:
    return jnp.where(chosen, values, 0.0).sum(0)
