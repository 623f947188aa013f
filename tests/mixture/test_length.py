"""The length of a run that is left to us."""

import jax
import numpy as np
import pytest
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.mixture.methods import warmup
from numpyro_crm.mixture.methods.length import default_length
from tests.mixture.families import prepared

KEY = jax.random.key(0)
MEANS, SCALES = np.array([-3, 0, 2.5, 6, 14]), np.array([1, 0.5, 0.7, 1.5, 0.3])
SHARES = np.array([0.4, 0.3, 0.2, 0.095, 0.005])


def sample(m):
    rng = np.random.default_rng(0)
    group = rng.choice(5, m, p=SHARES)
    return rng.normal(MEANS[group], SCALES[group])


def last_bar(capsys):
    return capsys.readouterr().err.split("\r")[-1]


@pytest.mark.filterwarnings("ignore:The chains")
def test_a_run_grows_to_the_budget_of_its_bar_and_a_given_length_is_obeyed(monkeypatch, capsys):
    x, model = sample(20), crm.NGGPMixture(n=None)
    first, budget = default_length(prepared(None, x).problem)
    fit = model.fit(KEY, x, num_chains=1)
    output = capsys.readouterr().err
    assert f"0/{budget}" in output and output.count("\n") == 1
    assert (fit.samples["sigma"] == model.fit(KEY, x, num_chains=1).samples["sigma"]).all()
    for verdict, sweeps in [(True, first), (False, budget)]:
        monkeypatch.setattr(
            "numpyro_crm.mixture.fitting.is_enough", lambda *_, verdict=verdict: verdict
        )
        assert model.fit(KEY, x, num_chains=1).num_clusters.shape == (1, 2000)
        assert f"{sweeps}/{sweeps}" in last_bar(capsys)
    assert model.fit(KEY, x, num_warmup=7, num_samples=9).num_clusters.shape == (4, 9)
    assert "64/64" in last_bar(capsys)


# This posterior has a long arm with a large sigma and nearly all n atoms in use. On about one key
# in five a chain stays there for long, and the fit rightly warns. The density must hold even so.
@pytest.mark.filterwarnings("ignore:The chains disagree")
@pytest.mark.parametrize(
    "m",
    [pytest.param(2000, marks=pytest.mark.slow), pytest.param(10**5, marks=pytest.mark.release)],
)
def test_the_default_finds_the_density_with_a_rare_group(m):
    grid = np.linspace(-9, 18, 600)
    fit = crm.NGGPMixture().fit(KEY, sample(m), progress_bar=False)
    gap = np.exp(fit.log_predictive(grid)) - stats.norm.pdf(grid[:, None], MEANS, SCALES) @ SHARES
    assert np.trapezoid(np.abs(gap), grid) / 2 < 0.005 + 2 / m**0.5


@pytest.mark.filterwarnings("ignore:The chains", "ignore:n=3 is too small")
def test_a_report_has_a_bar_only_if_the_fit_had_one(capsys):
    fit = crm.NGGPMixture(n=3).fit(KEY, sample(30), num_samples=20, progress_bar=False)
    assert fit.truncation_report().sampled and not capsys.readouterr().err


def test_no_stage_of_the_warm_up_runs_when_a_run_is_extended(monkeypatch):
    stages = []
    monkeypatch.setattr(warmup, "STAGES", [lambda *_: stages.append(1)])
    for sweeps in (0, 10):
        warmup.warm_up([], sweeps, None)
    assert stages == [1]
