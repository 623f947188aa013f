"""What each release promised still holds. `tests/reference/make_release.py` recorded it."""

import json
from pathlib import Path
from pkgutil import resolve_name

import arviz as az
import numpy as np
import pytest

import numpyro_crm as crm
from tests.checks import assert_close
from tests.reference.make_release import FITS, elsewhere, keywords, parameters

RELEASES = sorted((Path(__file__).parent / "reference").glob("release_*"))


def breaches(released, current):
    """The ways in which a call that suited the released parameters may fail or change meaning."""
    if released is None or current is None:
        return [] if released == current else ["it is no longer of the same kind"]
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(current)}
    found = []
    for place, (name, kind, default) in enumerate(released):
        if name not in by_name:
            found.append(f"{name} is gone")
            continue
        new_place, new_kind, new_default = by_name.pop(name)
        if kind != "KEYWORD_ONLY" and (new_kind != kind or ("POS" in kind and new_place != place)):
            found.append(f"{name} has moved")
        if default not in (None, new_default):
            found.append(f"{name} has another default")
    required = (name for name, (_, kind, x) in by_name.items() if x is None and "VAR" not in kind)
    return found + [f"{name} is new and required" for name in required]


def test_this_release_is_recorded():
    assert f"release_{crm.__version__.replace('.', '_')}" in [folder.name for folder in RELEASES]


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_released_calls_still_work(release):
    found = {
        name: breaches(released, parameters(resolve_name(name)))
        for name, released in json.loads((release / "signatures.json").read_text()).items()
    }
    assert {name: x for name, x in found.items() if x} == {}


@pytest.mark.parametrize(
    "changed, expected",
    [
        (lambda a, b=1, new=0, *, c=2, other=0: None, []),
        (lambda a, *, c=2: None, ["b is gone"]),
        (lambda a, new=0, b=1, *, c=2: None, ["b has moved"]),
        (lambda a, *, b=1, c=2: None, ["b has moved"]),
        (lambda a, b=1, *, c=3: None, ["c has another default"]),
        (lambda a, b=1, *, c=2, new: None, ["new is new and required"]),
    ],
)
def test_each_kind_of_breach_is_seen(changed, expected):
    assert breaches(parameters(lambda a, b=1, *, c=2: None), parameters(changed)) == expected


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(
            path,
            marks=[pytest.mark.slow]
            * path.name.startswith(("table", "kernel", "censored", "counts")),
        )
        for release in RELEASES
        for path in sorted(release.glob("*.nc"))
    ],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_released_fits_open_with_the_same_densities(path):
    name = path.stem.rpartition("_")[0]
    (model, x, covariates), given = FITS[name], keywords(name)
    fit, stored = crm.MixtureFit.from_arviz(model, path), az.from_netcdf(str(path))
    assert_close(np.log(fit.density(x, covariates, **given)), stored["log_likelihood"]["x"], 1e-4)
    expected = json.loads(path.with_suffix(".json").read_text())
    assert_close(np.log(fit.density(elsewhere(x), covariates, **given)).mean(1), expected, 1e-4)
    assert fit.clusters()["size"].sum() == len(stored["observed_data"]["x"])
    if np.ndim(x) == 1 and not isinstance(x, crm.Censored):
        law = fit.distribution(covariates=covariates, **given)
        assert_close(np.log(law.density(x)), stored["log_likelihood"]["x"], 1e-4)


@pytest.mark.parametrize(
    "path",
    [
        "races.race.Race",
        "analysis.remainder.TruncationError",
        "diagnostics.truncation_report.TruncationReport",
        "diagnostics.truncation_study.TruncationStudy",
    ],
)
def test_classes_that_have_only_a_deep_path_stay_there(path):
    assert isinstance(resolve_name(f"numpyro_crm.{path}"), type)
