"""Finds the clusters whose width was set by a floor or a guessed rounding, and not by the data."""

import numpy as np

from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.families.formulas import RELATIVE_FLOOR
from numpyro_crm.mixture.results.record import Record

_DRAWS = 8
_LEAST_SIZE = 3
# Of a cluster's variance that is the guard's, and of all the rows that lie in such clusters.
_BINDING, _NOTABLE = 0.5, 0.05


def floor_note(record: Record) -> str | None:
    """A sentence for the printed fit, if there is cause for one."""
    if not isinstance(record.family, ConjugateFamily) or not record.components.rescales:
        return None
    share, loadings = _bound_clusters(record)
    if share < _NOTABLE:
        return None
    bound = [record.measurements[j] for j in np.flatnonzero(loadings >= 0.2 * loadings.max())]
    label = record.schema.x[bound[0]].label
    argument = f"rounding={{{label!r}: step}}" if record.schema.x.names else "rounding=step"
    return (
        f"For clusters with {share:.0%} of the rows, the width in "
        f"{', '.join(map(record.name_of, bound))} is set by the rounding or by a floor, since "
        f"their values are tied or follow from other columns. To set it yourself, state {argument}."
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
