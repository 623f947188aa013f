"""Groups that overlap, which a loss hides in one cluster although the score clearly parts them."""

import numpy as np
from scipy.special import gammaln

from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.batches import log_marginals, weighted_statistics
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.families.formulas import SIZE, Floats, Formulas
from numpyro_crm.mixture.families.merges import best_merges, entropy, margin
from numpyro_crm.mixture.problem import mixing_order
from numpyro_crm.mixture.results.posterior import Posterior
from numpyro_crm.mixture.results.scan import RESPONSIBILITIES

_DRAWS, _MOST_ROWS = 3, 20_000
_NEARLY_ALL = 0.95
# A part's rows for which it is the likeliest, over those that go to its rival. Lines that cross
# share
# most of their rows, however their slopes differ.
_APART, _CROSSING = 1.0, 0.2


def with_clear_splits(posterior: Posterior, rows: Rows, labels: np.ndarray) -> np.ndarray:
    """Each of some draws proposes its own atoms. That of the median gain decides."""
    if not isinstance(posterior.family, ConjugateFamily):
        return labels
    # The statistics of a row that lacks values would rest on a guess of them.
    order = mixing_order(rows.size)
    whole = order[rows.is_exact.reshape(rows.size, -1).all(1)[order]][:_MOST_ROWS]
    if not len(whole):
        return labels
    some = posterior.subset(_DRAWS)
    draws = [some.take([index]) for index in range(some.size)]
    found = [(*_splits(draw, rows.take(whole), labels[whole]), draw) for draw in draws]
    _, splits, draw = sorted(found, key=lambda x: x[0])[len(found) // 2]
    labels = labels.copy()
    for cluster, members in splits.items():
        own = np.flatnonzero(labels == cluster)
        part = (members @ _responsibilities(draw, rows.take(own))).argmax(0)
        labels[own] = np.where(part, labels.max() + part, cluster)
    return np.unique(labels, return_inverse=True)[1]


def _splits(draw: Posterior, rows: Rows, labels: np.ndarray) -> tuple[float, dict[int, Floats]]:
    """The gain, and for each cluster that is to be split a (part, atom) matrix of its members."""
    family = draw.family.for_rows(rows)
    assert isinstance(family, ConjugateFamily)
    formulas = family.formulas_on(draw.bases()[0])
    soft = _responsibilities(draw, rows)
    homes = np.array([np.bincount(labels, each).argmax() for each in soft])
    homes[soft.sum(1) < 1] = -1
    stats = weighted_statistics(formulas, family.native_rows(rows), soft)
    total, splits = 0.0, {}
    for cluster in np.flatnonzero(np.bincount(homes[homes >= 0]) > 1):
        atoms = np.flatnonzero(homes == cluster)
        groups = best_merges(formulas, stats[atoms], soft[atoms])
        members = np.zeros((len(set(groups)), len(soft)))
        members[np.unique(groups, return_inverse=True)[1], atoms] = 1
        members = _distinct(members, soft, _CROSSING if rows.covariates is not None else _APART)
        gain = _bound(formulas, members, stats, soft)
        gain -= _bound(formulas, members.sum(0, keepdims=True), stats, soft)
        # To report no groups at all is a claim too, so there any gain beyond the noise will do.
        is_all = (labels == cluster).mean() > _NEARLY_ALL
        if gain > margin(family.atom_size) - is_all * margin(2):
            total += gain
            splits[int(cluster)] = members
    return total, splits


def _distinct(members: Floats, soft: Floats, least: float) -> Floats:
    """A part that is the likeliest for too few of its rows joins its rival, as a halo its core."""
    while True:
        parts = members @ soft
        confusion = parts @ (parts.argmax(0)[:, None] == np.arange(len(parts)))
        own = confusion.diagonal().copy()
        np.fill_diagonal(confusion, -1.0)
        lost = np.flatnonzero(own < least * confusion.max(1))
        if not len(lost):
            return members
        members[confusion[lost[0]].argmax()] += members[lost[0]]
        members = np.delete(members, lost[0], 0)


def _bound(formulas: Formulas, members: Floats, stats: Floats, soft: Floats) -> float:
    stats = np.tensordot(members, stats, 1)
    of_labels = gammaln(stats[:, SIZE, 0]) + entropy(members @ soft)
    return float((log_marginals(formulas, stats) + of_labels).sum())


def _responsibilities(draw: Posterior, rows: Rows) -> Floats:
    """(atom, row)."""
    return np.maximum(draw.stack(RESPONSIBILITIES, rows)[0, :, : draw.instantiated].T, 0)
