"""Finds the clusters whose width was set by a floor or a guessed rounding, and not by the data."""

import numpy as np

from numpyro_crm.mixture.data.piles import explain_piles
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.families.formulas import RELATIVE_FLOOR
from numpyro_crm.mixture.results.record import Record

_DRAWS, _MOST_COLUMNS_NAMED = 8, 3
_LEAST_SIZE = 3
# Of a cluster's variance that is the guard's, and of all the rows that lie in such clusters.
_BINDING, _NOTABLE = 0.5, 0.05


def piles_and_floors(record: Record) -> str | None:
    """A message for the user, if there is cause for one. A pile's own remedy comes first."""
    if not isinstance(record.family, ConjugateFamily) or not record.components.rescales:
        return None
    schema, rows, found = record.schema, record.data.rows, []
    steps, is_stated = (
        np.broadcast_to(x, len(schema.x)) for x in (schema.rounding, schema.is_stated)
    )
    for j in record.measurements:
        exact = rows.matrix[rows.is_exact.reshape(rows.size, -1)[:, j], j]
        if not is_stated[j] and (cause := explain_piles(exact, steps[j])):
            found.append(f"Column {schema.x[j].label!r} of x {cause}")
    return " ".join(filter(None, [*found[:_MOST_COLUMNS_NAMED], _binding_floor(record)])) or None


def _binding_floor(record: Record) -> str | None:
    share, loadings = _bound_clusters(record)
    if share < _NOTABLE:
        return None
    header, places = record.schema.x, record.measurements
    bound = [places[j] for j in np.flatnonzero(loadings >= 0.2 * loadings.max())]
    labels = [header[j].label for j in bound]
    named = f"column{'s' * (len(bound) > 1)} {', '.join(map(repr, labels))}"
    steps = (
        np.ravel(record.schema.rounding)[bound]
        if np.ndim(record.schema.rounding)
        else record.schema.rounding
    )
    argument = f"rounding={{{labels[0]!r}: step}}" if header.names else "rounding=step"
    found = f"For clusters with {share:.0%} of the rows, the width in {named} of x is set by"
    if np.all(steps > 0):
        return (
            f"{found} the step to which the values were taken to be rounded "
            f"({', '.join(f'{x:.3g}' for x in np.ravel(steps))}), and not by their spread. State "
            f"the true step with NGGPMixture({argument}), or rounding=None if they are exact."
        )
    rows = record.data.rows
    table = rows.matrix if rows.covariates is None else np.hstack([rows.covariates, rows.matrix])
    distinct = len(np.unique(np.nan_to_num(table), axis=0))
    cause = "Their values are tied, or follow exactly from other columns."
    if distinct <= len(table) / 2:
        cause = (
            f"The rows are repeated: only {distinct:,} of {len(table):,} are distinct. If they are "
            "copies, as from a join, drop those."
        )
    return (
        f"{found} a floor that keeps the fit finite, and not by their spread, so the density there "
        f"is arbitrary. {cause} To set that width yourself, state the values' precision with "
        f"NGGPMixture({argument})."
    )


def _bound_clusters(record: Record) -> tuple[float, np.ndarray]:
    """Their share of the rows, and how much each measurement has to do with it."""
    posterior, d = record.posterior.subset(_DRAWS), len(record.measurements)
    sizes = record.sizes_under(posterior)[:, : posterior.instantiated]
    is_large = sizes >= _LEAST_SIZE
    atoms = {name: np.asarray(x[is_large], float) for name, x in posterior.atoms.items()}
    sizes, added = sizes[is_large], np.asarray(record.schema.rounding_variance, float)
    is_guessed = ~np.ravel(np.broadcast_to(record.schema.is_stated, record.schema.x.shape))
    is_guessed = is_guessed[record.measurements]
    squares = atoms["loc"].reshape(-1, d) ** 2 if "loc" in atoms else np.ones((len(sizes), 1))
    if "scale_tril" not in atoms:
        shares = is_guessed * (added + RELATIVE_FLOOR * squares) / atoms["variance"].reshape(-1, d)
        loadings = shares > _BINDING
    else:
        added = (added + RELATIVE_FLOOR * squares[:, None] * np.eye(d)) * np.outer(
            *[is_guessed] * 2
        )
        inverse = np.linalg.inv(atoms["scale_tril"])
        shares, axes = np.linalg.eigh(inverse @ added @ inverse.mT)
        # The direction in which the guard has most of the variance, as a sum of the columns.
        direction = np.abs(inverse.mT @ axes[..., -1:])[..., 0]
        loadings = direction / direction.max(1, keepdims=True) * (shares[:, -1:] > _BINDING)
    rows = posterior.size * record.problem.data.size
    return sizes @ loadings.any(1) / rows, sizes @ loadings
