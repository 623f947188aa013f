"""Finds the clusters whose rows all have one value in some column, and says what they mean."""

import numpy as np

from numpyro_crm.mixture.data.rounding import exact_in_order, resolutions
from numpyro_crm.mixture.data.transform import on_fitted_scale, steps_on_fitted_scale
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.results.scan import DRAWN_LABEL

_DRAWS, _LEAST_SIZE = 4, 5
# Of all the rows.
_NOTABLE, _MANY = 0.05, 0.25
_MOST_PILES_NAMED, _HANDFUL = 3, 6


def _in_piles(record: Record) -> np.ndarray:
    """(row, measurement): how often the row's cluster has just one value in that column."""
    rows, columns = record.rows, record.measurements
    x = np.where(rows.is_exact, rows.x, np.nan).reshape(rows.size, -1)[:, columns]
    posterior = record.posterior.subset(_DRAWS)
    found = np.zeros(x.shape)
    for labels in posterior.stack(DRAWN_LABEL, rows):
        for k in np.flatnonzero(np.bincount(labels)[: posterior.instantiated] >= _LEAST_SIZE):
            own = x[labels == k]
            is_one = np.fmax.reduce(own) - np.fmin.reduce(own) < 1e-12
            found[labels == k] += is_one & (np.isfinite(own).sum(0) >= _LEAST_SIZE)
    return found * np.isfinite(x) / posterior.size


def pile_notes(record: Record) -> list[str]:
    """A pile at an end of a column is a true point mass, or else a limit of its instrument."""
    if not record.components.rescales:
        return []
    notes = []
    for j, is_piled in zip(record.measurements, record.derived(_in_piles).T, strict=True):
        x = record.data.rows.matrix[:, j]
        for end in (np.nanmin(x), np.nanmax(x)):
            if is_piled[x == end].sum() >= _NOTABLE * len(x):
                notes.append(f"{(x == end).sum():,} at {end:.6g} in {record.name_of(j)}")
    if not notes:
        return []
    more = f", and {len(notes) - _MOST_PILES_NAMED} more" * (len(notes) > _MOST_PILES_NAMED)
    return [
        f"Piles of equal values have clusters of their own: {', '.join(notes[:_MOST_PILES_NAMED])}"
        f"{more}. If the values were clipped there, Censored suits them."
    ]


def unresolved_ties(record: Record) -> str | None:
    """A message, if a stated rounding leaves clusters of one value that are no point masses."""
    schema = record.schema
    if not record.components.finds_rounding or not np.any(schema.is_stated):
        return None
    is_log = schema.units.is_log
    steps = schema.rounding if is_log is None else steps_on_fitted_scale(record.data)
    ordered = exact_in_order(on_fitted_scale(record.data, is_log))
    needed = np.ravel(resolutions(ordered, steps) * schema.is_stated)[record.measurements]
    shares = record.derived(_in_piles).mean(0) * (needed > 0) if needed.any() else needed
    if shares.max() < _NOTABLE:
        return None
    j = record.measurements[shares.argmax()]
    return (
        f"The rounding that was stated for {record.name_of(j)}, {np.ravel(schema.rounding)[j]:g}, "
        f"is finer than its ties, so {shares.max():.0%} of the rows are in clusters of a single "
        'value. Leave it to rounding="auto".'
    )


def repeated_rows(record: Record) -> str | None:
    """A message, if most rows are in clusters of copies of one row."""
    rows = record.data.rows
    if not record.components.rescales or (
        len(record.measurements) == 1 and rows.covariates is None
    ):
        return None
    table = rows.matrix if rows.covariates is None else np.hstack([rows.covariates, rows.matrix])
    # Most data show in one column that they have few copies.
    if 2 * len(np.unique(table[:, 0])) > len(table):
        return None
    copies = np.unique(np.nan_to_num(table), axis=0, return_inverse=True)[1].ravel()
    if not _HANDFUL < (distinct := copies.max() + 1) <= len(table) / 2:
        return None
    (labels,) = record.posterior.subset(1).stack(DRAWN_LABEL, record.rows)
    # With no more distinct rows than measurements, a cluster has no width of its own.
    is_flat = np.bincount(np.unique([labels, copies], axis=1)[0]) <= len(record.measurements)
    if is_flat[labels].mean() < _MANY:
        return None
    return (
        f"The rows are repeated: only {distinct:,} of {len(table):,} are distinct, and the copies "
        "of a row make a cluster. If they come from a join, drop the copies."
    )
