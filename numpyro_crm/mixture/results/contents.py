"""Lists the arrays that a saved fit needs, and refuses one that has lost any part of them."""

from typing import Any

import numpy as np

from numpyro_crm.diagnostics.arviz_data import Group
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.preparation import Prepared, summarise
from numpyro_crm.mixture.weights.prior import RESIDUAL

LOG_WEIGHT = "truncation_log_weight"
WHOLE = "whole_x"
_SAMPLED = ("posterior", "atoms", "sample_stats")
_RECOMPUTED = ("num_clusters", "density")

Contents = dict[str, dict[str, list[int] | None]]
"""By group and name, each array's shape after any (chain, draw); `None` if it is not known."""


def listed(groups: dict[str, Group]) -> Contents:
    return {
        name: {k: list(x.shape[2 * sampled :]) for k, x in arrays.items() if k not in _RECOMPUTED}
        for name, (arrays, _, sampled, _) in groups.items()
    }


def check(groups: dict[str, Group], contents: Contents) -> None:
    """A fit may be thinned, if all its groups of draws are thinned alike."""
    lost = []
    for name, shapes in contents.items():
        if shapes and name not in groups:
            lost.append(f"the group {name!r}, with {', '.join(map(repr, shapes))}")
        else:
            lost += [f"{key!r} in {name}" for key in shapes if key not in groups[name].arrays]
    if lost:
        raise _incomplete(f"it lacks {'; '.join(lost)}")
    _check_draws(groups)
    for name, shapes in contents.items():
        for key, shape in shapes.items():
            found = groups[name].arrays[key].shape[2 * groups[name].sampled :]
            if shape is not None and found != tuple(shape):
                raise _incomplete(f"{key!r} in {name} has shape {found}, but had {tuple(shape)}")


def _check_draws(groups: dict[str, Group]) -> None:
    for axis in ("chain", "draw"):
        labels = {name: (groups[name].coords or {}).get(axis, ()) for name in _SAMPLED}
        most = max(labels.values(), key=len)
        if not len(most):
            raise _incomplete(f"it has no {axis} axis, or nothing along it")
        if others := [name for name, x in labels.items() if not np.array_equal(x, most)]:
            counts = ", ".join(f"{name} has {len(x)}" for name, x in labels.items())
            raise _incomplete(
                f"{axis}s of the other groups are missing from {' and '.join(others)}, or in "
                f"another order ({counts}). Select the same ones in every group"
            )


def implied(header: dict[str, Any]) -> Contents:
    """As far as a header tells that has no list, which came with format 4."""
    model = header["model"]
    atoms = ["weights", "log_weights", "cluster_sizes", *[RESIDUAL] * (model["n"] is None)]
    names = {
        "posterior": [name for name, value in model.items() if value == "learned"],
        "atoms": [*atoms, *header["densities"]["probe"].get("atoms", ())],
        "sample_stats": [LOG_WEIGHT],
        "observed_data": ["x"],
        "constant_data": ["covariates"] * bool(header["covariate_table"]),
    }
    return {group: dict.fromkeys(each) for group, each in names.items()}


def check_unlisted(groups: dict[str, Group], prepared: Prepared, version: int) -> None:
    """What else the model and the data tell of a fit that has no list."""
    data, family = prepared.data, prepared.problem.family
    constants = groups["constant_data"].arrays if "constant_data" in groups else {}
    needed = ["lower", "upper"] * ("lower" in constants or "upper" in constants)
    # Other processes may have held more of the rows, whose summary is then not that of these.
    has_all = groups["atoms"].arrays["cluster_sizes"][0, 0].sum() == data.rows.size
    if version == 3 and has_all and (counts := prepared.components.count_columns(data.schema.x)):
        # With an exposure, the saved means are of rates.
        saved, found = (np.ravel(x.shift)[counts] for x in (data.schema.summary, summarise(data)))
        needed += ["exposure"] * (not np.allclose(saved, found, rtol=1e-6, atol=0))
    sites = family.atom_shapes if isinstance(family, ConjugateFamily) else ()
    check(groups, {"atoms": dict.fromkeys(sites), "constant_data": dict.fromkeys(needed)})


def _incomplete(cause: str) -> ValueError:
    return ValueError(f"The data do not hold a whole fit: {cause}.")
