"""A fit as ArviZ groups, and back. docs/arviz.md describes the format."""

import copy
import json
from typing import Any

import numpy as np

from numpyro_crm.diagnostics.arviz_data import Group, build_arviz_data, read_groups
from numpyro_crm.mixture.components.family import Family
from numpyro_crm.mixture.components.multivariate_normal import MultivariateNormalComponents
from numpyro_crm.mixture.components.normal import DiagonalNormalComponents, NormalComponents
from numpyro_crm.mixture.components.product import Product
from numpyro_crm.mixture.components.table import TableComponents
from numpyro_crm.mixture.data.containers import describe_source, rebuild_source
from numpyro_crm.mixture.data.observations import Censored, Dataset, Observations, Units
from numpyro_crm.mixture.data.scales import Grain
from numpyro_crm.mixture.methods.run import Result
from numpyro_crm.mixture.preparation import Prepared, Settled, Specification, prepare
from numpyro_crm.mixture.results import fingerprint
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.numerics.checks import check_memory

FORMAT_VERSION = 2
_LOG_WEIGHT = "truncation_log_weight"
_CONSTANT_DIMS = {
    "lower": ["observation"],
    "upper": ["observation"],
    "covariates": ["observation", "covariate"],
    "loss": ["step"],
    "row_label": ["observation"],
}
_DEFAULTS = {
    kind.__name__: kind
    for kind in (MultivariateNormalComponents, DiagonalNormalComponents, NormalComponents)
}
# What format 1 lacks. It had a fixed base measure, the family's own before it learns.
_FORMAT_1 = {"learns": False} | dict.fromkeys(("rounding", "levels", "container", "normal"))

_Groups = dict[str, dict[str, np.ndarray]]


def export(record: Record, pointwise: bool) -> Any:
    x = record.dataset.observations.x
    row_dims = {"x": ["observation", "column" if record.dataset.levels else "feature"][: x.ndim]}
    # These come first, since they may be refused for their size.
    large = _pointwise_groups(record, row_dims) if pointwise else {}
    stats = record.result.stats | {_LOG_WEIGHT: record.log_weights_to_infinite}
    groups = {
        "posterior": Group(record.invariants(), record.family.site_dims | {"density": ["point"]}),
        "atoms": _atoms(record),
        "sample_stats": Group(stats, {}),
        "observed_data": Group({"x": x}, row_dims, sampled=False),
        "constant_data": _constants(record),
    }
    attrs = {"numpyro_crm_format": FORMAT_VERSION, "numpyro_crm_fit": json.dumps(_header(record))}
    return build_arviz_data(groups | large, _coordinates(record), attrs)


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


def _atoms(record: Record) -> Group:
    def dims(name: str, x: np.ndarray) -> list[str]:
        unnamed = [f"{name}_dim_{i}" for i in range(x.ndim - 3)]
        return ["component", *record.family.site_dims.get(name, unnamed)] if x.ndim > 2 else []

    shared = *record.prior.learned, *record.family.base_shapes
    arrays = {name: x for name, x in record.samples.items() if name not in shared}
    arrays["cluster_sizes"] = record.cluster_sizes
    return Group(arrays, {name: dims(name, x) for name, x in arrays.items()})


def _constants(record: Record) -> Group:
    _, covariates, bounds = record.dataset.observations
    arrays = {} if bounds is None else bounds._asdict()
    arrays |= {"covariates": covariates, "loss": record.result.losses}
    if np.isnan(record.rows.x).any():
        arrays["row_label"] = describe_source(record.dataset.source)[1]
    present = {name: x for name, x in arrays.items() if x is not None}
    return Group(present, _CONSTANT_DIMS, sampled=False)


def _coordinates(record: Record) -> dict[str, Any]:
    x, covariates, _ = record.dataset.observations
    univariate = x.ndim == 1 and covariates is None
    coords: dict[str, Any] = {"point": x[record.probe_rows] if univariate else record.probe_rows}
    coords |= {"column": list(record.dataset.names)} if record.dataset.names else {}
    return coords | record.family.coordinates(record.dataset)


def _header(record: Record) -> dict[str, Any]:
    family = record.family
    return {
        "method": record.method,
        "seed": record.seed,
        "columns": record.dataset.names,
        "covariate_columns": record.dataset.covariate_names,
        "levels": record.dataset.levels,
        "container": describe_source(record.dataset.source)[0],
        "normal": type(family.parts[0]).__name__ if isinstance(family, Product) else None,
        "summary": [np.asarray(value).tolist() for value in record.summary],
        "learns": bool(record.family.base_shapes),
        "rounding": np.asarray(record.rounding).tolist(),
        "blur": np.asarray(getattr(record.family, "blur", 0.0)).tolist(),
        "model": fingerprint.structure(record.prior, record.family),
        "densities": fingerprint.densities(record),
    }


def restore(model: Specification, data: Any) -> Record:
    groups, attrs = read_groups(data)
    version = attrs.get("numpyro_crm_format")
    if version is None or not {"atoms", "observed_data", "sample_stats"} <= set(groups):
        raise ValueError("These data do not hold a whole fit from MixtureFit.to_arviz.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The fit has format {version}, newer than {FORMAT_VERSION}. Upgrade numpyro_crm."
        )
    header, prior = _FORMAT_1 | json.loads(attrs["numpyro_crm_fit"]), model.prior
    prepared = _prepare_again(model, _dataset(groups, header), header)
    fingerprint.check_rounding(model.rounding, prepared)

    maps = prepared.problem.family.site_maps(prepared.units)
    shared = {name: x for name, x in groups["posterior"].items() if name.startswith("base_")}
    fingerprint.check_learned(prepared.problem.family, shared)
    draws = groups["atoms"] | shared | {name: groups["posterior"][name] for name in prior.learned}
    draws = {name: maps[name].backward(x) if name in maps else x for name, x in draws.items()}
    stats, losses = groups["sample_stats"], groups.get("constant_data", {}).get("loss")
    log_weights, sizes = stats.pop(_LOG_WEIGHT), draws.pop("cluster_sizes")
    record = Record(prepared, header["method"], Result(draws, stats, sizes, losses), header["seed"])
    record.log_weights_to_infinite = log_weights
    fingerprint.check_densities(record, header["densities"])
    return record


def _dataset(groups: _Groups, header: dict[str, Any]) -> Dataset:
    x, constants = groups["observed_data"]["x"], groups.get("constant_data", {})
    bounds = Censored(constants["lower"], constants["upper"]) if "lower" in constants else None
    names, covariate_names = (
        header[key] and tuple(header[key]) for key in ("columns", "covariate_columns")
    )
    levels = header["levels"] and tuple(each and tuple(each) for each in header["levels"])
    data = Dataset(
        Observations(x, constants.get("covariates"), bounds), names, covariate_names, levels
    )
    source = bounds or rebuild_source(data, header["container"], constants.get("row_label"))
    return data._replace(source=source)


def _prepare_again(model: Specification, data: Dataset, header: dict[str, Any]) -> Prepared:
    components = _as_fitted(model.components, header)
    fingerprint.check_reading(components, model.missing, data)
    if components is not None:
        # Otherwise components of the wrong kind would complain of the data.
        fingerprint.check_structure(model.prior, components.for_data(data), header["model"])
    summary, grain = Units(*map(np.asarray, header["summary"])), None
    if header["rounding"] is not None:
        grain = Grain(np.asarray(header["rounding"]), np.asarray(header["blur"]))
    settled = Settled(summary, grain, header["learns"])
    prepared = prepare(model.prior, components, data, None, missing=model.missing, settled=settled)
    fingerprint.check_structure(model.prior, prepared.problem.family, header["model"])
    return prepared


def _as_fitted(components: Family | None, header: dict[str, Any]) -> Family | None:
    """What was chosen by default is part of the fit."""
    kind = _DEFAULTS.get(header["normal"] or header["model"]["components"])
    if components is None and header["levels"]:
        components = TableComponents()
    if isinstance(components, TableComponents) and components.normal is None and kind:
        components = copy.copy(components)
        components.normal = kind()
    return components or (kind() if kind else None)
