import warnings

import arviz as az
import jax
import numpy as np
import pytest

import numpyro_crm as crm
from tests.checks import Z, assert_chain_mean, chain_error

KEY = jax.random.key(0)
X = crm.datasets.galaxies()
SLOW = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*NUTS transitions diverged")


def reference_fit(n, method="gibbs", sigma=0.4, **settings):
    model = crm.NGGPMixture(crm.NormalComponents(20, 0.05, 2, 1), n=n, alpha=1, sigma=sigma)
    return model.fit(KEY, X, method=method, progress_bar=False, **settings)


@pytest.mark.parametrize("method", ["gibbs", pytest.param("nuts", marks=pytest.mark.release)])
def test_fifty_atoms_and_their_correction(method):
    fit = reference_fit(50, method)
    assert_chain_mean(fit.num_clusters, 15.92, slack=0.02)
    expected = [0.0317, 0.0112, 0.2153, 0.1294, 0.0170, 0.0074]
    assert_chain_mean(fit.density([10, 16, 20, 23, 26, 33]), expected, slack=1e-4)
    report = fit.truncation_report()
    assert report.reliable and "This correction is reliable" in " ".join(str(report).split())
    assert abs(report.corrected_num_clusters - 16.79) < 4.5 * report.corrected_error + 0.02


def test_the_infinite_model():
    assert_chain_mean(reference_fit(None).num_clusters, 16.79, slack=0.02)


def test_fifteen_atoms_are_too_few_and_the_suggestion_is_enough():
    with pytest.warns(UserWarning, match="n=15 is too small"):
        fit = reference_fit(15)
    assert_chain_mean(fit.num_clusters, 11.74, slack=0.02)
    report = fit.truncation_report()
    assert not report.reliable and report.sampled and report.verdict == "too small"
    assert abs(report.corrected_num_clusters - 16.79) < 4.5 * report.corrected_error + 0.02
    assert "sampled afresh" in " ".join(str(report).split())
    assert reference_fit(report.suggested_n).truncation_report().reliable


@SLOW
def test_a_long_run_does_not_approve_fifty_atoms_under_a_learned_sigma():
    # The infinite model has 3.6% more clusters, in a tail of K that fifty atoms never reach.
    length = {"num_samples": 10_000, "thinning": 2, "progress_bar": False}
    finite, infinite = (crm.NGGPMixture(n=n).fit(KEY, X, **length) for n in (50, None))
    report = finite.truncation_report()
    assert report.saturation < 0.5 < report.peak_saturation
    assert report.sampled and report.verdict != "large enough"
    slack = Z * report.corrected_error
    assert_chain_mean(infinite.num_clusters, report.corrected_num_clusters, slack=slack)


@pytest.mark.release
def test_the_verdict_does_not_depend_on_the_seed():
    for n, given, verdict in [(50, (1, 0.4), "too small"), (800, (None, None), "large enough")]:
        alpha, sigma = given
        model = crm.NGGPMixture(crm.NormalComponents(20, 0.05, 2, 1), n=n, alpha=alpha, sigma=sigma)
        fits = (model.fit(jax.random.key(seed), X, progress_bar=False) for seed in range(4))
        assert {fit.truncation_report().verdict for fit in fits} == {verdict}


@pytest.mark.release
def test_all_three_methods_agree_on_the_defaults():
    model, grid = crm.NGGPMixture(), np.linspace(0, 45, 181)
    gibbs, svi = (model.fit(KEY, X, method=m, progress_bar=False) for m in ("gibbs", "svi"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains disagree")
        nuts = model.fit(KEY, X, method="nuts", num_chains=2, progress_bar=False)
    assert nuts.stats["diverging"].mean() < 0.005
    reference = gibbs.density([10, 20, 33])
    slack = Z * chain_error(reference)
    assert_chain_mean(nuts.density([10, 20, 33]), reference.mean((0, 1)), slack=slack)
    gap = np.exp(gibbs.log_predictive(grid)) - np.exp(svi.log_predictive(grid))
    assert np.trapezoid(np.abs(gap), grid) / 2 < 0.06


@pytest.mark.release
def test_nuts_mixes_well_under_a_fixed_base_measure():
    model = crm.NGGPMixture(crm.NormalComponents(X.mean(), 0.05, 2, 0.05 * X.var()))
    grid = np.linspace(0, 45, 181)
    nuts, svi = (model.fit(KEY, X, method=method, progress_bar=False) for method in ("nuts", "svi"))
    assert nuts.stats["diverging"].mean() < 0.005
    for draws in [
        nuts.samples["alpha"],
        nuts.samples["sigma"],
        nuts.num_clusters,
        *np.moveaxis(nuts.density(grid[36:140:8]), 2, 0),
    ]:
        assert az.rhat(draws.astype(float)) <= 1.01 and az.ess(draws.astype(float)) >= 400
    gap = np.exp(nuts.log_predictive(grid)) - np.exp(svi.log_predictive(grid))
    assert np.trapezoid(np.abs(gap), grid) / 2 < 0.06


@pytest.mark.release
@pytest.mark.parametrize("sigma", [0.05, 0.5, 0.9])
@pytest.mark.filterwarnings("ignore:n=50 is too small")
def test_nuts_seldom_diverges_at_any_index(sigma):
    fit = reference_fit(50, "nuts", sigma, num_chains=2)
    assert fit.stats["diverging"].mean() < 0.005
