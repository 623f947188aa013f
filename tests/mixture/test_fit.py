"""`fit` on hard data, and what its result offers."""

import copy
import logging
import re

import h5py
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.mixture.health import warn_if_untrustworthy
from numpyro_crm.mixture.methods.strategy import Strategy
from numpyro_crm.mixture.preparation import Prepared
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.runs import Result
from tests.checks import assert_close, assert_mean

KEY = jax.random.key(0)
SLOW = pytest.mark.slow
QUICK = {"num_warmup": 300, "num_samples": 300, "num_chains": 2, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*NUTS transitions diverged", "ignore:The chains disagree"
)


def settings(method):
    """A step of NUTS is dear, and these tests compare no chains."""
    return QUICK | {"method": method, "num_chains": 1 if method in ("nuts", "auto") else 2}


def groups(centres, size, scale, seed=0):
    return np.random.default_rng(seed).normal(np.repeat(centres, size, 0), scale)


@pytest.mark.parametrize(
    "method", ["gibbs", *(pytest.param(x, marks=pytest.mark.release) for x in ("svi", "nuts"))]
)
def test_four_groups_are_found_from_every_seed(method):
    for seed in range(5):
        x = groups([-3, -1, 1, 3], 50, 0.2, seed)
        model = crm.NGGPMixture(crm.NormalComponents(x.mean(), 0.05, 2, 0.05 * x.var()), n=20)
        fit = model.fit(jax.random.key(seed), x, **settings(method))
        assert np.bincount(fit.partition()).tolist() == [50] * 4
        assert (fit.predict([-3, -1, 1, 3]) == fit.partition()[::50]).all()
        heaviest = np.sort(fit.samples["weights"])[..., -4:]
        assert np.abs(np.median(heaviest, (0, 1)) - 0.25).max() < 0.07
    assert (
        fit.predict_proba([1.0, 40.0]).sum(1)[0]
        > 0.95
        > 0.5
        > fit.predict_proba([1.0, 40.0]).sum(1)[1]
    )


def test_a_second_fit_compiles_nothing_and_units_do_not_matter(caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text
    caplog.clear()
    x = groups([-3, -1, 1, 3], 50, 0.2)
    first = crm.NGGPMixture(n=20).fit(KEY, x, **QUICK)
    for shift, scale in [(1e9, 1.0), (0.0, 1e-9)]:
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            fit = crm.NGGPMixture(n=20).fit(KEY, shift + scale * x, **QUICK)
        assert "Compiling" not in caplog.text
        points = np.array([-3, 0, 1.0])
        assert_close(
            fit.log_predictive(shift + scale * points) + np.log(scale),
            first.log_predictive(points),
            0.05,
        )
        heaviest = np.take_along_axis(
            fit.samples["loc"], fit.samples["weights"].argmax(2)[..., None], 2
        )
        assert np.abs(np.abs((heaviest - shift) / scale) - 2).mean() == pytest.approx(1, abs=0.05)


@pytest.mark.release
@pytest.mark.parametrize("method", ["gibbs", "svi"])
@pytest.mark.filterwarnings("ignore:n=50 is too small")  # K follows its prior here
def test_two_wide_overlapping_groups(method):
    x = groups([1000, 2000], 1000, np.repeat([500, 600], 1000))
    fit = crm.NGGPMixture().fit(KEY, x, method=method, **QUICK)
    grid = np.linspace(-1000, 4500, 200)
    density = np.exp(fit.log_predictive(grid))
    standard = crm.NGGPMixture().fit(KEY, (x - x.mean()) / x.std(), method=method, **QUICK)
    rescaled = np.exp(standard.log_predictive((grid - x.mean()) / x.std())) / x.std()
    assert np.trapezoid(np.abs(density - rescaled), grid) / 2 < 0.01
    # SVI keeps to one clustering, and takes these groups for one; only sampling nears the truth.
    if method == "gibbs":
        truth = (stats.norm.pdf(grid, 1000, 500) + stats.norm.pdf(grid, 2000, 600)) / 2
        assert np.trapezoid(np.abs(density - truth), grid) / 2 < 0.04


@SLOW
@pytest.mark.filterwarnings("ignore:n=. is too small", "ignore:Column 0 of x holds only two")
@pytest.mark.parametrize(
    "n, x, method",
    [
        (1, [1.0, 2, 4], "gibbs"),
        (1, [1.0, 2, 4], "svi"),
        (3, [2.0], "gibbs"),
        (3, [2.0, 2, 2], "gibbs"),
        (None, [0.0] * 60 + [1.0] * 40, "gibbs"),
    ],
)
def test_degenerate_data_give_a_proper_density(n, x, method):
    fit = crm.NGGPMixture(crm.NormalComponents(2, 1, 3, 1), n=n).fit(KEY, x, method=method, **QUICK)
    grid = np.linspace(-30, 30, 6001)
    assert_close(np.trapezoid(np.exp(fit.log_predictive(grid)), grid), 1, 1e-3)


@SLOW
def test_too_few_atoms_give_a_warning():
    with pytest.warns(UserWarning, match="n=5 is too small"):
        crm.NGGPMixture(n=5).fit(KEY, groups(10 * np.arange(8), 25, 0.3), **QUICK)


def test_divergences_and_disagreeing_chains_give_warnings():
    fit = crm.NGGPMixture(n=20).fit(KEY, groups([-3, -1, 1, 3], 50, 0.2), **QUICK)
    spoiled = copy.copy(fit._record)
    draws = spoiled.result.draws | {"alpha": fit.samples["alpha"] + [[0], [5]]}
    stats = {"diverging": np.arange(600).reshape(2, 300) < 3}
    spoiled.method, spoiled.result, spoiled._derived = "nuts", Result(draws, stats), {}
    with pytest.warns(UserWarning) as caught:
        warn_if_untrustworthy(spoiled)
    assert "3 of 600 NUTS transitions diverged" in str(caught[0].message)
    assert re.search("disagree on alpha.* but agree on the density", str(caught[1].message))
    assert "The chains disagree on alpha" in str(crm.MixtureFit(fit.model, spoiled))
    apart = {"alpha": np.repeat([[1.0], [2.0]], 300, 1), "loc": draws["loc"] + [[[0]], [[0.1]]]}
    prepared = Prepared(spoiled.problem, spoiled.components, spoiled.data)
    spoiled = Record(prepared, Strategy("nuts", "NUTS", ""), Result(draws | apart, {}), 0)
    with pytest.warns(UserWarning, match=r"for alpha \(over 100\).*density.* settled on different"):
        warn_if_untrustworthy(spoiled)
    assert "gibbs, 2 chain(s) of 300 draws" in repr(fit)
    with pytest.raises(ValueError, match="Use log_predictive"):
        fit.density(np.zeros(200_000))


def test_an_empty_row_is_imputed_from_the_predictive_law():
    x = groups([-3, 1, 1, 3], 50, 0.2)
    fit = crm.NGGPMixture(n=20, missing="marginalize").fit(KEY, x, **QUICK)
    copies = np.array(fit.impute([np.nan, 0.5], draws=600))
    grid = np.linspace(-30, -1, 600)
    assert_mean(copies[:, 0] < -1, np.trapezoid(np.exp(fit.log_predictive(grid)), grid))
    assert (copies[:, 1] == 0.5).all() and (fit.impute() == x).all()


def test_data_that_cannot_be_copied_are_fitted(tmp_path):
    x = groups([-3, -1, 1, 3], 50, 0.2)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        fit = crm.NGGPMixture(n=20).fit(KEY, file.create_dataset("x", data=x), **QUICK)
    assert (fit.impute() == x).all()


def censored_normal():
    values = groups([0], 300, 1.0)
    lower = np.where(values < -1, -np.inf, np.where(values > 0.5, 0.5, np.floor(values * 4) / 4))
    upper = np.where(values < -1, -1, np.where(values > 0.5, np.inf, lower + 0.25))
    lower[:50] = upper[:50] = values[:50]
    return crm.Censored(lower, upper)


@pytest.mark.release
@pytest.mark.parametrize("method, n, seeds", [("nuts", 10, 1), ("svi", 20, 4)])
def test_censoring_is_undone_and_no_limit_is_taken_for_a_group(method, n, seeds):
    model = crm.NGGPMixture(n=n, alpha=0.3, sigma=0.1)
    for seed in range(seeds):
        fit = model.fit(jax.random.key(seed), censored_normal(), **settings(method))
        # The posterior has 3.2 clusters; a start that takes limits for points finds up to 13.
        assert (fit.cluster_sizes > 0).sum(-1).mean() < 2 * 3.2
        tail = fit.density(crm.Censored([0.5, 1.5], [np.inf, np.inf])).reshape(-1, 2)
        assert (np.abs(tail.mean(0) - stats.norm.sf([0.5, 1.5])) < [0.08, 0.05]).all()
    assert fit.plot()[0].get_legend().get_texts()[1].get_text() == "censored"
    plt.close("all")


def hierarchical_atom():
    scale = numpyro.sample("scale", dist.LogNormal(-1.0, 0.5))
    return {"loc": numpyro.sample("loc", dist.Normal(0.0, 8 * scale)), "scale": scale}


@SLOW
@pytest.mark.parametrize(
    "prior, method",
    [
        (hierarchical_atom, "svi"),
        ({"loc": dist.Normal(0, 3), "scale": dist.LogNormal(-1, 0.5)}, "auto"),
    ],
)
def test_any_prior_and_likelihood(prior, method):
    x = np.random.default_rng(0).laplace(np.repeat([-2, 2], 150), 0.4)
    fit = crm.NGGPMixture(crm.Components(prior, dist.Laplace), n=10).fit(KEY, x, **settings(method))
    grid = np.linspace(-6, 6, 241)
    truth = stats.laplace.pdf(grid[:, None], [-2, 2], 0.4).mean(1)
    assert np.trapezoid(np.abs(np.exp(fit.log_predictive(grid)) - truth), grid) / 2 < 0.1


@SLOW
@pytest.mark.parametrize("name", ["multivariate", "diagonal", "poisson", "regression"])
def test_svi_separates_two_groups_in_every_family(name):
    rng, side = np.random.default_rng(0), np.repeat([0, 1], [12_000, 8_000])
    covariates = rng.uniform(1, 2, len(side)) if name == "regression" else None
    components, x = {
        "multivariate": lambda: (None, rng.normal(8 * side[:, None], size=(len(side), 3))),
        "diagonal": lambda: (
            crm.DiagonalNormalComponents(),
            rng.normal(3 * side[:, None], size=(len(side), 20)),
        ),
        "poisson": lambda: (crm.PoissonComponents(), rng.poisson(3 + 40 * side)),
        "regression": lambda: (None, rng.normal((8 * side - 4) * covariates)),
    }[name]()
    fit = crm.NGGPMixture(components, n=15).fit(
        KEY, x, covariates, method="svi", num_samples=50, progress_bar=False
    )
    assert (fit.partition() == side).mean() > 0.995
    assert len(fit.plot()) == 2
    plt.close("all")


@pytest.mark.release
def test_svi_leaves_no_wide_group_in_pieces():
    x = groups([-4, 0, 0, 0, 5], 1000, 1.0)
    fit = crm.NGGPMixture().fit(KEY, x, method="svi", num_samples=50, progress_bar=False)
    assert_close(np.sort(fit.samples["weights"].mean((0, 1)))[-3:], [0.2, 0.2, 0.6], 0.02)


@SLOW
def test_vast_counts_are_simulated_and_a_key_gives_new_data():
    x = np.random.default_rng(0).poisson(np.repeat([3e9, 6e9], 20))
    fit = crm.NGGPMixture(crm.PoissonComponents(), n=None).fit(KEY, x, **QUICK)
    first, second = (fit.simulate(key=jax.random.key(seed)) for seed in (0, 1))
    assert (first != second).mean() > 0.99 and (fit.simulate(5) == fit.simulate(5)).all()
    for rate in (3e9, 6e9):
        assert (np.abs(first - rate) < 5 * rate**0.5).mean() > 0.4
