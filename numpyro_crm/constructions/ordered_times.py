"""The probability that given atoms arrive first and in order, by a recursion over a grid in log t.

With F₀ = 1 and Fᵢ(t) = ∫₀ᵗ λᵢ Fᵢ₋₁, it is ∫ λₙ Fₙ₋₁ exp(−Ψ). Where the times fall depends on the
weights, so coarse passes first move the grid to them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import logsumexp

from numpyro_crm._runtime.loops import scan
from numpyro_crm.numerics.logspace import at_least, capped_exp, log_exprel
from numpyro_crm.numerics.roots import without_gradient
from numpyro_crm.numerics.running_sums import log_running_sum
from numpyro_crm.races.race import Race

_COARSE_PASSES = 3
_LOG_ZERO = -1e15


def log_probability_in_order(race: Race, log_w: Array) -> Array:
    """For one race and one vector of weights; NaN if the grids disagree."""
    n = len(log_w)
    cells = 128 + 10 * n
    fixed_race, fixed_log_w = without_gradient((race, log_w))

    def coarse_pass(grid: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        # A cell's share of the derivative is the expected number of times that fall in it.
        value, occupancy = jax.value_and_grad(_recursion)(
            jnp.zeros(cells), fixed_race, fixed_log_w, grid
        )
        return _regrid(grid, occupancy, cells), (value, grid, occupancy)

    start = _wide_grid(fixed_race, fixed_log_w, cells)
    _, passes = scan(coarse_pass, start, length=_COARSE_PASSES)
    coarse, grid, occupancy = (stop_gradient(history[-1]) for history in passes)
    fine = _recursion(jnp.zeros(4 * cells), race, log_w, _regrid(grid, occupancy, 4 * cells))
    # The rule is of fourth order, so the fine error is about 1/256 of the difference.
    return jnp.where(jnp.abs(fine - coarse) < 0.25 + 1e-4 * jnp.abs(fine), fine, jnp.nan)


def _wide_grid(race: Race, log_w: Array, cells: int) -> Array:
    typical = race.invert_log_count(jnp.log(jnp.array([1.0, len(log_w) + 1.0])))
    marks = jnp.concatenate([typical, -log_w])
    middle, radius = (marks.max() + marks.min()) / 2, (marks.max() - marks.min()) / 2 + 4
    position = np.linspace(-1, 1, cells + 1)
    return middle + radius * (1.5 * position + 40 * position**15)


def _regrid(grid: Array, occupancy: Array, cells: int) -> Array:
    width = jnp.diff(grid)
    need = jnp.cbrt(jnp.abs(jnp.nan_to_num(occupancy)) * width**2)
    need = jnp.convolve(need, np.array([1.0, 4.0, 6.0, 4.0, 1.0]), "same", precision="highest")
    total = jnp.cumsum(jnp.pad(need + 0.1 * need.mean(), (1, 0)))
    return jnp.interp(np.linspace(0, 1, cells + 1), total / total[-1], grid)


def _recursion(cell_shift: Array, race: Race, log_w: Array, grid: Array) -> Array:
    width = at_least(jnp.diff(grid), 1e-9)

    def log_cells(log_f: Array) -> Array:
        log_f = jnp.where(log_f > _LOG_ZERO, log_f, _LOG_ZERO)
        return _log_cell_masses(log_f, width) + jnp.pad(cell_shift, (1, 0))

    def advance(log_before: Array, log_w: Array) -> tuple[Array, None]:
        log_masses = log_cells(race.arrival.log_density(grid, log_w) + log_before)
        return log_running_sum(log_masses), None

    log_before, _ = scan(advance, jnp.zeros_like(grid), log_w[:-1])
    last = race.arrival.log_density(grid, log_w[-1]) + log_before
    log_count = race.log_count(grid)
    return logsumexp(log_cells(last - capped_exp(log_count)))


def _log_cell_masses(log_f: Array, width: Array) -> Array:
    """The mass before the grid, then in each cell: an exponential, corrected for its curvature."""
    rise = jnp.diff(log_f)
    slope = rise / width
    bend = jnp.diff(slope) / (width[1:] + width[:-1])
    bend = jnp.pad(bend, 1, mode="edge")
    # The mean of u(1 − u) over the cell, under the exponential.
    small = jnp.abs(rise) < 0.5
    size = jnp.where(small, 1.0, jnp.abs(rise))
    near = jnp.where(small, rise, 0.0) ** 2
    bulge = jnp.where(small, 1 / 6 - near / 360, (1 / jnp.tanh(size / 2) - 2 / size) / size)
    correction = jnp.clip(-(bend[1:] + bend[:-1]) / 2 * width**2 * bulge, -0.5, 0.5)
    higher = jnp.where(rise > 0, log_f[1:], log_f[:-1])
    cells = higher + jnp.log(width) + log_exprel(jnp.where(rise > 0, -rise, rise)) + correction
    return jnp.concatenate([log_f[:1] - jnp.log(at_least(slope[:1], 1e-3)), cells])
