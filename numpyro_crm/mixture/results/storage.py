"""A fit as ArviZ groups, and back. docs/arviz.md describes the format."""

import copy
import json
import os
from typing import Any

import numpy as np

from numpyro_crm._runtime.checks import check_memory
from numpyro_crm.diagnostics.arviz_data import Group, build_arviz_data, read_groups
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.components.normal import (
    DiagonalNormalComponents,
    MultivariateNormalComponents,
    NormalComponents,
)
from numpyro_crm.mixture.components.product import ProductComponents
from numpyro_crm.mixture.components.table import TableComponents, default_components
from numpyro_crm.mixture.data.labels import describe_labels, restore_labels
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.rows import Censored, Rows
from numpyro_crm.mixture.data.schema import Column, Header, Schema
from numpyro_crm.mixture.data.source import Source, rebuild
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.preparation import Prepared, Specification, pose
from numpyro_crm.mixture.results import fingerprint
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.runs import Result

FORMAT_VERSION = 3
_LOG_WEIGHT = "truncation_log_weight"
_CONSTANT_DIMS = {name: ["observation"] for name in ("lower", "upper", "row_label")}
_CONSTANT_DIMS |= {"covariates": ["observation", "covariate"], "loss": ["step"]}
_DEFAULTS = {
    kind.__name__: kind
    for kind in (MultivariateNormalComponents, DiagonalNormalComponents, NormalComponents)
}


def export(record: Record, pointwise: bool) -> Any:
    schema, x = record.schema, record.data.rows.x
    is_table = bool(schema.x.categories) or isinstance(record.components, ProductComponents)
    row_dims = {"x": ["observation", "column" if is_table else "feature"][: x.ndim]}
    # These come first, since they may be refused for their size.
    large = _pointwise_groups(record, row_dims) if pointwise else {}
    stats = record.result.stats | {_LOG_WEIGHT: record.log_weights_to_infinite}
    axes = record.components.site_axes(schema)
    site_dims = {site: list(each) for site, each in axes.items()}
    groups = {
        "posterior": Group(record.invariants(), site_dims | {"density": ["point"]}),
        "atoms": _atoms(record, site_dims),
        "sample_stats": Group(stats, {}),
        "observed_data": Group({"x": x}, row_dims, sampled=False),
        "constant_data": _constants(record, row_dims["x"]),
    }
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
    coords["covariate"] = coords.get("coefficient", [])[1:]
    attrs = {"numpyro_crm_format": FORMAT_VERSION, "numpyro_crm_fit": json.dumps(_header(record))}
    return build_arviz_data(groups | large, coords, attrs)


def _pointwise_groups(record: Record, row_dims: dict[str, list[str]]) -> dict[str, Group]:
    check_memory(
        "The pointwise log-likelihood and the posterior predictive draws",
        record.posterior.size * (record.rows.size + record.rows.x.size),
        "Use to_arviz(pointwise=False), and log_predictive on held-out data to compare models.",
    )
    replicates = record.by_chain(record.replicates(record.posterior))
    return {
        "log_likelihood": Group({"x": record.log_densities(record.rows)}, {"x": ["observation"]}),
        "posterior_predictive": Group({"x": replicates}, row_dims),
    }


def _atoms(record: Record, site_dims: dict[str, list[str]]) -> Group:
    def dims(name: str, x: np.ndarray) -> list[str]:
        unnamed = [f"{name}_dim_{i}" for i in range(x.ndim - 3)]
        return ["component", *site_dims.get(name, unnamed)] if x.ndim > 2 else []

    shared = *record.prior.learned, *record.family.base_shapes
    arrays = {name: x for name, x in record.samples.items() if name not in shared}
    arrays["cluster_sizes"] = record.cluster_sizes
    is_by_atom = record.prior.n or record.method == "gibbs"
    of_sizes = {} if is_by_atom else {"cluster_sizes": ["cluster"]}
    return Group(arrays, {name: dims(name, x) for name, x in arrays.items()} | of_sizes)


def _constants(record: Record, row_dims: list[str]) -> Group:
    (x, covariates, bounds, *_), labels = record.data.rows, record.data.source.row_labels
    arrays = {} if bounds is None else bounds._asdict()
    arrays |= {"covariates": covariates, "loss": record.result.losses}
    arrays["exposure"] = record.data.rows.exposure
    if labels is not None and np.isnan(x).any():
        is_plain = np.asarray(labels).dtype.kind in "iuf"
        arrays["row_label"] = np.array(labels if is_plain else list(map(str, labels)))
    present = {name: x for name, x in arrays.items() if x is not None}
    return Group(present, _CONSTANT_DIMS | {"exposure": row_dims}, sampled=False)


def _header(record: Record) -> dict[str, Any]:
    schema, source, components = record.schema, record.data.source, record.components
    header = {
        "method": record.method,
        "seed": record.seed,
        "atoms": record.atoms,
        "table": schema.x,
        "covariate_table": schema.covariates,
        "container": source.kind,
        "normal": components.parts[0].name if isinstance(components, ProductComponents) else None,
        "summary": [np.asarray(value).tolist() for value in schema.summary],
        "learns": bool(record.family.base_shapes),
        "rounding": np.asarray(schema.rounding).tolist(),
        "rounding_variance": np.asarray(schema.rounding_variance).tolist(),
        "model": fingerprint.structure(record.prior, components),
        "densities": fingerprint.densities(record),
    }
    if (source.kind or "").startswith("pandas"):
        header["labels"] = list(map(describe_labels, (source.row_labels, source.labels)))
    return header


def restore(model: Specification, saved: Any) -> Record:
    groups, attrs = read_groups(saved)
    version = attrs.get("numpyro_crm_format")
    if version is None or not {"atoms", "observed_data", "sample_stats"} <= set(groups):
        what = (
            f"{os.fspath(saved)!r} does"
            if isinstance(saved, str | os.PathLike)
            else "These data do"
        )
        raise ValueError(f"{what} not hold a whole fit from MixtureFit.to_arviz.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The fit has format {version}, newer than {FORMAT_VERSION}. Upgrade numpyro_crm."
        )
    header, constants = json.loads(attrs["numpyro_crm_fit"]), groups.get("constant_data", {})
    bounds = Censored(constants["lower"], constants["upper"]) if "lower" in constants else None
    rows = Rows(
        groups["observed_data"]["x"], constants.get("covariates"), bounds, constants.get("exposure")
    )
    header = header if version == FORMAT_VERSION else _migrated(header, rows)
    prepared = _prepared(model, _dataset(rows, header, constants.get("row_label")), header)

    shared = {name: x for name, x in groups["posterior"].items() if name.startswith("base_")}
    fingerprint.check_learned(prepared.problem.family, shared)
    shared |= {name: groups["posterior"][name] for name in model.prior.learned}
    maps, draws = prepared.site_maps, groups["atoms"] | shared
    draws = {name: maps[name].backward(x) if name in maps else x for name, x in draws.items()}
    stats, sizes = groups["sample_stats"], draws.pop("cluster_sizes")
    log_weights, result = stats.pop(_LOG_WEIGHT), Result(draws, stats, sizes, constants.get("loss"))
    record = Record(prepared, header["method"], result, header["seed"])
    record.log_weights_to_infinite = log_weights
    fingerprint.check_densities(record, header["densities"])
    return record


def _migrated(old: dict[str, Any], rows: Rows) -> dict[str, Any]:
    """The header of format 1 or 2 as that of today. Format 1 had a fixed base measure."""

    def table(names: Any, levels: Any, width: int) -> list[Any]:
        return list(zip(names or range(width), levels or [None] * width, strict=True))

    header = {"learns": False, "container": None, "normal": None} | old
    header["rounding"] = old.get("rounding", np.zeros(rows.x.shape[1:]))
    header["rounding_variance"] = old.get("blur", 0.0)
    header["table"] = table(old["columns"], old.get("levels"), rows.matrix.shape[1])
    width = 0 if rows.covariates is None else rows.covariates.shape[1]
    return header | {"covariate_table": table(old["covariate_columns"], None, width)}


def _dataset(rows: Rows, header: dict[str, Any], row_labels: Any) -> Dataset:
    x, covariates = (
        Header(
            Column(label, levels and tuple(levels), *rest)
            for label, levels, *rest in header[key] or ()
        )
        for key in ("table", "covariate_table")
    )
    schema = Schema(x, covariates or None, rows.size, Units(*map(np.asarray, header["summary"])))
    steps, variance = np.asarray(header["rounding"]), np.asarray(header["rounding_variance"])
    most = None if rows.exposure is None else float(rows.exposure.max())
    schema = schema._replace(rounding=steps, rounding_variance=variance, most_exposure=most)
    labels = map(restore_labels, header["labels"]) if "labels" in header else (row_labels, x.labels)
    source = (
        Source(rows.bounds) if rows.bounds else rebuild(x, rows.x, header["container"], *labels)
    )
    return Dataset(schema, rows, source)


def _prepared(model: Specification, data: Dataset, header: dict[str, Any]) -> Prepared:
    """From the schema that was saved, whatever the data would give today."""
    stated = _as_fitted(model.components, data.schema, header)
    fingerprint.check_reading(stated, model, data)
    components = stated.for_data(data.schema)
    fingerprint.check_structure(model.prior, components, header["model"])
    components.check(data)
    data.schema = data.schema._replace(units=components.units(data.schema))
    family = components.family(data.schema).for_rows(data.rows)
    if family.base_shapes and not header["learns"]:
        family = as_conjugate(family).map_parts(lambda part: part.replace(base=part.base.fixed()))
    prior = model.prior.holding(header.get("atoms"))
    return Prepared(pose(prior, family, data.standard), components, data)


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
