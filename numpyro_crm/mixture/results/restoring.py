"""A fit from its ArviZ groups."""

import copy
from typing import Any, NamedTuple

import numpy as np

from numpyro_crm.diagnostics.arviz_data import Group, read_groups
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.components.table import TableComponents, default_components
from numpyro_crm.mixture.data.labels import restore_labels
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.rounding import stated_steps
from numpyro_crm.mixture.data.rows import Censored, Rows
from numpyro_crm.mixture.data.schema import Column, Header, Schema
from numpyro_crm.mixture.data.source import Source, rebuild
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.preparation import Prepared, Specification, logged_by, pose, prior_for
from numpyro_crm.mixture.results import contents, fingerprint
from numpyro_crm.mixture.results.contents import LOG_WEIGHT, WHOLE
from numpyro_crm.mixture.results.formats import FORMER_N, read_header
from numpyro_crm.mixture.results.recipe import CLASSES
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.runs import Result, Strategy
from numpyro_crm.mixture.weights.kinds import Finite, Infinite, kind_of


class Saved(NamedTuple):
    groups: dict[str, Group]
    header: dict[str, Any]

    @classmethod
    def read(cls, data: Any) -> "Saved":
        """From ArviZ data or a path."""
        groups, attrs = read_groups(data)
        return cls(groups, read_header(data, groups, attrs))


def restore(model: Any, saved: Saved) -> tuple[Any, Record]:
    """The model as it was fitted, and its record."""
    header = saved.header
    arrays = {name: group.arrays for name, group in saved.groups.items()}
    constants = arrays.get("constant_data", {})
    data = _dataset(constants.get(WHOLE, arrays["observed_data"]["x"]), constants, header)
    if header["format"] < 5:
        model = _under_former_defaults(model, data.schema, header)
    prepared = _prepared(model, data, header)
    if header["format"] < 4:
        contents.check_unlisted(saved.groups, prepared, header["format"])

    shared = {name: x for name, x in arrays["posterior"].items() if name.startswith("base_")}
    fingerprint.check_learned(prepared.problem.family, shared)
    shared |= {name: arrays["posterior"][name] for name in prepared.problem.prior.learned}
    maps, draws = prepared.site_maps, arrays["atoms"] | shared
    draws = {name: maps[name].backward(x) if name in maps else x for name, x in draws.items()}
    sizes = draws.pop("cluster_sizes")
    stats = dict(arrays.get("sample_stats", {}))
    log_weights = stats.pop(LOG_WEIGHT, None)
    result = Result(draws, stats, sizes, constants.get("loss"))
    unknown = {"method": header["method"], "algorithm": header["method"], "reason": ""}
    record = Record(prepared, Strategy(**header.get("strategy", unknown)), result, header["seed"])
    if log_weights is not None:
        record.log_weights_to_infinite = log_weights
    fingerprint.check_densities(record, header["densities"])
    return model, record.merged(**header["merged"]) if header.get("merged") else record


def _under_former_defaults(model: Any, schema: Schema, header: dict[str, Any]) -> Any:
    """Say outright what the model then left to its defaults: n, and which columns are which."""
    model = copy.copy(model)
    if model.prior.kind == Infinite() and header["model"]["n"] == FORMER_N:
        time = model.prior.time
        model.prior = model.prior.with_kind(Finite(FORMER_N))
        model.prior.time = time
    model.components = _as_fitted(model.components, schema, header)
    if isinstance(table := model.components, TableComponents):
        measurements = set(schema.x.measurements) - set(table.named_columns(schema.x))
        table.measurements += tuple(schema.x[j].label for j in sorted(measurements))
    return model


def _dataset(x: np.ndarray, constants: dict[str, np.ndarray], header: dict[str, Any]) -> Dataset:
    ends = [constants[end] for end in Censored._fields if end in constants]
    rows = Rows(
        x=x.astype(float),
        covariates=constants.get("covariates"),
        bounds=Censored(*ends) if ends[1:] else None,
        exposure=constants.get("exposure"),
        groups=constants.get("group_index"),
    )
    columns, covariates = (
        Header(Column(label, levels and tuple(levels)) for label, levels in header[key] or ())
        for key in ("table", "covariate_table")
    )
    schema = Schema(
        x=columns,
        covariates=covariates or None,
        size=header["fitted_rows"] or rows.size,
        # Before format 4 the covariates were not whitened, and had the prior that follows.
        summary=Units(*(None if each is None else np.asarray(each) for each in header["summary"])),
        rounding=np.asarray(header["rounding"]),
        log_rounding=np.asarray(header["log_rounding"]),
        rounding_variance=np.asarray(header["rounding_variance"]),
        most_exposure=None if rows.exposure is None else float(rows.exposure.max()),
        groups=restore_labels(header["groups"]) if header.get("groups") else None,
    )
    labels = {name: restore_labels(found) for name, found in header["labels"].items()}
    source = Source(None, constants.get("row_label"), columns.labels, header["ordered"])
    source = source._replace(**labels)
    given = source.row_labels, source.labels, source.ordered
    source = source._replace(data=rebuild(columns, rows.x, header["container"], *given))
    return Dataset(schema, rows, source)


def _prepared(model: Specification, data: Dataset, header: dict[str, Any]) -> Prepared:
    """From the schema that was saved, whatever the data would give today."""
    stated = _as_fitted(model.components, data.schema, header)
    fingerprint.check_reading(stated, model, data)
    components = stated.for_data(data.schema)
    fingerprint.check_structure(prior_for(model, data.schema), components, header["model"])
    components.check(data)
    is_log = logged_by(model, components, data.schema.x)
    fingerprint.check_transform(is_log, header.get("is_log"))
    data.schema = data.schema._replace(
        units=components.units(data.schema)._replace(is_log=is_log),
        is_stated=~np.isnan(stated_steps(model.rounding, data.schema.x)),
    )
    prepared = pose(model, components, data)
    prepared = prepared.without_empty_rows() if data.schema.size < data.rows.size else prepared
    problem = prepared.problem.with_kind(kind_of(model.prior.kind.n, header.get("atoms")))
    if problem.family.base_shapes and not header["learns"]:
        family = as_conjugate(problem.family)
        problem.family = family.map_parts(lambda part: part.replace(base=part.base.fixed()))
    return prepared._replace(problem=problem)


def _as_fitted(
    stated: BaseComponents | None, schema: Schema, header: dict[str, Any]
) -> BaseComponents:
    """What was chosen by default is part of the fit."""
    name = header["normal"] or header["model"]["components"]
    normal = CLASSES[name]() if name.endswith("NormalComponents") and name in CLASSES else None
    default = normal if normal and not schema.x.categories else default_components(schema)
    components = copy.copy(stated or default)
    if isinstance(components, TableComponents):
        components.normal = components.normal or normal
    return components
