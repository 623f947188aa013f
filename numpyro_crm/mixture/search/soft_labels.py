"""Variational EM: clusters whose statistics are sums under the rows' responsibilities.

Each process works on its own rows, and only sums over them pass between processes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from numpyro_crm.mixture.families.batches import log_marginals, log_predictives, weighted_statistics
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE, Floats, Formulas
from numpyro_crm.mixture.families.merges import best_merges
from numpyro_crm.mixture.problem import Problem

_CHUNK = 16_384
"""The rows whose responsibilities are held at once."""
_EMPTY, _SURE = 0.01, 1 - 1e-6
_ROUNDS, _EM_STEPS = 2, 5
# In nats, for each cluster. One standard deviation of one parameter is worth half of one.
_LEAST_GAIN = 0.05
# The steps in which it must gain that, and those that a leap is made from.
_PATIENCE, _MEMORY = 4, 8
# The share of the smaller cluster's rows that two clusters have in common.
_LEAST_OVERLAP = 0.003


class Ascent(NamedTuple):
    """One step of variational EM."""

    stats: Floats
    bound: float
    """That of the new statistics, up to a constant."""
    log_likelihood: float
    """That of the rows, under the old ones."""


class Island(NamedTuple):
    """Clusters that overlap each other and no others, with the rows that are likeliest theirs."""

    clusters: np.ndarray
    rows: np.ndarray


class Assignment(NamedTuple):
    """Of a chunk of rows to the clusters."""

    features: Floats
    responsibilities: Floats
    """(cluster, row)."""
    log_densities: Floats
    entropy: float


def assign(formulas: Formulas, stats: Floats, features: Floats) -> Iterator[Assignment]:
    """A cluster with no rows has the prior predictive, and a small weight."""
    sizes = np.maximum(stats[:, SIZE, :1], _EMPTY)
    for part in np.array_split(features, -(-len(features) // _CHUNK)):
        logs = log_predictives(formulas, stats, part)
        logs += np.log(sizes / sizes.sum())
        logs -= (top := logs.max(0))
        # Further out `exp` is slow, and gives next to nothing.
        np.maximum(logs, -60.0, out=logs)
        shares = np.exp(logs)
        shares /= (total := shares.sum(0))
        log_total = np.log(total)
        yield Assignment(part, shares, top + log_total, log_total.sum() - np.vdot(shares, logs))


def ascend(
    rng: Generator, problem: Problem, formulas: Formulas, stats: Floats, features: Floats
) -> Ascent:
    found, sums = np.zeros_like(stats), np.zeros(2)
    for part in assign(formulas, stats, features):
        found += _statistics(rng, problem, formulas, stats, part)
        sums += part.entropy, part.log_densities.sum()
    total = problem.total(np.append(found, sums))
    found, (entropy, log_likelihood) = total[:-2].reshape(found.shape), total[-2:]
    sizes = np.maximum(found[:, SIZE, 0], 1.0)
    of_labels = gammaln(sizes).sum() - gammaln(sizes.sum()) + entropy
    return Ascent(found, log_marginals(formulas, found).sum() + of_labels, log_likelihood)


def converge(
    rng: Generator,
    problem: Problem,
    formulas: Formulas,
    stats: Floats,
    features: Floats,
    most_passes: int,
) -> list[Ascent]:
    """The steps of EM, with Anderson's (1965) acceleration, that raised the likelihood.

    Where clusters overlap, plain steps creep, and gain next to nothing while still far off.
    """
    history: list[Ascent] = []
    inputs: list[Floats] = []
    reach, is_leap = 1.0, False
    for _ in range(most_passes):
        # A leap may end outside the family, where the density is NaN.
        with np.errstate(invalid="ignore"):
            found = ascend(rng, problem, formulas, stats, features)
        if is_leap and not found.log_likelihood > history[-1].log_likelihood - _LEAST_GAIN:
            reach /= 4
            stats, is_leap = history[-1].stats, False
            continue
        history.append(found)
        inputs = [*inputs[-_MEMORY:], stats]
        recent = [x.log_likelihood for x in history[-_PATIENCE - 1 :]]
        is_fixed = np.abs(found.stats - stats)[:, SIZE, 0].max() < _EMPTY
        is_flat = len(recent) > _PATIENCE and np.ptp(recent) < _LEAST_GAIN * len(stats)
        if history[1:] and (is_fixed or is_flat):
            break
        stats = without_empty(found.stats)
        if len(stats) < len(found.stats):
            inputs = []
        if is_leap := len(inputs) > 1:
            leap = _leap(np.array(inputs), np.array([x.stats for x in history[-len(inputs) :]]))
            # No cluster loses most of its rows at once.
            loss = -(leap[:, SIZE, 0] / stats[:, SIZE, 0]).min()
            stats = stats + min(reach, 0.5 / max(loss, 0.5)) * leap
            reach = min(2 * reach, 1.0)
    return history


def _leap(inputs: Floats, outputs: Floats) -> Floats:
    """From the last output, to the blend of them all whose step would be shortest."""
    # In these units each cluster's statistics have like standard errors.
    unit = np.sqrt(outputs[-1, :, SIZE, 0])[:, None, None]
    steps = ((outputs - inputs) / unit).reshape(len(inputs), -1)
    blend = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], 1e-6)[0]
    return -np.tensordot(blend, np.diff(outputs, axis=0), 1)


def without_empty(stats: Floats) -> Floats:
    return stats[stats[:, SIZE, 0] > 0.5]


def merge_pieces(rng: Generator, problem: Problem, formulas: Formulas, stats: Floats) -> Floats:
    """From the clusters of a subsample to those of all the rows, largest first.

    On the way, clusters are merged where that raises the variational bound.
    """
    family, data, (own,) = as_conjugate(problem.family), problem.local_data(), rng.spawn(1)
    size = -(-data.size * _CHUNK // problem.data.size)
    features = family.native_rows(data.take(own.permutation(data.size)[:size]))
    for _ in range(_ROUNDS):
        for _ in range(_EM_STEPS):
            stats = ascend(own, problem, formulas, stats, features).stats
        stats = merged_softly(own, problem, formulas, stats[stats[:, SIZE, 0] > _EMPTY], features)
    stats = ascend(own, problem, formulas, stats, family.native_rows(data)).stats
    return stats[np.argsort(-stats[:, SIZE, 0])]


def merged_softly(
    rng: Generator, problem: Problem, formulas: Formulas, stats: Floats, features: Floats
) -> Floats:
    """After one step of EM, and the merges that raise the bound."""
    found, soft = np.zeros_like(stats), []
    for part in assign(formulas, stats, features):
        found += _statistics(rng, problem, formulas, stats, part)
        # A row that is sure of its cluster has no entropy for a merge to take.
        is_in_doubt = part.responsibilities.max(0) < _SURE
        soft.append(part.responsibilities[:, is_in_doubt].astype(np.float32))
    found = problem.total(found)
    groups = best_merges(formulas, found, np.hstack(soft), problem.total)
    return np.array([found[groups == group].sum(0) for group in np.unique(groups)])


def _statistics(
    rng: Generator, problem: Problem, formulas: Formulas, before: Floats, part: Assignment
) -> Floats:
    is_complete = as_conjugate(problem.family).latent_rows(part.features) is None
    fill = None if is_complete else (rng, before)
    return weighted_statistics(formulas, part.features, part.responsibilities, fill)


def draw_labels(rng: Generator, formulas: Formulas, stats: Floats, features: Floats) -> np.ndarray:
    return np.concatenate([_drawn_from(rng, part) for part in assign(formulas, stats, features)])


def _drawn_from(rng: Generator, part: Assignment) -> np.ndarray:
    totals = part.responsibilities.cumsum(0)
    return (totals < rng.random(totals.shape[1]) * totals[-1]).sum(0)


def islands(formulas: Formulas, stats: Floats, features: Floats) -> list[Island]:
    """Each can be fitted by itself, at a cost that follows its own clusters and rows."""
    from scipy.sparse.csgraph import connected_components

    shared, likeliest = np.zeros((len(stats), len(stats))), []
    for part in assign(formulas, stats, features):
        shared += part.responsibilities @ part.responsibilities.T
        likeliest.append(part.responsibilities.argmax(0))
    sizes = shared.sum(0)
    count, of_cluster = connected_components(
        shared > _LEAST_OVERLAP * np.minimum.outer(sizes, sizes)
    )
    of_row = of_cluster[np.concatenate(likeliest)]
    return [Island(*(np.flatnonzero(x == i) for x in (of_cluster, of_row))) for i in range(count)]
