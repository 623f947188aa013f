"""The fits that each release saved still open. `tests/reference/make_release.py` wrote them."""

import json
from pathlib import Path
from pkgutil import resolve_name

import arviz as az
import numpy as np
import pytest

import numpyro_crm as crm
from tests.checks import assert_close
from tests.reference.make_release import FITS, elsewhere, keywords

RELEASES = sorted((Path(__file__).parent / "reference").glob("release_*"))


def test_this_release_is_recorded():
    assert f"release_{crm.__version__.replace('.', '_')}" in [folder.name for folder in RELEASES]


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
    "path", sorted(RELEASES[0].with_name("release_0_5_0").glob("[ngr]*.nc")), ids=lambda x: x.stem
)
def test_a_fit_that_holds_its_model_opens_without_one(path):
    name = path.stem.rpartition("_")[0]
    found = crm.load(path).density(elsewhere(FITS[name][1]), FITS[name][2], **keywords(name))
    assert_close(np.log(found).mean(1), json.loads(path.with_suffix(".json").read_text()), 1e-4)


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
