"""A trapezoid rule for a smooth integrand with one peak, at any place and of any width.

It needs a tenth of the points of the adaptive rule in `panels.py`, and its nodes are in order.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import logsumexp

from numpyro_crm._runtime.arrays import by_precision, leading, negligible_drop
from numpyro_crm._runtime.loops import while_loop
from numpyro_crm.numerics.quadrature import LogIntegrand, distance_of_drop

_ZOOM, _MAX_ZOOMS = 4, 24
_SHOULDER = 8.0
_SPAN = 2.0**20


class _Search(NamedTuple):
    centre: Array
    step: Array
    top: Array
    bracketed: Array
    done: Array
    zooms: int | Array


def peak_rule(log_f: LogIntegrand, guess: Array, terms: int) -> tuple[Array, Array]:
    """Nodes and log weights along a new first axis, for integrals of the shape of `guess`.

    Args:
        log_f: The log integrand, which must hold no gradients. Errors below 1 in it do no harm.
        guess: Where the search for the peak starts.
        terms: How many terms a node costs. Cheap integrands get more nodes.
    """
    peak = _find_peak(log_f, stop_gradient(guess))
    sides = leading(np.array([-1.0, 1.0]), guess.ndim)
    reach = distance_of_drop(
        lambda distance: log_f(peak.centre + sides * distance) - peak.top,
        negligible_drop() + 4,
        jnp.stack([peak.step, peak.step]),
        _SPAN,
    )
    # Nodes are uniform in arcsinh, so that they reach the end of a long tail.
    low, high = sides * jnp.arcsinh(reach / peak.step)
    count = int(np.clip(by_precision(2**13, 2**15) // terms, by_precision(48, 96), 512))
    z = low + (high - low) * leading(np.linspace(0, 1, count), guess.ndim)
    log_weights = jnp.log(peak.step * jnp.cosh(z) * (high - low) / (count - 1))
    found = peak.done & (reach < _SPAN * peak.step).all(0)
    return peak.centre + peak.step * jnp.sinh(z), jnp.where(found, log_weights, jnp.nan)


def log_sum_of_rule(log_masses: Array) -> Array:
    """The log integral from the terms of a `peak_rule`; NaN if its two halves disagree."""
    even, odd = logsumexp(log_masses[::2], 0), logsumexp(log_masses[1::2], 0)
    # The error of the whole is about the square of that of a half.
    return jnp.where(jnp.abs(even - odd) < 0.2, jnp.logaddexp(even, odd), jnp.nan)


def _find_peak(log_f: LogIntegrand, guess: Array) -> _Search:
    """Widen a small grid until it holds the peak, then narrow it until it resolves the peak."""
    offsets = leading(np.arange(-_ZOOM, _ZOOM + 1), guess.ndim)

    def zoom(search: _Search) -> _Search:
        values = log_f(search.centre + search.step * offsets)
        values = jnp.where(values < jnp.inf, values, -jnp.inf)
        best = values.argmax(0) - _ZOOM
        bracketed = search.bracketed | (jnp.abs(best) < _ZOOM)
        top = values.max(0)
        shoulder = jnp.where(jnp.abs(offsets - best) <= 1, values, jnp.inf).min(0)
        done = search.done | bracketed & (search.step <= 1) & (top - shoulder < _SHOULDER)
        centre = search.centre + jnp.where(search.done, 0.0, best * search.step)
        step = search.step * jnp.where(done, 1.0, jnp.where(bracketed, 1 / _ZOOM, _ZOOM))
        top = jnp.where(search.done, search.top, top)
        return _Search(centre, step, top, bracketed, done, search.zooms + 1)

    no = jnp.zeros(guess.shape, bool)
    start = _Search(guess, jnp.ones_like(guess), jnp.zeros_like(guess), no, no, 0)
    return while_loop(lambda search: (search.zooms < _MAX_ZOOMS) & ~search.done.all(), zoom, start)
