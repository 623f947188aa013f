"""Draws of the random measure, given the clusters' statistics and the auxiliary variable U."""

from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy.special import softmax

from numpyro_crm._runtime.native import entry
from numpyro_crm._runtime.staging import double_precision, staged, widen
from numpyro_crm.mixture.families.batches import draw_atoms, no_statistics
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE
from numpyro_crm.mixture.gibbs.plan import Trace
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.weights.bound_eppf import BoundEPPF
from numpyro_crm.mixture.weights.eppf import (
    CONCENTRATION,
    EPPF,
    LOG_U,
    move_to_point,
)
from numpyro_crm.mixture.weights.given_partition import draw_log_weights
from numpyro_crm.mixture.weights.groups import GROUP_WEIGHTS, draw_dirichlet
from numpyro_crm.mixture.weights.prior import RESIDUAL, Values, WeightPrior
from numpyro_crm.numerics.uniforms import as_key, split


def cluster_sizes(trace: Trace, slots: int) -> np.ndarray:
    """(draw, slot)."""
    return _by_slot(trace, slots, trace.stats[:, SIZE, 0].round(), 0).astype(np.int32)


def _by_slot(trace: Trace, slots: int, values: np.ndarray, empty: int) -> np.ndarray:
    table = np.full((len(trace.counts), slots, *values.shape[1:]), empty)
    table[np.repeat(np.arange(len(table)), trace.counts), trace.slots] = values
    return table


def draw_measures(rng: Generator, problem: Problem, trace: Trace, slots: int) -> Values:
    """Every site, in standard units, for each state of the trace, with `slots` atoms."""
    tables = _by_slot(trace, slots, trace.tables, 0).astype(np.int32)
    weights = _weights(rng, problem, trace.points, tables)
    if problem.prior.groups:
        root = np.column_stack([weights[name] for name in ("weights", RESIDUAL) if name in weights])
        masses = trace.points[:, CONCENTRATION, None] * root
        by_group = _by_slot(trace, root.shape[1], trace.by_group, 0)
        weights[GROUP_WEIGHTS] = draw_dirichlet(rng, masses[:, None] + by_group.mT)
    return weights | draw_all_but_weights(rng, problem, trace, slots)


def draw_all_but_weights(rng: Generator, problem: Problem, trace: Trace, slots: int) -> Values:
    family = as_conjugate(problem.family)
    formulas = family.formulas()
    stats = np.concatenate([trace.stats, no_statistics(formulas, 1)])
    clusters = _by_slot(trace, slots, np.arange(len(trace.slots)), len(trace.slots))
    atoms = family.unpack(draw_atoms(rng, formulas, stats, clusters, trace.bases))
    return problem.prior.learned_at(trace.points) | family.base_sites(trace.bases) | atoms


def _weights(rng: Generator, problem: Problem, points: np.ndarray, sizes: np.ndarray) -> Values:
    prior, slots = problem.prior, sizes.shape[1]
    if prior.needs_jax:
        words = rng.integers(2**32, size=2, dtype=np.uint32)
        with double_precision():
            logs = np.asarray(draw_log_weights_by_jax(words, widen(prior), points, sizes))
    else:
        logs = np.empty((len(sizes), slots + prior.kind.has_remainder))
        _draw_weights(rng, BoundEPPF(prior, problem.data.size).eppf, points, sizes, logs)
    shares = softmax(logs, 1)
    weights = {"log_weights": logs[:, :slots], "weights": shares[:, :slots]}
    return weights | ({RESIDUAL: shares[:, -1]} if prior.kind.has_remainder else {})


@staged
def draw_log_weights_by_jax(key: Any, prior: WeightPrior, points: Any, sizes: Any) -> Array:
    def draw(state: tuple[Array, Array, Array]) -> Array:
        key, point, sizes = state
        size = prior.iid(prior.learned_at(point)).size
        return size.tilted(sizes.astype(float), point[LOG_U]).sample_log(key)

    keys = split(as_key(key), len(sizes))
    return jax.lax.map(draw, (keys, points, sizes))


@entry
def _draw_weights(
    rng: Generator, eppf: EPPF, points: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> None:
    for draw in range(len(points)):
        move_to_point(eppf, points[draw])
        draw_log_weights(rng, eppf, sizes[draw], out[draw])
