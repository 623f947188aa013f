"""Simulates the order in which draws from a normalised measure find its atoms.

Each atom emits draws at rate w. Those that are silent until time u are found in order of their
first draws, and between two finds the atoms already found emit a Poisson number of repeats.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import precision
from numpyro_crm.arrivals.gamma import ExponentialArrival, GammaArrival
from numpyro_crm.constructions.iid import IID
from numpyro_crm.numerics.logspace import at_most, log1mexp
from numpyro_crm.numerics.poisson_draws import sample_poisson
from numpyro_crm.numerics.uniforms import open_uniform, split
from numpyro_crm.processes.process import Process
from numpyro_crm.races.choice import unchecked_race
from numpyro_crm.spectra.counts import Tally
from numpyro_crm.spectra.law import Atoms


class Finds(NamedTuple):
    """Atoms in the order found. An infinite time marks a place that no atom fills."""

    log_times: Array
    log_weights: Array


def draw_spectrum(key: Array, atoms: Atoms, m: int) -> Array:
    """The spectrum of the first m draws."""
    find_key, place_key, repeat_key = split(key, 3)
    if isinstance(atoms, IID):
        log_cumulative = jax.lax.cumlogsumexp(atoms.sample_log(find_key))
        labels = _choose(repeat_key, log_cumulative, jnp.full(m, atoms.n))
    else:
        finds = _next_finds(find_key, atoms, None, m)
        places = _places(place_key, finds, finds.log_times[0], -np.inf, m)
        found = jnp.searchsorted(places, np.arange(1, m + 1), side="right")
        repeated = _choose(repeat_key, jax.lax.cumlogsumexp(finds.log_weights), found)
        labels = jnp.where(jnp.diff(found, prepend=0) > 0, found - 1, repeated)
    sizes = jnp.bincount(labels, length=atoms.n if isinstance(atoms, IID) else m)
    return jnp.bincount(sizes, length=m + 1)[1:]


def draw_new_clusters(
    key: Array, atoms: Atoms, counts: Tally, log_u: Array, more: tuple[int, ...], most: int
) -> Array:
    """How many atoms `more` draws find, after at most `most` had emitted `counts` by time u."""
    weight_key, find_key, place_key = split(key, 3)
    length = atoms.n if isinstance(atoms, IID) else most
    seen = np.arange(length) < counts.seen
    sizes = jnp.repeat(counts.sizes, counts.repeats.astype(int), total_repeat_length=length)
    if isinstance(atoms, IID):
        log_w = atoms.size.tilted(jnp.where(seen, sizes, 0), log_u).sample_log(weight_key)
        log_waits = jnp.log(-jnp.log(open_uniform(find_key, (length,)))) - log_w
        log_times = jnp.where(seen, jnp.inf, jnp.logaddexp(log_u, log_waits))
        finds = Finds(*jax.lax.sort((log_times, log_w), num_keys=1))
    else:
        # An atom's j-th draw comes at a gamma time.
        jth_draw = unchecked_race(atoms, GammaArrival(sizes))
        log_w = jth_draw.size_at(log_u - jnp.log(sizes)).sample_log(weight_key)
        finds = _next_finds(find_key, atoms, atoms.log_laplace_exponent(log_u), more[-1])
    log_seen_mass = jax.nn.logsumexp(log_w, where=seen)
    places = _places(place_key, finds, log_u, log_seen_mass, more[-1])
    return jnp.searchsorted(places, np.array(more), side="right").astype(int)


def _next_finds(key: Array, process: Process, log_found: Array | None, count: int) -> Finds:
    """The next atoms of a whole process, from the time by which exp(log_found) are expected.

    With `None` they are its first atoms, given that it has any.
    """
    time_key, size_key = split(key)
    clock, log_total = unchecked_race(process, ExponentialArrival()), process.log_num_atoms()
    uniforms = open_uniform(time_key, (count,))
    gaps = -jnp.log(uniforms)
    if log_found is None:
        gaps = gaps.at[0].set(-jnp.log1p(uniforms[0] * jnp.expm1(-jnp.exp(log_total))))
    log_counts = jnp.logaddexp(-np.inf if log_found is None else log_found, jnp.log(gaps.cumsum()))
    exists = (log_counts < log_total) | (np.arange(count) < (log_found is None))
    # The last few floats below the total would have no finite time.
    log_most = log_total - 8 * float(precision().eps) * (1 + at_most(jnp.abs(log_total), 100.0))
    log_times = clock.invert_log_count(
        jnp.where(exists, at_most(log_counts, log_most), log_total - 1)
    )
    log_weights = clock.size_at(log_times).sample_log(size_key)
    return Finds(jnp.where(exists, log_times, np.inf), jnp.where(exists, log_weights, -np.inf))


def _places(
    key: Array, finds: Finds, log_start: Array, log_mass: Array | float, draws: int
) -> Array:
    """Which draw, counted from 1, makes each find. Places past `draws` are not exact."""
    log_earlier = jnp.append(log_start, finds.log_times[:-1])
    log_gaps = finds.log_times + log1mexp(at_most(log_earlier - finds.log_times, 0.0))
    log_masses = jax.lax.cumlogsumexp(jnp.append(log_mass, finds.log_weights[:-1]))
    # So many repeats are sure to use up the draws. A numerical race gives NaN at absurd times.
    ample = math.log(2 * draws + 200)
    log_rates = log_masses + log_gaps
    rates = jnp.exp(jnp.where(log_rates < ample, log_rates, ample))
    places = jnp.cumsum(1.0 + sample_poisson(key, rates, rates.shape))
    return jnp.minimum(places, 2 * draws).astype(int)


def _choose(key: Array, log_cumulative: Array, among: Array) -> Array:
    """Pick from the first `among` atoms, in proportion to their weights."""
    targets = log_cumulative[among - 1] + jnp.log(open_uniform(key, among.shape))
    return jnp.minimum(jnp.searchsorted(log_cumulative, targets), among - 1)
