"""`save` and `load`, and that a fit is not changed through what it hands out."""

import decimal
import uuid
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import numpyro_crm as crm

KEY, X = jax.random.key(0), crm.datasets.faithful()[:40, 0]
SHORT = {"num_warmup": 40, "num_samples": 20, "num_chains": 2, "progress_bar": False}
REFERENCE = Path(__file__).parents[1] / "reference"
pytestmark = pytest.mark.filterwarnings("ignore:The chains")


@pytest.mark.parametrize(
    "model",
    [
        crm.NGGPMixture(),
        crm.NGGPMixture(crm.NormalComponents(3.0, rate=0.2), n=12, alpha=dist.Gamma(3, 1), sigma=0),
        crm.NGGPMixture.pitman_yor(concentration=1.0, discount=0.2, transform="log"),
    ],
)
def test_a_saved_fit_opens_without_its_model(model, tmp_path):
    fit = model.fit(KEY, X, **SHORT)
    fit.save(tmp_path / "fit.nc")
    opened = crm.load(tmp_path / "fit.nc")
    assert str(opened) == str(fit) and repr(opened.model) == repr(model)
    np.testing.assert_allclose(opened.density(X), fit.density(X), 1e-9)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_a_law_that_the_file_cannot_hold_is_asked_for(tmp_path):
    model = crm.NGGPMixture(alpha=dist.Weibull(1.0, 2.0))
    (fit := model.fit(KEY, X, **SHORT)).save(path := tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"load\(path, model\)"):
        crm.load(path)
    assert str(crm.load(path, model)) == str(fit)


def test_an_older_fit_with_the_default_priors_needs_no_model():
    path = REFERENCE / "fit_format4_arviz1.nc"
    given = crm.MixtureFit.from_arviz(crm.NGGPMixture(n=8), path)
    assert str(crm.load(path)) == str(given)


def test_writing_to_a_result_leaves_the_fit_as_it_was():
    fit = crm.NGGPMixture().fit(KEY, X, **SHORT)
    before = fit.density(X)
    for array in (fit.data, *fit.samples.values(), fit.to_arviz()["atoms"]["weights"].values):
        array[...] = 1
    assert (fit.density(X) == before).all() and (fit.data == X).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [
        [(x, "a") for x in pd.cut([1, 9], 2)],
        [decimal.Decimal("1.10"), decimal.Decimal("2")],
        [uuid.UUID(int=1), uuid.UUID(int=2)],
        [b"a", b"\xff"],
        list(np.array(["2020-01-01", "2020-01-02"], "M8[ns]")),
    ],
    ids=lambda labels: type(labels[0]).__name__,
)
def test_a_saved_fit_takes_its_own_groups(labels, tmp_path):
    groups = pd.Series(labels * 20)
    (fit := crm.NGGPMixture().fit(KEY, X, groups=groups, **SHORT)).save(tmp_path / "fit.nc")
    found = crm.load(tmp_path / "fit.nc").log_predictive(X, groups=groups)
    np.testing.assert_allclose(found, fit.log_predictive(X, groups=groups), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two\nlines", "cafe\u0301", "я" * 130], ids=range(3))
def test_a_category_of_any_name_is_saved(name, tmp_path):
    x = pd.DataFrame({"cluster": X, name: ["a", "b", None, "a"] * 10})
    (fit := crm.NGGPMixture().fit(KEY, x, **SHORT)).save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(crm.load(tmp_path / "fit.nc").clusters(0.9), fit.clusters(0.9))
