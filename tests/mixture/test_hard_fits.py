"""The default fit on many rows, on groups that overlap, and on censored data."""

import jax
import numpy as np
import numpyro.distributions as dist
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


@slow
@pytest.mark.parametrize("seed", range(4))
def test_small_groups_on_a_line_are_not_left_in_one_long_cluster(seed):
    sizes = [44_000, 380, 270, 110, 80]
    centres = np.outer(np.repeat([0, -5, 5, -10, 10], sizes), np.full(6, 6**-0.5))
    table = large(fit(np.random.default_rng(seed).normal(centres)), 50)
    # A few rows lie across the boundary of a group that is 5 standard deviations from the largest.
    np.testing.assert_allclose(table["size"], sizes, rtol=0.15)


@slow
@pytest.mark.parametrize("gap, seed", [(4.0, 0), *((2.5, seed) for seed in range(5))])
def test_many_rows_get_the_intervals_of_the_likelihood_with_its_labels_summed_out(gap, seed):
    """At the lesser gap, nearly half of all searches end with a piece that fits noise."""
    x = np.random.default_rng(2).normal(gap * (np.arange(50_000) < 15_000))

    def log_densities(share, first, second, *scales):
        return np.log(
            np.dot([share, 1 - share], stats.norm.pdf(x, [[first], [second]], np.c_[list(scales)]))
        )

    def scores(point):
        return (
            np.array(
                [log_densities(*point + h) - log_densities(*point - h) for h in 1e-5 * np.eye(5)]
            )
            / 2e-5
        )

    best = np.array([0.7, 0, gap, 1, 1])
    for _ in range(8):
        covariance = np.linalg.inv((each := scores(best)) @ each.T)
        best += covariance @ each.sum(1)
    found = crm.NGGPMixture().fit(jax.random.key(seed), x, progress_bar=False)
    table = found.clusters(interval=2 * stats.norm.cdf(1) - 1)
    assert found.method == "svi" and len(table) == 2
    ends = [table[f"{name}_{end}"] for end in ("lower", "upper") for name in ("share", "x")]
    lower, upper = np.r_[ends[0][0], ends[1]], np.r_[ends[2][0], ends[3]]
    errors = np.sqrt(np.diag(covariance))[:3]
    # Each end rests on 200 draws or more, and so has an error of 0.11 standard deviations.
    np.testing.assert_allclose((upper - lower) / 2 / errors, 1, atol=0.28)
    np.testing.assert_allclose(((upper + lower) / 2 - best[:3]) / errors, 0, atol=0.35)


@release
@pytest.mark.parametrize("law", [stats.gamma(2), stats.lognorm(0.7)], ids=["gamma", "lognormal"])
def test_the_quantiles_of_a_skewed_law_have_honest_intervals(law):
    m, p = 200_000, np.array([0.01, 0.5, 0.99])
    draws = fit(law.rvs(m, np.random.default_rng(9))).distribution().quantile(p)[0]
    errors = np.sqrt(p * (1 - p) / m) / law.pdf(law.ppf(p))
    assert (np.abs(draws.mean(0) - law.ppf(p)) < 3.5 * errors).all()
    assert (draws.std(0) > 0.7 * errors).all()


BLURRED = pytest.mark.xfail(reason="A rounding variance blurs so shallow a dip.", strict=True)


@slow
@pytest.mark.parametrize(
    "seed",
    [
        *range(4),
        *(pytest.param(x, marks=release) for x in range(4, 11)),
        pytest.param(11, marks=[release, BLURRED]),
    ],
)
def test_answers_from_one_to_five_show_their_two_groups(seed):
    rng = np.random.default_rng(seed)
    answers = np.clip(np.round(rng.normal(rng.choice([2, 4], 600), 0.6)), 1, 5)
    assert len(large(fit(answers), 12)) == 2


@slow
def test_crossing_regressions_are_three_clusters():
    rng = np.random.default_rng(3)
    covariates, slopes = rng.normal(size=(2000, 5)), rng.normal(size=(3, 5))
    labels = rng.choice(3, 2000, p=[0.5, 0.3, 0.2])
    found = fit(rng.normal((covariates * slopes[labels]).sum(1), 0.5), covariates)
    table = large(found, 40)
    assert len(table) == 3
    assert ((table.share_lower < [0.5, 0.3, 0.2]) & (table.share_upper > [0.5, 0.3, 0.2])).all()


@slow
def test_a_lesser_line_has_its_own_slope_and_share_though_most_of_its_rows_suit_the_other():
    rng = np.random.default_rng(3)
    covariate, is_lesser = rng.normal(size=20_000), rng.random(20_000) < 0.3
    table = large(fit(rng.normal(covariate * np.where(is_lesser, 1, -0.5)), covariate), 40)
    assert ((table.share_lower < [0.7, 0.3]) & (table.share_upper > [0.7, 0.3])).all()
    assert (np.abs(table.iloc[:, -3] - [-0.5, 1]) < table.iloc[:, -1] - table.iloc[:, -2]).all()


@release
def test_many_rows_with_long_tails_give_every_draw_a_proper_density():
    rng = np.random.default_rng(4)
    size = rng.lognormal(0, 0.8, 30_000)
    x = np.column_stack([size, size**2 * rng.lognormal(0, 0.1, 30_000), rng.standard_t(2, 30_000)])
    logs = np.log(fit(x).density(np.median(x, 0)[None]))
    assert np.ptp(logs) < 1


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
    found = fit(x, transform="log")
    assert large(found, 30)["x"].isna().tolist() == [True, False]
    law = found.distribution()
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


@slow
def test_an_event_on_day_0_is_one_within_half_a_day():
    days = np.round(np.random.default_rng(0).exponential(6, 200))
    found = fit(days, transform="log", rounding=1)
    chance = found.distribution().cdf(0.5)
    assert abs(chance.mean() - (days == 0).mean()) < 2 * chance.std()
    assert found.predict([0.0, 3.0]).shape == (2,)
    with pytest.raises(ValueError, match="rounding=1"):
        fit(days, transform="log")


@slow
def test_censored_whole_numbers_are_imputed_as_floats():
    trial = crm.datasets.leukaemia()
    x = crm.Censored(trial.time, trial.time.where(trial.cens == 1, INF))
    filled = fit(x, transform="log").impute()
    assert filled.dtype == float
    assert ((filled > trial.time) == (trial.cens == 0)).all()


def test_a_long_tail_is_drawn_on_a_log_axis_with_the_density_of_its_log():
    ax = fit(np.random.default_rng(0).lognormal(0, 2, 150), transform="log").plot()[0]
    x, density = ax.lines[0].get_data()
    assert ax.get_xscale() == "log"
    assert np.trapezoid(density, np.log(x)) == pytest.approx(1, abs=0.02)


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


@release
@pytest.mark.filterwarnings("ignore:.*transitions diverged", "ignore:n=2 is too small")
def test_many_rows_of_overlapping_components_of_your_own_get_honest_intervals():
    x = np.random.default_rng(0).normal(2.5 * (np.arange(6000) < 2000))
    components = crm.Components(dist.Normal(0.0, 3.0), lambda loc: dist.Normal(loc, 1.0))
    found = fit(x, components=components, n=2)
    assert found.strategy.method == "nuts"

    # The inverse of the information in the share and the two means.
    parts = np.array([stats.norm.pdf(x, 2.5) / 3, stats.norm.pdf(x) * 2 / 3])
    first, second = parts / parts.sum(0)
    scores = np.array([3 * first - 1.5 * second, first * (x - 2.5), second * x])
    error = np.sqrt(np.linalg.inv(scores @ scores.T)[0, 0])
    assert 0.85 < found.samples["weights"].min(-1).std() / error < 1.15
