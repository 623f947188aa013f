"""Cheap candidates for a clustering: the cuts of Ward's trees, from one cluster to very many."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.families.formulas import Floats

# Merges can mend a cut that is some times too fine. Among few clusters more counts are worth a try.
_COUNTS = 2, 3, 4, 6, 8, 16, 32, 64, 160, 400, 1000


def ladders(family: ConjugateFamily, rows: Rows) -> Iterator[Iterator[np.ndarray]]:
    """For each tree its cuts, from the coarsest to one whose clusters have about two rows."""
    from scipy.cluster.hierarchy import ward

    counts = sorted({min(count, rows.size // 2) for count in _COUNTS} - {0, 1})
    for view in _views(family, rows) if counts else ():
        yield map(partial(_cut, ward(view)), counts)
    if rows.groups is not None and 2 * len(np.unique(rows.groups)) <= rows.size:
        yield iter([in_order_of_appearance(rows.groups)])


def cut_into(family: ConjugateFamily, rows: Rows, count: int) -> np.ndarray:
    """One cut of the first tree."""
    from scipy.cluster.hierarchy import ward

    return _cut(ward(next(_views(family, rows))), count)


def _cut(tree: np.ndarray, count: int) -> np.ndarray:
    from scipy.cluster.hierarchy import fcluster

    return in_order_of_appearance(fcluster(tree, count, "maxclust"))


def in_order_of_appearance(labels: np.ndarray) -> np.ndarray:
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _views(family: ConjugateFamily, rows: Rows) -> Iterator[Floats]:
    """Points for the rows. No one distance suits all data, so there are several sets of them."""
    parts = [(part, _completed(part.positions(own))) for part, own in family.split(rows)]
    if parts[1:]:
        yield np.hstack([points for _, points in parts])
    for part, points in parts:
        if rows.covariates is not None:
            design = np.column_stack([np.ones(rows.size), points[:, :-1]])
            yield points[:, -1:] - design @ np.linalg.lstsq(design, points[:, -1:])[0]
            yield _whitened(points)
            continue
        yield points
        if points.shape[1] > 1 and not part.is_discrete:
            if part.second_moments == "full":
                yield (white := _whitened(points))
                points = np.hstack([points, white])
            yield points[:, [_entropies(points).argmin()]]


def _completed(points: Floats) -> Floats:
    """Each missing coordinate is that of the nearest row that has it."""
    present, values = ~np.isnan(points), np.nan_to_num(points)
    if not len(some := np.flatnonzero(~present.all(1))):
        return points
    has, squares = present.astype(float), values**2
    sums = squares[some] @ has.T + has[some] @ squares.T - 2 * values[some] @ values.T
    shared = has[some] @ has.T
    distances = np.where(shared > 0, sums / np.maximum(shared, 1), np.inf)
    for column in np.flatnonzero(present.any(0) & ~present.all(0)):
        donors, lacking = np.flatnonzero(present[:, column]), ~present[some, column]
        nearest = donors[distances[np.ix_(lacking, donors)].argmin(1)]
        values[some[lacking], column] = values[nearest, column]
    return values


def _whitened(points: Floats) -> Floats:
    """The principal components, each with the same variance."""
    left, lengths, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
    return left * (lengths > np.finfo(float).eps ** 0.75 * lengths[0])


def _entropies(points: Floats) -> Floats:
    """Of each column at unit variance, by Vasicek's (1976) spacings. Groups make it low."""
    ordered, window = np.sort(points, 0), max(round(len(points) ** 0.5 / 2), 1)
    spacings = (ordered[window:] - ordered[:-window]) / np.maximum(points.std(0), 1e-300)
    # Ties say nothing of groups.
    return np.log(np.where(spacings > 0, spacings, 1.0)).mean(0)
