"""Reads the exposure that counts were observed over."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_crm._runtime.checks import is_concrete
from numpyro_crm.mixture.data.alignment import have_same_labels, in_row_order, order_by_label
from numpyro_crm.mixture.data.containers import Table, is_a, read_table
from numpyro_crm.mixture.data.encoding import encode, find_header
from numpyro_crm.mixture.data.schema import Header


def exposure_shape(exposure: Any) -> tuple[int, ...]:
    if is_a(exposure, "xarray", "Dataset"):
        return math.prod(exposure.sizes.values()), len(exposure.data_vars)
    return np.shape(exposure)


def read_exposure(
    exposure: Any, values: Any, header: Header, counts: list[int], index: Any, labels: Any
) -> Any:
    """An exposure for each of the `values` (row, column), which is 1 outside the columns of
    `counts`. `index` and `labels` are those of the values' rows and columns.
    """
    if not counts:
        raise ValueError(
            "exposure is for counts: use PoissonComponents, or TableComponents(counts=...)."
        )
    size, is_scalar = len(values), not is_a(exposure, "xarray", "Dataset") and not np.ndim(exposure)
    if is_concrete(exposure):
        has_index = is_a(labels, "pandas", "Index") and not header.names
        of_counts = labels[counts] if has_index else [header[j].label for j in counts]
        table = read_table("exposure", [exposure] if is_scalar else exposure)
        given: Any = _aligned(table, size, index, of_counts)
    else:
        given = jnp.atleast_1d(jnp.asarray(exposure, float))
        given = given.reshape(len(given), -1)
    if size == 1 and given.shape == (len(counts), 1):
        given = given.T
    rows = size if is_scalar else len(given)
    if rows != size or given.shape[1] not in (1, len(counts)):
        raise ValueError(
            f"exposure must have a value for each of {size} row(s), or for each of their "
            f"{len(counts)} count(s) too, got shape {given.shape}."
        )
    places = np.zeros(len(header), int)
    places[counts] = np.arange(len(counts)) % given.shape[1]
    xp = np if is_concrete(given) else jnp
    is_count = np.isin(np.arange(len(header)), counts)
    cells = xp.broadcast_to(xp.where(is_count, given[:, places], 1.0), (size, len(header)))
    if is_concrete(cells, values):
        header.refuse("x", values, (cells == 0) & (values > 0), "a positive count with no exposure")
    return cells + 0.0


def _aligned(table: Table, size: int, index: Any, of_counts: Any) -> np.ndarray:
    """Its values, with the rows and the columns in the order of the counts'."""
    own = find_header(table, ())
    given = encode("exposure", table, own, for_missing="Every row needs one, even with no count.")
    own.refuse("exposure", given, np.isinf(given), "an infinite value")
    own.refuse("exposure", given, given < 0, "a negative value")
    if _runs_along_counts(table, size, index, of_counts):
        given, labels = np.repeat(given.T, size, 0), table.index
    else:
        given = in_row_order(given, index, table.index, "The counts and their exposure")
        labels = table.labels
    if len(labels) > 1 and (named := set(Header.of(labels).names or ()) & set(of_counts)):
        if lacking := [label for label in of_counts if label not in named]:
            raise ValueError(f"exposure names some of the counts, but not {lacking[0]!r}.")
        return given[:, [list(labels).index(label) for label in of_counts]]
    order = order_by_label(of_counts, labels, "The counts and their exposure", "columns")
    return given if order is None else given[:, order]


def _runs_along_counts(table: Table, size: int, index: Any, of_counts: Any) -> bool:
    """Whether it is a labelled vector with a value for each count, and not for each row."""
    if len(table.columns) > 1 or table.index is None or have_same_labels(index, table.index):
        return False
    if size == 1:
        return True
    names = set(Header.of(table.index).names or ())
    return names == set(of_counts) if table.size == size else names >= set(of_counts)
