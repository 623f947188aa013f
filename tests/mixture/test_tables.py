"""Fits of tables with categories and missing values."""

from functools import cache

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro.handlers import uncondition
from numpyro.infer import MCMC, Predictive
from scipy import special, stats

import numpyro_crm as crm
from numpyro_crm.mixture.gibbs import chain
from numpyro_crm.mixture.gibbs.plan import Plan
from tests import exact
from tests.checks import assert_chain_mean, assert_close, assert_mean
from tests.mixture import tables
from tests.mixture.families import NIW
from tests.mixture.test_posteriors import assert_posterior_of_clusters

KEY = jax.random.key(0)
INCOMPLETE = tables.TABLES["incomplete table"]
MEASUREMENTS = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:n=. is too small", "ignore:.*NUTS transitions diverged"),
]


def model_of(example, n):
    return crm.NGGPMixture(example.components, n=n, alpha=1, sigma=0.4, missing="marginalize")


def assert_exact(clusters, example, n, with_empty_rows=False):
    """A fit leaves out the rows that have no value, and the kernel has a label for each row."""
    rows, log_marginal = tables.fitted_rows(example, with_empty_rows)
    posterior = exact.exact_posterior(log_marginal, len(rows), n)
    assert_posterior_of_clusters(clusters, exact.clusters_pmf(*posterior[:2]))


def adjusted_rand_index(first, second):
    table = pd.crosstab(first, np.asarray(second)).to_numpy()
    cells, rows, columns = (special.comb(x, 2).sum() for x in (table, table.sum(0), table.sum(1)))
    chance = rows * columns / special.comb(table.sum(), 2)
    return (cells - chance) / ((rows + columns) / 2 - chance)


@pytest.fixture(scope="module")
def infinite():
    return model_of(INCOMPLETE, None).fit(KEY, INCOMPLETE.x, num_samples=10_000, progress_bar=False)


@pytest.mark.parametrize(
    "name, n, method",
    [
        ("categories", None, "gibbs"),
        ("diagonal", None, "gibbs"),
        ("poisson", None, "gibbs"),
        ("incomplete table", 4, "gibbs"),
        ("incomplete table", 4, "nuts"),
    ],
)
def test_the_posterior_of_clusters_is_exact(name, n, method):
    example = tables.TABLES[name]
    fit = model_of(example, n).fit(KEY, *example[1:3], method=method, progress_bar=False)
    assert_exact(fit.num_clusters, example, n)


def test_the_infinite_model_is_exact(infinite):
    assert_exact(infinite.num_clusters, INCOMPLETE, None)


@pytest.mark.parametrize("name", ["multivariate", "regression"])
def test_the_blocked_move_is_exact_with_missing_values(name, monkeypatch):
    plan, example = Plan(hyperparameters=1, blocked=1, split_merges=2), tables.TABLES[name]
    monkeypatch.setattr(chain, "plan_for", lambda m: plan)
    fit = model_of(example, 4).fit(KEY, *example[1:3], num_samples=20_000, progress_bar=False)
    assert_exact(fit.num_clusters, example, 4)


def test_the_kernel_carries_the_missing_values_from_step_to_step():
    model = model_of(INCOMPLETE, 4)
    mcmc = MCMC(crm.MixtureGibbs(model), num_warmup=200, num_samples=3000, progress_bar=False)
    mcmc.run(KEY, INCOMPLETE.x)
    samples = mcmc.get_samples()
    assert_exact(samples["num_clusters"][None], INCOMPLETE, 4, with_empty_rows=True)
    x = Predictive(uncondition(model), samples)(KEY, INCOMPLETE.x)["x"]
    assert_mean(
        (x[..., 1] == 2).mean(1) - (samples["weights"] * samples["probs_colour"][..., 2]).sum(1), 0
    )


@cache
def prior_of_partitions(m):
    law = exact.partition_law(m, 1, 0.4, None)
    return [(blocks, law(map(len, blocks))) for blocks in exact.partitions(tuple(range(m)))]


@cache
def colour_marginal(*colours):
    return cache(tables.category_marginal(np.array(colours), 3, 0.6))


def total(marginal, m):
    return sum(prior * np.exp(sum(map(marginal, z))) for z, prior in prior_of_partitions(m))


def evidence(numbers, colours):
    of_colours = colour_marginal(*(np.nan if np.isnan(each) else each for each in colours))
    return total(tables.product(of_colours, tables.crossed_marginal(numbers, *NIW)), len(numbers))


def test_a_new_row_counts_through_what_it_has(infinite):
    points = pd.DataFrame({"v": [np.nan, np.nan], "u": [4.0, np.nan], "colour": ["b", None]})
    density = infinite.density(points)
    more = evidence(np.vstack([tables.CROSSED, [4, np.nan]]), [*tables.COLOUR, 2])
    assert_chain_mean(density[..., 0], more / evidence(tables.CROSSED, tables.COLOUR))
    assert_close(density[..., 1], 1, 1e-6)


def test_imputations_follow_the_posterior(infinite):
    copies = infinite.impute(draws=2000)
    assert all(copy.drop([1, 3, 5]).equals(INCOMPLETE.x.drop([1, 3, 5])) for copy in copies[:9])
    filled = [np.nan_to_num(tables.COLOUR, nan=code) for code in range(3)]
    chances = np.array([evidence(tables.CROSSED, colours) for colours in filled])
    codes = np.array([copy.colour.cat.codes[3] for copy in copies])
    assert_mean(codes[:, None] == np.arange(3), chances / chances.sum())

    grid = np.linspace(-10, 35, 46)
    rows = np.arange(14).reshape(7, 2) == 3
    density = np.array([evidence(np.where(rows, v, tables.CROSSED), tables.COLOUR) for v in grid])
    drawn, near = np.array([copy.v[1] for copy in copies]), stats.norm(12, 2).pdf
    assert_mean(near(drawn), density @ near(grid) / density.sum())
    error = drawn.std() / np.sqrt(4000)
    assert abs(infinite.impute().v[1] - density @ grid / density.sum()) < 4.5 * error


def test_the_concentration_is_learned_exactly():
    model = crm.NGGPMixture(
        crm.CategoricalComponents(), n=None, alpha=1, sigma=0.4, missing="marginalize"
    )
    x = np.tile(tables.CODES[:5], 3)
    fit = model.fit(KEY, x, num_samples=5000, progress_bar=False)
    logs = np.linspace(-6, 5, 45)

    def likelihood(a):
        return total(tables.product(*(tables.category_marginal(column, 2, a) for column in x.T)), 5)

    weights = stats.norm.pdf(logs) * [likelihood(0.05 + np.exp(log)) for log in logs]
    found = np.log(fit.samples["base_level_concentration"] - 0.05)
    assert_chain_mean(found, weights @ logs / weights.sum())


@pytest.fixture(scope="module")
def penguins():
    whole = crm.datasets.penguins().set_axis(range(1, 345))
    hidden = np.random.default_rng(0).random((344, 4)) < 0.1
    return whole, whole[["island"]].join(whole[MEASUREMENTS].mask(hidden))


@pytest.mark.release
@pytest.mark.parametrize("method", ["gibbs", "svi"])
def test_penguins_with_missing_values_are_clustered_imputed_and_saved(penguins, method, tmp_path):
    (whole, x), model = penguins, crm.NGGPMixture(missing="marginalize")
    samples = 500 if method == "gibbs" else 100
    fit = model.fit(KEY, x, method=method, num_samples=samples, progress_bar=False)
    filled = fit.impute()
    assert adjusted_rand_index(fit.partition(), whole.species) >= 0.75
    errors = ((filled[MEASUREMENTS] - whole[MEASUREMENTS]) / whole[MEASUREMENTS].std())[x.isna()]
    assert np.sqrt(np.nanmean(errors**2)) <= 0.6 and filled.mask(x.isna()).equals(x)
    assert "island (3 levels)" in repr(fit) and fit.levels == {
        "island": ("Biscoe", "Dream", "Torgersen")
    }

    data, path = fit.to_arviz(pointwise=method == "svi"), str(tmp_path / "fit.nc")
    assert list(data["atoms"]["level_island"].values) == ["Biscoe", "Dream", "Torgersen"]
    assert list(data["atoms"]["feature"].values) == MEASUREMENTS
    data.to_netcdf(path)
    restored = crm.MixtureFit.from_arviz(model, path)
    pd.testing.assert_frame_equal(restored.impute(), filled, check_categorical=False)
    assert_close(restored.log_predictive(x[:9]), fit.log_predictive(x[:9]), 1e-5)
    with pytest.raises(ValueError, match='needs missing="marginalize"'):
        crm.MixtureFit.from_arviz(crm.NGGPMixture(missing="error"), path)
    for columns in (None, ("island", "body_mass_g")):
        main = fit.plot(columns=columns)[0]
        assert sum(len(points.get_offsets()) for points in main.collections) == 344
    plt.close("all")


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_an_empty_row_follows_the_weights_and_suits_arviz(infinite):
    data = infinite.to_arviz()
    assert_close(data["log_likelihood"]["x"][..., 3], 0, 1e-6)
    assert np.isfinite(az.loo(data, pointwise=True).pareto_k[[0, 1, 5]]).all()


def test_coin_flips_as_a_category_make_no_groups():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"x": rng.normal(np.repeat([0, 10], 100)), "coin": rng.integers(2, size=200)})
    fit = crm.NGGPMixture(crm.TableComponents("coin")).fit(KEY, x, progress_bar=False)
    assert adjusted_rand_index(fit.partition(), x.x > 5) > 0.95
    assert_mean(fit.simulate(400)[..., 1].mean(1), x.coin.mean(), slack=1 / 200)


def test_latent_classes_are_found_and_drawn():
    rng = np.random.default_rng(0)
    classes, chances = np.repeat([0, 1, 2], 100), np.where(rng.random((3, 20)) < 0.5, 0.1, 0.9)
    x = rng.random((300, 20)) < chances[classes]
    fit = crm.NGGPMixture(crm.CategoricalComponents()).fit(KEY, x, progress_bar=False)
    assert adjusted_rand_index(fit.partition(), classes) > 0.95
    assert fit.plot()[0].images[0].get_array().shape[0] == 20
    plt.close("all")
