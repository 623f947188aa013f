"""A fit as ArviZ groups, and back. docs/arviz.md describes the format."""

import copy
import dataclasses
import json
import os
from typing import Any

import numpy as np

from numpyro_crm.diagnostics.arviz_data import Group, build_arviz_data, read_groups
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.components.normal import (
    DiagonalNormalComponents,
    MultivariateNormalComponents,
    NormalComponents,
)
from numpyro_crm.mixture.components.product import ProductComponents
from numpyro_crm.mixture.components.table import TableComponents, default_components
from numpyro_crm.mixture.data.containers import is_a
from numpyro_crm.mixture.data.labels import describe_labels, restore_labels
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.rows import Censored, Rows
from numpyro_crm.mixture.data.schema import Column, Header, Schema
from numpyro_crm.mixture.data.source import Source, rebuild
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.preparation import Prepared, Specification, logged_by, pose, prior_for
from numpyro_crm.mixture.results import contents, fingerprint
from numpyro_crm.mixture.results.contents import LOG_WEIGHT
from numpyro_crm.mixture.results.log_prior import log_prior
from numpyro_crm.mixture.results.observations import observation_groups
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.runs import Result, Strategy
from numpyro_crm.mixture.weights.groups import GROUP_WEIGHTS
from numpyro_crm.mixture.weights.kinds import kind_of

FORMAT_VERSION = 4
_WHOLE = "whole_x"
_LABELS = ("row_labels", "labels", "covariate_labels")
_CONSTANT_DIMS = {"row_label": ["observation"], "group_index": ["observation"]}
_CONSTANT_DIMS |= {"covariates": ["observation", "covariate"], "loss": ["step"]}
_DEFAULTS = {
    kind.__name__: kind
    for kind in (MultivariateNormalComponents, DiagonalNormalComponents, NormalComponents)
}


def export(record: Record, pointwise: bool, column: str | int | None) -> Any:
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
    header = _header(record) | {"contents": contents.listed(groups)}
    groups |= observations | {"log_prior": Group(log_prior(record), {})}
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
    attrs = {"numpyro_crm_format": FORMAT_VERSION, "numpyro_crm_fit": json.dumps(header)}
    return build_arviz_data(groups, coords, attrs)


def _atoms(record: Record, site_dims: dict[str, list[str]]) -> Group:
    def dims(name: str, x: np.ndarray) -> list[str]:
        unnamed = [f"{name}_dim_{i}" for i in range(x.ndim - 3)]
        return ["component", *site_dims.get(name, unnamed)] if x.ndim > 2 else []

    shared = *record.prior.learned, *record.family.base_shapes
    arrays = {name: x for name, x in record.samples.items() if name not in shared}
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
    arrays |= {"exposure": record.data.rows.exposure, _WHOLE: None if is_whole else x}
    if labels is not None and not record.data.rows.is_exact.all():
        arrays["row_label"] = _plain(labels)
    arrays["group_index"] = record.data.rows.groups
    present = {name: x for name, x in arrays.items() if x is not None}
    like_x = dict.fromkeys(("exposure", _WHOLE, *Censored._fields), row_dims)
    return Group(present, _CONSTANT_DIMS | like_x, sampled=False)


def _header(record: Record) -> dict[str, Any]:
    schema, source, components = record.schema, record.data.source, record.components
    labels = {
        name: getattr(source, name) for name in _LABELS if source.kind or name != "row_labels"
    }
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
        "rounding_variance": np.asarray(schema.rounding_variance).tolist(),
        "model": fingerprint.structure(record.prior, components),
        "densities": fingerprint.densities(record),
    }


def restore(model: Specification, saved: Any) -> Record:
    found, attrs = read_groups(saved)
    header = _read_header(saved, found, attrs)
    contents.check(found, header["contents"])
    groups = {name: group.arrays for name, group in found.items()}
    constants = groups.get("constant_data", {})
    ends = [constants[end] for end in Censored._fields if end in constants]
    bounds = Censored(*ends) if ends[1:] else None
    x = constants.get(_WHOLE, groups["observed_data"]["x"]).astype(float)
    rows = Rows(x, constants.get("covariates"), bounds, constants.get("exposure"))
    rows = rows._replace(groups=constants.get("group_index"))
    prepared = _prepared(model, _dataset(rows, header, constants.get("row_label")), header)
    if attrs["numpyro_crm_format"] < 4:
        contents.check_unlisted(found, prepared, attrs["numpyro_crm_format"])

    shared = {name: x for name, x in groups["posterior"].items() if name.startswith("base_")}
    fingerprint.check_learned(prepared.problem.family, shared)
    shared |= {name: groups["posterior"][name] for name in prepared.problem.prior.learned}
    maps, draws = prepared.site_maps, groups["atoms"] | shared
    draws = {name: maps[name].backward(x) if name in maps else x for name, x in draws.items()}
    stats, sizes = groups["sample_stats"], draws.pop("cluster_sizes")
    log_weights, result = (
        stats.pop(LOG_WEIGHT, None),
        Result(draws, stats, sizes, constants.get("loss")),
    )
    unknown = {"method": header["method"], "algorithm": header["method"], "reason": ""}
    record = Record(prepared, Strategy(**header.get("strategy", unknown)), result, header["seed"])
    if log_weights is not None:
        record.log_weights_to_infinite = log_weights
    fingerprint.check_densities(record, header["densities"])
    return record.merged(**header["merged"]) if header.get("merged") else record


def _read_header(saved: Any, groups: dict[str, Group], attrs: dict[str, Any]) -> dict[str, Any]:
    """In today's format."""
    if not {"numpyro_crm_format", "numpyro_crm_fit"} <= set(attrs):
        is_path = isinstance(saved, str | os.PathLike)
        what = f"{os.fspath(saved)!r} does" if is_path else "These data do"
        part = "the attributes of " * ("posterior" in groups)
        raise ValueError(
            f"{what} not hold a whole fit from MixtureFit.to_arviz, for lack of {part}its group "
            "'posterior'."
        )
    version, header = attrs["numpyro_crm_format"], json.loads(attrs["numpyro_crm_fit"])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The fit has format {version}, newer than {FORMAT_VERSION}. Upgrade numpyro_crm."
        )
    for newer, migrate in _MIGRATIONS.items():
        header = migrate(header) if version < newer else header
    return header


def _to_format_3(old: dict[str, Any]) -> dict[str, Any]:
    """From format 1 or 2. Format 1 had a fixed base measure."""

    def table(names: Any, levels: Any, width: int) -> list[Any]:
        return list(zip(names or range(width), levels or [None] * width, strict=True))

    shape, covariate_shape = map(np.shape, old["summary"][1::2])
    header = {"learns": False, "container": None, "normal": None} | old
    header["rounding"] = old.get("rounding", np.zeros(shape))
    header["rounding_variance"] = old.get("blur", 0.0)
    header["table"] = table(old["columns"], old.get("levels"), (*shape, 1)[0])
    width = (*covariate_shape, 0)[0]
    return header | {"covariate_table": table(old["covariate_columns"], None, width)}


def _to_format_4(old: dict[str, Any]) -> dict[str, Any]:
    labels = dict(zip(_LABELS, old.get("labels", ()), strict=False))
    return old | {"labels": labels, "ordered": [], "contents": contents.implied(old)}


_MIGRATIONS = {3: _to_format_3, 4: _to_format_4}
"""What makes a header of each format from that of the one before."""


def _dataset(rows: Rows, header: dict[str, Any], row_labels: Any) -> Dataset:
    x, covariates = (
        Header(
            Column(label, levels and tuple(levels), *rest)
            for label, levels, *rest in header[key] or ()
        )
        for key in ("table", "covariate_table")
    )
    # Before format 4 the covariates were not whitened, and their prior was the one that follows.
    summary = Units(*(None if each is None else np.asarray(each) for each in header["summary"]))
    schema = Schema(x, covariates or None, rows.size, summary)
    steps, variance = np.asarray(header["rounding"]), np.asarray(header["rounding_variance"])
    most = None if rows.exposure is None else float(rows.exposure.max())
    schema = schema._replace(rounding=steps, rounding_variance=variance, most_exposure=most)
    if header.get("groups"):
        schema = schema._replace(groups=restore_labels(header["groups"]))
    labels = {name: restore_labels(found) for name, found in header["labels"].items()}
    source = Source(None, row_labels, x.labels, header["ordered"])._replace(**labels)
    given = source.row_labels, source.labels, source.ordered
    source = source._replace(data=rebuild(x, rows.x, header["container"], *given))
    return Dataset(schema, rows, source)


def _prepared(model: Specification, data: Dataset, header: dict[str, Any]) -> Prepared:
    """From the schema that was saved, whatever the data would give today."""
    stated = _as_fitted(model.components, data.schema, header)
    fingerprint.check_reading(stated, model, data)
    components = stated.for_data(data.schema)
    prior = prior_for(model, data.schema)
    fingerprint.check_structure(prior, components, header["model"])
    components.check(data)
    is_log = logged_by(model, components, data.schema.x)
    fingerprint.check_transform(is_log, header.get("is_log"))
    data.schema = data.schema._replace(units=components.units(data.schema)._replace(is_log=is_log))
    prepared = pose(model, components, data)
    problem = prepared.problem.with_kind(kind_of(prior.kind.n, header.get("atoms")))
    if problem.family.base_shapes and not header["learns"]:
        family = as_conjugate(problem.family)
        problem.family = family.map_parts(lambda part: part.replace(base=part.base.fixed()))
    return prepared._replace(problem=problem)


def _as_fitted(
    stated: BaseComponents | None, schema: Schema, header: dict[str, Any]
) -> BaseComponents:
    """What was chosen by default is part of the fit."""
    kind = _DEFAULTS.get(header["normal"] or header["model"]["components"])
    components = stated or (
        kind() if kind and not schema.x.categories else default_components(schema)
    )
    if isinstance(components, TableComponents) and components.normal is None and kind:
        components = copy.copy(components)
        components.normal = kind()
    return components
