"""A fit as ArviZ groups. docs/arviz.md and docs/saving.md describe them.

The atoms lie along `component`. Under NUTS and SVI with `n=None`, `cluster_sizes` lies along
`cluster`, and ends with the rows on the remainder. `group_weights` lies along `group_label` and
`group_component`, and a category's probabilities along `level_<column>`. The `point` coordinate of
`density` is an observation's value, or with several columns or covariates its row number.
"""

import copy
import dataclasses
from typing import Any

import numpy as np

from numpyro_crm.diagnostics.arviz_data import Group, build_tree
from numpyro_crm.mixture.components.product import ProductComponents
from numpyro_crm.mixture.data.containers import is_a
from numpyro_crm.mixture.data.labels import describe_labels
from numpyro_crm.mixture.data.rows import Censored
from numpyro_crm.mixture.preparation import Specification
from numpyro_crm.mixture.results import contents, fingerprint
from numpyro_crm.mixture.results.contents import LOG_WEIGHT, WHOLE
from numpyro_crm.mixture.results.formats import LABELS, attributes
from numpyro_crm.mixture.results.log_prior import log_prior
from numpyro_crm.mixture.results.observations import observation_groups
from numpyro_crm.mixture.results.recipe import recipe_of
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.weights.groups import GROUP_WEIGHTS

_CONSTANT_DIMS = {"row_label": ["observation"], "group_index": ["observation"]}
_CONSTANT_DIMS |= {"covariates": ["observation", "covariate"], "loss": ["step"]}


def export(model: Specification, record: Record, pointwise: bool, column: str | int | None) -> Any:
    """As a `DataTree`."""
    schema, x = record.schema, record.data.rows.x
    is_table = bool(schema.x.categories) or isinstance(record.components, ProductComponents)
    row_dims = {"x": ["observation", "column" if is_table else "feature"][: x.ndim]}
    # These come first, since they may be refused for their size.
    observations = observation_groups(record, row_dims["x"], pointwise, column)
    is_whole = np.array_equal(observations["observed_data"].arrays["x"], x, equal_nan=True)
    stats = dict(record.result.stats)
    stats |= {LOG_WEIGHT: record.log_weights_to_infinite} if record.can_be_reweighted else {}
    axes = record.components.site_axes(schema)
    site_dims = {site: list(each) for site, each in axes.items()}
    groups = {
        "posterior": Group(record.invariants(), site_dims | {"density": ["point"]}),
        "atoms": _atoms(record, site_dims),
        "sample_stats": Group(stats, {}),
        "observed_data": observations["observed_data"],
        "constant_data": _constants(record, row_dims["x"], is_whole),
    }
    header = _header(record) | {"recipe": recipe_of(model), "contents": contents.listed(groups)}
    # The user may write to them. The pointwise groups are large, and are new already.
    groups = copy.deepcopy(groups)
    groups |= {name: group for name, group in observations.items() if name not in groups}
    groups["log_prior"] = Group(log_prior(record), {})
    univariate = x.ndim == 1 and schema.covariates is None
    coords: dict[str, Any] = {"point": x[record.probe_rows] if univariate else record.probe_rows}
    coords |= dict.fromkeys(["column", "feature"], schema.x.labels)
    coords |= {dim: labels for each in axes.values() for dim, labels in each.items()}
    if is_table:
        # The measurements of a table are known by their places in it, if by nothing else.
        coords |= {
            dim: list(map(str, coords[dim]))
            for dim in ("feature", "factor", "count")
            if dim in coords
        }
    if schema.groups is not None:
        coords["group_label"] = _plain(schema.groups)
    coords["covariate"] = coords.get("coefficient", [])[1:]
    return build_tree(groups, coords, attributes(header))


def _atoms(record: Record, site_dims: dict[str, list[str]]) -> Group:
    def dims(name: str, x: np.ndarray) -> list[str]:
        unnamed = [f"{name}_dim_{i}" for i in range(x.ndim - 3)]
        return ["component", *site_dims.get(name, unnamed)] if x.ndim > 2 else []

    shared = *record.prior.learned, *record.family.base_shapes
    arrays = {name: x for name, x in record.samples().items() if name not in shared}
    arrays["cluster_sizes"] = record.cluster_sizes
    is_by_atom = not record.kind.has_remainder or record.method == "gibbs"
    of_sizes = {} if is_by_atom else {"cluster_sizes": ["cluster"]}
    of_groups = {GROUP_WEIGHTS: ["group_label", "group_component"]} if record.prior.groups else {}
    return Group(arrays, {name: dims(name, x) for name, x in arrays.items()} | of_sizes | of_groups)


def _plain(labels: Any) -> np.ndarray:
    """As netCDF can hold them."""
    return np.array(labels if np.asarray(labels).dtype.kind in "iuf" else list(map(str, labels)))


def _constants(record: Record, row_dims: list[str], is_whole: bool) -> Group:
    (x, covariates, bounds, *_), labels = record.data.rows, record.data.source.row_labels
    arrays = {} if bounds is None else bounds._asdict()
    arrays |= {"covariates": covariates, "loss": record.result.losses}
    arrays |= {"exposure": record.data.rows.exposure, WHOLE: None if is_whole else x}
    if labels is not None and not record.data.rows.is_exact.all():
        arrays["row_label"] = _plain(labels)
    arrays["group_index"] = record.data.rows.groups
    present = {name: x for name, x in arrays.items() if x is not None}
    like_x = dict.fromkeys(("exposure", WHOLE, *Censored._fields), row_dims)
    return Group(present, _CONSTANT_DIMS | like_x, sampled=False)


def _header(record: Record) -> dict[str, Any]:
    schema, source, components = record.schema, record.data.source, record.components
    labels = {name: getattr(source, name) for name in LABELS if source.kind or name != "row_labels"}
    return {
        "method": record.method,
        "seed": record.seed,
        "strategy": dataclasses.asdict(record.strategy),
        "atoms": record.kind.atoms,
        "merged": record.unmerged and {"count": record.merged_count},
        "table": schema.x,
        "covariate_table": schema.covariates,
        "groups": None if schema.groups is None else describe_labels(schema.groups),
        "container": source.kind,
        "ordered": list(source.ordered),
        "labels": {k: describe_labels(x) for k, x in labels.items() if is_a(x, "pandas", "Index")},
        "normal": components.parts[0].name if isinstance(components, ProductComponents) else None,
        "summary": [np.asarray(value).tolist() for value in schema.summary],
        "is_log": np.asarray(record.units.is_log).tolist(),
        "learns": bool(record.family.base_shapes),
        "rounding": np.asarray(schema.rounding).tolist(),
        "log_rounding": np.asarray(schema.log_rounding).tolist(),
        "fitted_rows": record.problem.data.size,
        "rounding_variance": np.asarray(schema.rounding_variance).tolist(),
        "model": fingerprint.structure(record.prior, components),
        "densities": fingerprint.densities(record),
    }
