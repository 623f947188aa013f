"""The formats of saved fits, and the way from each to the next. docs/saving.md describes them."""

import json
import os
from typing import Any

import numpy as np

from numpyro_crm.diagnostics.arviz_data import Group
from numpyro_crm.mixture.components.categorical import site_labels
from numpyro_crm.mixture.results import contents
from numpyro_crm.mixture.results.recipe import CLASSES
from numpyro_crm.mixture.weights.pitman_yor import SCORE

FORMAT_VERSION = 5
LABELS = ("row_labels", "labels", "covariate_labels")
FORMER_N = 50
"""What a model with no `n` meant, before format 5."""


def attributes(header: dict[str, Any]) -> dict[str, Any]:
    return {"numpyro_crm_format": FORMAT_VERSION, "numpyro_crm_fit": json.dumps(header)}


def read_header(saved: Any, groups: dict[str, Group], attrs: dict[str, Any]) -> dict[str, Any]:
    """In today's format, with the one that it had as `"format"`. The groups are migrated too."""
    if not {"numpyro_crm_format", "numpyro_crm_fit"} <= set(attrs):
        is_path = isinstance(saved, str | os.PathLike)
        what = f"{os.fspath(saved)!r} does" if is_path else "These data do"
        part = "the attributes of " * ("posterior" in groups)
        raise ValueError(
            f"{what} not hold a whole fit from MixtureFit.save or to_arviz, for lack of {part}its "
            "group 'posterior'."
        )
    version = attrs["numpyro_crm_format"]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The fit has format {version}, newer than {FORMAT_VERSION}. Upgrade numpyro_crm."
        )
    header = json.loads(attrs["numpyro_crm_fit"])
    header = _to_format_3(header) if version < 3 else header
    header = _to_format_4(header) if version < 4 else header
    contents.check(groups, header["contents"])
    if version < 5:
        header = _to_format_5(header)
        _rename_categories(groups["atoms"].arrays, header)
    return header | {"format": version}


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
    labels = dict(zip(LABELS, old.get("labels", ()), strict=False))
    return old | {"labels": labels, "ordered": [], "contents": contents.implied(old)}


def _to_format_5(old: dict[str, Any]) -> dict[str, Any]:
    """Columns had a third entry, the unit in which dates were taken as numbers."""
    tables = {key: [x[:2] for x in old[key] or ()] for key in ("table", "covariate_table")}
    return old | tables | {"log_rounding": 0.0, "fitted_rows": None, "recipe": _likely_recipe(old)}


def _likely_recipe(old: dict[str, Any]) -> dict[str, Any] | None:
    """The model, if all that the file does not state was left to its default."""
    model = dict(old["model"])
    kind = model.pop("components")
    arrival, _, parameters = model.pop("arrival").rstrip(")").partition("(")
    recipe = {name: model.pop(name) for name in ("n", "time")}
    if kind not in CLASSES or "learned" in (model.get("concentration"), model.get("discount")):
        return None
    recipe |= {name: float(x) for name, x in model.items() if x != "learned" and name != SCORE}
    if (arrival, parameters) != ("GammaArrival", "2"):
        return None
    if any(logged := np.ravel(old.get("is_log") or False)):
        columns = [label for (label, *_), x in zip(old["table"], logged, strict=True) if x]
        recipe["transform"] = {"items": [(label, "log") for label in columns]}
    return recipe | {"components": {"class": kind}}


def _rename_categories(atoms: dict[str, np.ndarray], header: dict[str, Any]) -> None:
    """Their sites could have names that some readers of netCDF refuse."""
    labels = [label for label, levels in header["table"] if levels]
    former = [str(label).replace("/", "_").strip() for label in labels]
    former = former if len(set(former)) == len(former) else list(map(str, range(len(former))))
    pairs = zip(former, site_labels(labels), strict=True)
    moved = {new: atoms.pop(f"probs_{old}") for old, new in pairs if f"probs_{old}" in atoms}
    atoms |= {f"probs_{label}": x for label, x in moved.items()}
