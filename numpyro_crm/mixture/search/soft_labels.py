"""Variational EM: clusters whose statistics are sums under the rows' responsibilities.

Each process works on its own rows, and only sums over them pass between processes.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln, softmax

from numpyro_crm.mixture.families.batches import log_marginals, log_predictives, weighted_statistics
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.families.formulas import SIZE, Floats, Formulas
from numpyro_crm.mixture.families.merges import best_merges, entropy
from numpyro_crm.mixture.problem import Problem

_CHUNK = 16_384
"""The rows whose responsibilities are held at once."""
_EMPTY, _SURE = 0.01, 1 - 1e-6
_ROUNDS, _EM_STEPS = 2, 5


def merge_pieces(rng: Generator, problem: Problem, formulas: Formulas, stats: Floats) -> Floats:
    """From the clusters of a subsample to those of all the rows, largest first.

    On the way, clusters are merged where that raises the variational bound.
    """
    family, data, (own,) = as_conjugate(problem.family), problem.local_data(), rng.spawn(1)
    size = -(-data.size * _CHUNK // problem.data.size)
    features = family.native_rows(data.take(own.permutation(data.size)[:size]))
    for _ in range(_ROUNDS):
        for _ in range(_EM_STEPS):
            stats = ascend(own, problem, formulas, stats, features)[0]
        stats = merged_softly(own, problem, formulas, stats[stats[:, SIZE, 0] > _EMPTY], features)
    stats = ascend(own, problem, formulas, stats, family.native_rows(data))[0]
    return stats[np.argsort(-stats[:, SIZE, 0])]


def merged_softly(
    rng: Generator, problem: Problem, formulas: Formulas, stats: Floats, features: Floats
) -> Floats:
    """After one step of EM, and the merges that raise the bound."""
    found, soft = np.zeros_like(stats), []
    for part in in_chunks(features):
        responsibilities = _responsibilities(formulas, stats, part)
        found += _statistics(rng, problem, formulas, stats, part, responsibilities)
        # A row that is sure of its cluster has no entropy for a merge to take.
        soft.append(responsibilities[:, responsibilities.max(0) < _SURE].astype(np.float32))
    found = problem.total(found)
    groups = best_merges(formulas, found, np.hstack(soft), problem.total)
    return np.array([found[groups == group].sum(0) for group in np.unique(groups)])


def doubt(formulas: Formulas, stats: Floats, features: Floats) -> float:
    """The chance that two draws of a row's label differ, as a mean over the rows."""
    return float(1 - (_responsibilities(formulas, stats, features) ** 2).sum(0).mean())


def in_chunks(features: Floats) -> list[Floats]:
    return np.array_split(features, -(-len(features) // _CHUNK))


def ascend(
    rng: Generator, problem: Problem, formulas: Formulas, stats: Floats, features: Floats
) -> tuple[Floats, float]:
    """One step of variational EM: the new statistics, and their bound up to a constant."""
    found, entropies = np.zeros_like(stats), np.zeros(1)
    for part in in_chunks(features):
        responsibilities = _responsibilities(formulas, stats, part)
        found += _statistics(rng, problem, formulas, stats, part, responsibilities)
        entropies += entropy(responsibilities.astype(np.float32)).sum()
    total = problem.total(np.append(found, entropies))
    found = total[:-1].reshape(found.shape)
    sizes = np.maximum(found[:, SIZE, 0], 1.0)
    of_labels = gammaln(sizes).sum() - gammaln(sizes.sum()) + total[-1]
    return found, log_marginals(formulas, found).sum() + of_labels


def _statistics(
    rng: Generator,
    problem: Problem,
    formulas: Formulas,
    before: Floats,
    features: Floats,
    responsibilities: Floats,
) -> Floats:
    is_complete = as_conjugate(problem.family).latent_rows(features) is None
    fill = None if is_complete else (rng, before)
    return weighted_statistics(formulas, features, responsibilities, fill)


def draw_labels(rng: Generator, formulas: Formulas, stats: Floats, features: Floats) -> np.ndarray:
    labels = []
    for part in in_chunks(features):
        totals = _responsibilities(formulas, stats, part).cumsum(0)
        labels.append((totals < rng.random(len(part)) * totals[-1]).sum(0))
    return np.concatenate(labels)


def _responsibilities(formulas: Formulas, stats: Floats, features: Floats) -> Floats:
    """A cluster with no rows has the prior predictive, and a small weight."""
    log_sizes = np.log(np.maximum(stats[:, SIZE, 0], _EMPTY))
    return softmax(log_sizes[:, None] + log_predictives(formulas, stats, features), 0)
