"""The ArviZ groups that have a value for each observation."""

from typing import Any

import numpy as np

from numpyro_crm._runtime.checks import MAX_VALUES, check_memory
from numpyro_crm.diagnostics.arviz_data import Group
from numpyro_crm.mixture.results.record import Record


def observation_groups(
    record: Record, dims: list[str], pointwise: bool, column: str | int | None
) -> dict[str, Group]:
    """One column has only the rows with a value in it, since ArviZ compares NaN as a number."""
    x, header = record.data.rows.x, record.schema.x
    places = list(range(len(header))) if column is None else [header.find("column", column)]
    if (is_censored := record.data.rows.is_censored).any():
        # It also compares a bound as a value. Completed data (Gelman et al., 2005) have the law
        # of the replicates.
        x = np.where(is_censored, record.impute(record.data, 1, record.seed).reshape(x.shape), x)
    rows: Any = slice(None)
    cells: tuple[Any, ...] = (...,)
    if len(places) == 1:
        missing = np.isnan(record.data.rows.matrix[:, places[0]])
        rows, dims = np.flatnonzero(~missing) if missing.any() else rows, dims[:1]
        cells = (..., rows, *places[: x.ndim - 1])
    coords, observed = {dims[0]: np.arange(len(x))[rows]}, x[cells]
    is_discrete = all(map(record.is_discrete, places))
    if is_discrete and (observed % 1 == 0).all():
        observed = observed.astype(int)
    groups = {"observed_data": Group({"x": observed}, {"x": dims}, False, coords)}
    if not pointwise:
        return groups
    check_memory(
        "The pointwise log-likelihood",
        record.posterior.size * record.rows.size,
        "Use to_arviz(pointwise=False), and log_predictive on held-out data to compare models.",
    )
    log_likelihood = record.log_densities(record.rows)[..., rows]
    groups["log_likelihood"] = Group({"x": log_likelihood}, {"x": dims[:1]}, coords=coords)
    if record.posterior.size * (record.rows.size + x.size) > MAX_VALUES:
        return groups
    replicates = record.by_chain(record.replicates(record.posterior))[cells]
    replicates = np.ascontiguousarray(replicates, int if is_discrete else None)
    return groups | {"posterior_predictive": Group({"x": replicates}, {"x": dims}, coords=coords)}
