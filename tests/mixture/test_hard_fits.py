"""The default fit on many rows, on groups that overlap, and on censored data."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import numpyro_crm as crm
from numpyro_crm.diagnostics.convergence import bulk_ess

KEY, INF = jax.random.key(0), np.inf
slow, release = pytest.mark.slow, pytest.mark.release


def fit(x, *covariates, **model):
    return crm.NGGPMixture(**model).fit(KEY, x, *covariates, progress_bar=False)


def large(found, least):
    table = found.clusters(interval=0.999)
    return table[table["size"] >= least]


@pytest.fixture(scope="module")
def apart():
    rng = np.random.default_rng(0)
    return fit(rng.normal(np.repeat([0, 10], [120, 80])))


@slow
@pytest.mark.parametrize("m", [200_000, pytest.param(25_000, marks=release)])
def test_small_groups_among_many_rows_are_found(m):
    rng = np.random.default_rng(1)
    shifts = rng.choice([0, 5, -5, 10, -10], m, p=[0.9915, 0.005, 0.002, 0.001, 0.0005])
    table = large(fit(rng.normal(shifts)), 8)
    # The smallest group's mean has a standard error of 0.3 at most.
    np.testing.assert_allclose(np.sort(table["x"]), [-10, -5, 0, 5, 10], atol=1)


@release
@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_groups_that_overlap_in_many_rows_get_honest_intervals():
    rng = np.random.default_rng(2)
    found = fit(rng.normal(2.5 * (rng.random(50_000) < 0.3)))
    table = large(found, 500)
    assert found.method == "gibbs" and len(table) == 2
    assert table.share_lower[0] < 0.7 < table.share_upper[0]


@slow
def test_crossing_regressions_are_three_clusters():
    rng = np.random.default_rng(3)
    covariates, slopes = rng.normal(size=(2000, 5)), rng.normal(size=(3, 5))
    labels = rng.choice(3, 2000, p=[0.5, 0.3, 0.2])
    found = fit(rng.normal((covariates * slopes[labels]).sum(1), 0.5), covariates)
    table = large(found, 40)
    assert len(table) == 3
    assert ((table.share_lower < [0.5, 0.3, 0.2]) & (table.share_upper > [0.5, 0.3, 0.2])).all()


@release
@pytest.mark.parametrize("seed", range(3))
def test_one_normal_sample_is_one_cluster(seed):
    assert len(large(fit(np.random.default_rng(seed).normal(size=800)), 8)) == 1


def test_a_far_point_starts_a_cluster_of_its_own(apart):
    assert apart.predict([0, 10, 20, 50, 1000]).tolist() == [0, 1, -1, -1, -1]


def test_the_table_follows_the_loss(apart):
    sizes = np.bincount(apart.partition("binder"))
    assert apart.clusters(loss="binder")["size"].tolist() == sizes.tolist()


def test_a_restricted_mean_is_the_area_under_the_survival_curve(apart):
    law, grid = apart.distribution().predictive, np.linspace(-60, 9, 1381)
    area = grid[0] + integrate.simpson(law.survival(grid), x=grid)
    # The remainder's tail holds this much below the grid.
    assert law.mean(up_to=9) == pytest.approx(area, abs=1e-3)


@slow
def test_a_cure_fraction_has_a_restricted_mean_and_no_other():
    rng = np.random.default_rng(4)
    times = np.where(rng.random(300) < 0.6, INF, rng.lognormal(2.3, 0.6, 300))
    x = crm.Censored(np.minimum(times, 60), np.where(times > 60, INF, times))
    law = fit(x, transform="log").distribution()
    means = law.mean(up_to=60)
    # With one time of censoring, the area under Kaplan and Meier's curve is a plain mean.
    assert abs(means.mean() - x.lower.mean()) < means.std() / 2
    for call in (law.mean, law.std, law.predictive.mean):
        with pytest.raises(ValueError, match=r"mean\(up_to=60\)"):
            call()


@slow
def test_a_huge_bound_is_an_open_end():
    times = np.random.default_rng(5).lognormal(2.3, 0.6, 200)
    means = []
    for end in (INF, 999_999):
        x = crm.Censored(np.minimum(times, 20), np.where(times > 20, end, times))
        means.append(fit(x, transform="log").distribution().mean())
    error = np.hypot(*(x.std() / bulk_ess(x) ** 0.5 for x in means))
    assert abs(means[0].mean() - means[1].mean()) < 4 * error


@release
def test_values_known_by_brackets_are_one_cluster():
    incomes = np.random.default_rng(6).lognormal(10.5, 0.7, 600)
    edges = np.array([0, 15e3, 25e3, 35e3, 50e3, 75e3, 100e3, INF])
    place = np.searchsorted(edges, incomes)
    found = fit(crm.Censored(edges[place - 1], edges[place]), transform="log")
    assert len(large(found, 12)) == 1
    lower, upper = np.quantile(found.distribution().quantile(0.5), [0.001, 0.999])
    assert lower < np.exp(10.5) < upper


@release
def test_several_values_below_a_limit_keep_the_correlations():
    rng = np.random.default_rng(7)
    x = np.exp(rng.multivariate_normal(np.zeros(3), 0.85 + 0.15 * np.eye(3), 300))
    limits = np.quantile(x, 0.1, 0)
    x = crm.Censored(np.where(x < limits, 0, x), np.maximum(x, limits))
    assert len(large(fit(x, transform="log"), 6)) == 1


@slow
def test_one_inspection_time_gives_the_chance_of_an_event_by_then():
    has_failed = np.arange(100) < 40
    x = crm.Censored(np.where(has_failed, 0, 7.0), np.where(has_failed, 7.0, INF))
    chance = fit(x).distribution().cdf(7.0)
    assert abs(chance.mean() - 0.4) < chance.std()


def test_bounds_on_one_side_alone_are_refused():
    with pytest.raises(ValueError, match="no exact value"):
        fit(crm.Censored(np.arange(1.0, 30.0) ** 1.5, INF))


@slow
def test_the_plain_export_has_draws_for_censored_values():
    x = np.random.default_rng(8).normal(size=300)
    found = fit(crm.Censored(np.minimum(x, 0.5), np.where(x > 0.5, INF, x)))
    data = found.to_arviz()
    observed = data["observed_data"]["x"].values
    assert (observed[x > 0.5] > 0.5).all() and (observed == x)[x <= 0.5].all()
    assert stats.ks_2samp(observed, data["posterior_predictive"]["x"].values[0, -1]).pvalue > 0.001
    np.testing.assert_array_equal(crm.MixtureFit.from_arviz(found.model, data).data, found.data)
