"""Reads the exposure that counts were observed over."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_crm._runtime.checks import is_concrete
from numpyro_crm.mixture.data.containers import read_table
from numpyro_crm.mixture.data.encoding import encode, find_header
from numpyro_crm.mixture.data.schema import Header


def read_exposure(exposure: Any, values: Any, header: Header, counts: list[int]) -> tuple[Any, Any]:
    """An exposure for each of the `values` (row, column), which is 1 outside the columns of
    `counts`; and the exposure's row labels.
    """
    if not counts:
        raise ValueError(
            "exposure is for counts: use PoissonComponents, or TableComponents(counts=...)."
        )
    size, labels, index = len(values), [header[j].label for j in counts], None
    if not is_concrete(exposure):
        given: Any = jnp.atleast_1d(jnp.asarray(exposure, float))
        given = given.reshape(len(given), -1)
    else:
        table = read_table("exposure", [exposure] if np.ndim(exposure) == 0 else exposure)
        own, index = find_header("exposure", table, ()), table.index
        given = encode(
            "exposure", table, own, for_missing="Every row needs one, even with no count."
        )
        own.refuse("exposure", given, np.isinf(given), "an infinite value")
        own.refuse("exposure", given, given < 0, "a negative value")
        if len(own) > 1 and (named := set(own.names or ()) & set(labels)):
            if lacking := [label for label in labels if label not in named]:
                raise ValueError(f"exposure names some of the counts, but not {lacking[0]!r}.")
            given = given[:, [own.labels.index(label) for label in labels]]
    if size == 1 and given.shape == (len(counts), 1):
        given = given.T
    rows = size if np.ndim(exposure) == 0 else len(given)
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
    return cells + 0.0, index
