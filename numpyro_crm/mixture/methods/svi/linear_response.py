"""The doubt about the labels, which a variational fit lacks where clusters overlap.

Given the labels, a cluster's parameters have the information of its rows' statistics. With the
labels summed out, a share λ of that is left along each of some directions, which are found from the
outer products of the rows' scores. Along one, the statistics then vary by 1/λ − 1 times their
sampling variance (Louis, 1982). Tilting the responsibilities moves them by 1 − λ times the tilt,
and keeps them those of weighted rows. So a tilt of variance 1/(λ(1 − λ)) gives a draw of them.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.families.batches import log_marginals, row_statistics
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.families.formulas import SIZE, Floats, Formulas
from numpyro_crm.mixture.search.soft_labels import assign, draw_labels

MOST_PARAMETERS = 3000
"""Of clusters that overlap. The time grows with its cube."""
# The outer products need so many rows: in all, and for each parameter of a cluster.
_ROWS, _ROWS_PER_PARAMETER = 24_000, 30
_LEAST_RESPONSIBILITY, _MOST_TILT = 1e-4, 4.0
# A direction that has lost less of its information has intervals that are under 2% too narrow.
_LEAST_LOSS = 0.04
# Over the root of a cluster's size. Where λ is less, the likelihood is no longer a quadratic.
_LEAST_SHARE = 0.3
_DRAWS_AT_ONCE = 32
# In nats a row.
_MOST_GAIN, _MOST_HALVINGS = 1.0, 6


class _Members(NamedTuple):
    """The sampled rows that may belong to one cluster."""

    rows: np.ndarray
    responsibilities: Floats
    statistics: Floats
    """(row, entry), for the entries that the cluster uses."""
    scores: Floats
    """The same, in units in which the information given the labels is the identity."""


def draw_statistics(
    rng: Generator,
    family: ConjugateFamily,
    formulas: Formulas,
    stats: Floats,
    features: Floats,
    count: int,
) -> Floats:
    """(draw, cluster, ...): those of clusters that overlap, whose means are `stats`."""
    sizes, least = stats[:, SIZE, 0], _ROWS_PER_PARAMETER * (family.atom_size + 1)
    # Each cluster gives about as many rows as any other, and one stands for several.
    stands_for = np.maximum(sizes / max(_ROWS / len(stats), least), 1)
    stands_for = stands_for[draw_labels(rng, formulas, stats, features)]
    is_taken = rng.random(len(features)) * stands_for < 1
    features, stands_for = features[is_taken], stands_for[is_taken]
    soft = np.hstack([part.responsibilities for part in assign(formulas, stats, features)])
    members = [
        _members(rng, formulas, own, features, each, stands_for, size >= least)
        for own, each, size in zip(stats, soft, sizes, strict=True)
    ]
    tilts = _tilts(rng, members, stands_for, sizes, count)
    changes = np.zeros((count, *stats.shape))
    for first in range(0, count, _DRAWS_AT_ONCE):
        some = slice(first, first + _DRAWS_AT_ONCE)
        tilted = [
            x.responsibilities * np.exp(np.clip(tilt[some] @ x.scores.T, -_MOST_TILT, _MOST_TILT))
            for x, tilt in zip(members, tilts, strict=True)
        ]
        totals = np.zeros((len(tilted[0]), len(features)))
        for x, each in zip(members, tilted, strict=True):
            totals[:, x.rows] += each
        for k, (x, each) in enumerate(zip(members, tilted, strict=True)):
            weights = each / totals[:, x.rows] * stands_for[x.rows]
            changes[some, k, stats[k] != 0] = weights @ x.statistics
    changes -= changes.mean(0)
    for k, x in enumerate(members):
        is_count = np.zeros(stats[k].shape, bool)
        is_count[stats[k] != 0] = (x.statistics >= 0).all(0)
        changes[:, k, is_count] = np.maximum(changes[:, k, is_count], -stats[k, is_count] / 2)
    return stats + _within_the_family(formulas, stats, changes)


def _within_the_family(formulas: Formulas, stats: Floats, changes: Floats) -> Floats:
    """A sampled outlier may stand for more rows than there are, and take away more scatter than its
    cluster has. So a change is halved until half as much again would barely raise the rows' fit.
    """
    stats, flat = np.broadcast_to(stats, changes.shape), (-1, *stats.shape[1:])
    stats, shrunk = stats.reshape(flat), changes.reshape(flat).copy()

    def fit(each: Floats) -> Floats:
        return log_marginals(formulas, each) / each[:, SIZE, 0]

    most, doubtful = fit(stats) + _MOST_GAIN, np.arange(len(stats))
    for _ in range(_MOST_HALVINGS):
        doubtful = doubtful[~(fit(stats[doubtful] + 1.5 * shrunk[doubtful]) < most[doubtful])]
        shrunk[doubtful] /= 2
    shrunk[doubtful] = 0.0
    return shrunk.reshape(changes.shape)


def _members(
    rng: Generator,
    formulas: Formulas,
    stats: Floats,
    features: Floats,
    responsibilities: Floats,
    stands_for: Floats,
    has_enough_rows: bool,
) -> _Members:
    rows = np.flatnonzero(responsibilities > _LEAST_RESPONSIBILITY)
    own = row_statistics(rng, formulas, stats, features[rows])
    if not has_enough_rows:
        return _Members(rows, responsibilities[rows], own, np.zeros((len(rows), 0)))
    weights = responsibilities[rows] * stands_for[rows]
    # The first entry is the count. About their means the others keep their digits.
    scores = own - np.append(0.0, weights @ own[:, 1:] / weights.sum())
    information = scores.T * weights @ scores
    unit = np.sqrt(np.diag(information) + 1e-20 * weights @ own**2 + 1e-300)
    values, vectors = np.linalg.eigh(information / np.outer(unit, unit))
    is_kept = values > 1e-10
    whitening = vectors[:, is_kept] / np.sqrt(values[is_kept]) / unit[:, None]
    return _Members(rows, responsibilities[rows], own, scores @ whitening)


def _tilts(
    rng: Generator, members: list[_Members], stands_for: Floats, sizes: Floats, count: int
) -> list[Floats]:
    """For each cluster, draws of the coefficients of its scores."""
    widths = [x.scores.shape[1] for x in members]
    places = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
    information = np.zeros((sum(widths), sum(widths)))
    for (first, a), (second, b) in itertools.combinations_with_replacement(
        zip(members, places, strict=True), 2
    ):
        rows, i, j = np.intersect1d(first.rows, second.rows, True, return_indices=True)
        weights = stands_for[rows] * first.responsibilities[i] * second.responsibilities[j]
        information[np.ix_(a, b)] = first.scores[i].T * weights @ second.scores[j]
    shares, directions = np.linalg.eigh(information, "U")
    least = np.repeat(_LEAST_SHARE / np.sqrt(sizes), widths) @ directions**2
    variances = 1 / (np.maximum(shares, least) * np.maximum(1 - shares, _LEAST_LOSS))
    scales = np.sqrt(variances) * (1 - shares > _LEAST_LOSS)
    tilts = rng.standard_normal((count, len(shares))) * scales @ directions.T
    return [tilts[:, own] for own in places]
