"""Censored values under Gibbs sampling, against sums over all partitions."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.diagnostics.empirical import empirical_cdf, turnbull
from numpyro_crm.mixture.gibbs.chain import Chain, HeldRows, first_position
from numpyro_crm.mixture.gibbs.hyperpriors import tabulate_hyperpriors
from numpyro_crm.mixture.gibbs.plan import Plan, Schedule
from numpyro_crm.mixture.preparation import prepare
from tests import exact
from tests.checks import assert_chain_mean, assert_close, assert_mean
from tests.mixture.families import EXAMPLES, dataset

KEY, INF, NAN, SLOW = jax.random.key(0), np.inf, np.nan, pytest.mark.slow
NORMAL = EXAMPLES["normal"]
LOWER, UPPER = NORMAL.x.copy(), NORMAL.x.copy()
LOWER[[0, 3, 4, 6]], UPPER[[0, 3, 4, 6]] = [-INF, 0.1, 0, 2.9], [-2.1, INF, 1, INF]
SEVEN = crm.Censored(LOWER, UPPER)

# Five rows of two columns. No row has two censored values, and one has a missing one too.
TABLE = crm.Censored(
    np.array([[-INF, -1.2], [-0.8, -INF], [0.5, NAN], [1.0, 0.6], [1.3, 1.5]]),
    np.array([[-1.0, -1.2], [-0.8, -0.5], [INF, NAN], [1.0, 1.4], [1.3, 1.5]]),
)
COVARIATE, ATOMS = np.array([-1.0, 0.5, 0.0, 1.5, -0.5]), 400_000


def known(lower, upper, loc, scale):
    """The density or the probability of what is known of one value."""
    if np.isnan(lower):
        return np.ones_like(loc)
    if lower == upper:
        return stats.norm.pdf(lower, loc, scale)
    return stats.norm.cdf(upper, loc, scale) - stats.norm.cdf(lower, loc, scale)


def of_regression(rng):
    scale = np.sqrt(1 / rng.gamma(3, size=ATOMS))
    intercept, slope = rng.normal(size=(2, ATOMS)) * scale / np.sqrt(0.5)
    rows = zip(TABLE.lower[:, 0], TABLE.upper[:, 0], COVARIATE, strict=True)
    return [known(low, high, intercept + slope * c, scale) for low, high, c in rows]


def of_diagonal(rng):
    scale = np.sqrt(1 / rng.gamma(3, size=(2, ATOMS)))
    loc = rng.normal(size=scale.shape) * scale / np.sqrt(0.5)
    return [np.prod(list(map(known, *row, loc, scale)), 0) for row in zip(*TABLE, strict=True)]


def of_full(rng):
    covariance = stats.invwishart(7, [[2, 1.2], [1.2, 2]]).rvs(ATOMS, rng)
    factor = np.linalg.cholesky(covariance / 0.5)
    loc, found = (factor @ rng.normal(size=(ATOMS, 2, 1)))[..., 0].T, []
    for lower, upper in zip(*TABLE, strict=True):
        i, j = (1, 0) if lower[1] == upper[1] else (0, 1)
        first = known(lower[i], upper[i], loc[i], np.sqrt(covariance[:, i, i]))
        slope = covariance[:, i, j] / covariance[:, i, i]
        rest = np.sqrt(covariance[:, j, j] - slope * covariance[:, i, j])
        found.append(first * known(lower[j], upper[j], loc[j] + slope * (lower[i] - loc[i]), rest))
    return found


CASES = {
    "regression": (
        crm.RegressionComponents(0, 0.5, 3, 1),
        (crm.Censored(TABLE.lower[:, 0], TABLE.upper[:, 0]), COVARIATE),
        of_regression,
    ),
    "diagonal": (crm.DiagonalNormalComponents(0, 0.5, 3, 1), (TABLE,), of_diagonal),
    "full": (
        crm.MultivariateNormalComponents(0, 0.5, 7, np.array([[2, 1.2], [1.2, 2]])),
        (TABLE,),
        of_full,
    ),
}


@functools.cache
def exact_clusters(name):
    return clusters_from(CASES[name][2](np.random.default_rng(0)))


def clusters_from(likelihoods):
    """E[K], with each block's marginal likelihood as a mean over atoms; and its standard error."""
    found = []
    for part in np.split(np.array(likelihoods), 8, 1):
        marginal = functools.cache(lambda rows, part=part: np.log(part[list(rows)].prod(0).mean()))
        found.append(exact.clusters_pmf(*exact.exact_posterior(marginal, 5, None)[:2]) @ range(6))
    return np.mean(found), np.std(found, ddof=1) / 8**0.5


def clusters_under(plan, model, *data):
    problem = prepare(model, *data).problem
    priors, rng, m = (
        tabulate_hyperpriors(problem.prior),
        np.random.default_rng(0),
        problem.data.size,
    )
    chain = Chain(problem, priors, HeldRows.of(problem, problem.data), m, plan)
    chain.start(rng, first_position(rng, problem.family, priors, np.zeros(m, int)))
    return chain.step(Schedule(np.zeros(40_000), np.arange(40_000) > 500)).counts[None]


@pytest.fixture(scope="module")
def seven():
    model = crm.NGGPMixture(NORMAL.components, n=None, alpha=1, sigma=0.4)
    return model.fit(KEY, SEVEN, num_samples=5000, progress_bar=False)


def test_the_default_is_gibbs_sampling_and_is_exact(seven):
    assert seven.method == "gibbs"
    assert_chain_mean(seven.num_clusters, 5.3271)
    assert "4 censored value(s)" in repr(seven)


@SLOW
def test_the_moves_for_many_rows_are_exact():
    model = crm.NGGPMixture(NORMAL.components, n=None, alpha=1, sigma=0.4)
    plan = Plan(1, blocked=1, birth_deaths=4, split_merges=2)
    assert_chain_mean(clusters_under(plan, model, SEVEN), 5.3271)


@SLOW
@pytest.mark.parametrize("name", CASES)
def test_regressions_and_tables_are_exact(name):
    components, data, _ = CASES[name]
    model = crm.NGGPMixture(components, n=None, alpha=1, sigma=0.4, missing="marginalize")
    expected, error = exact_clusters(name)
    for plan in (Plan(1, collapsed=5), Plan(1, blocked=1, birth_deaths=2, split_merges=2)):
        assert_chain_mean(clusters_under(plan, model, *data), expected, 4.5 * error)


def test_the_log_likelihood_is_the_probability_of_the_interval(seven):
    law, found = seven.distribution(), seven.density(SEVEN)
    expected = np.where(LOWER == UPPER, law.density(NORMAL.x), law.cdf(UPPER) - law.cdf(LOWER))
    assert_close(np.log(found), np.log(expected), 1e-7)


def test_imputed_values_follow_the_law_within_their_bounds(seven):
    """Forty standard deviations out, the remainder has it all, and its tail is Student's."""
    law, points = seven.distribution(), crm.Censored([0.0, 40.0], [1.0, INF])
    drawn = np.array(seven.impute(points, draws=4000))
    assert ((points.lower <= drawn) & (drawn <= points.upper)).all()
    beyond = [law.survival(np.array(x)) for x in (points.lower, [0.5, 50.0], points.upper)]
    assert_mean(drawn > [0.5, 50], ((beyond[1] - beyond[2]) / (beyond[0] - beyond[2])).mean((0, 1)))
    filled = seven.impute()
    assert ((filled > LOWER) & (filled < UPPER) | (filled == NORMAL.x)).all()


@SLOW
@pytest.mark.filterwarnings("ignore")
def test_a_table_with_detection_limits_is_fitted_imputed_and_saved():
    rng = np.random.default_rng(0)
    logs = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 300)
    truth = pd.DataFrame({"lead": np.exp(logs[:, 0]), "depth": logs[:, 1]})
    truth["site"] = pd.Categorical(rng.choice(["north", "south"], 300))
    truth.index = [f"well {i}" for i in range(300)]
    is_low = truth.lead < 0.7
    lower = truth.assign(lead=truth.lead.mask(is_low, 0.0))
    upper = truth.assign(lead=truth.lead.mask(is_low, 0.7))[["site", "depth", "lead"]][::-1]
    model = crm.NGGPMixture(transform={"lead": "log"})
    fit = model.fit(KEY, crm.Censored(lower, upper), num_samples=300, progress_bar=False)
    assert_close(fit.distribution("lead").predictive.cdf(0.3), stats.norm.cdf(np.log(0.3)), 0.05)
    filled = fit.impute()
    pd.testing.assert_frame_equal(filled[~is_low], truth[~is_low])
    assert np.corrcoef(filled.lead[is_low], truth.lead[is_low])[0, 1] > 0.4
    again = crm.MixtureFit.from_arviz(model, fit.to_arviz())
    pd.testing.assert_frame_equal(again.impute(), filled)
    pd.testing.assert_frame_equal(again.clusters(), fit.clusters())
    assert fit.plot()[0].get_xscale() == "log"


@pytest.mark.release
def test_numpyros_mcmc_runs_the_gibbs_sampler_on_censored_values():
    model = crm.NGGPMixture(NORMAL.components, n=None, alpha=1, sigma=0.4)
    mcmc = MCMC(crm.MixtureGibbs(model), num_warmup=100, num_samples=3000, progress_bar=False)
    mcmc.run(KEY, SEVEN)
    assert_chain_mean(mcmc.get_samples(True)["num_clusters"], 5.3271)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore")
def test_a_likelihood_of_the_users_imputes_within_the_bounds():
    components = crm.Components({"rate": dist.Gamma(2.0, 1.0)}, dist.Exponential)
    x = crm.Censored([0.2, 0.5, 1.0, 0.3], [0.2, 1.5, INF, 0.3])
    fit = crm.NGGPMixture(components, n=3).fit(KEY, x, method="svi", progress_bar=False)
    drawn, law = np.array(fit.impute(draws=2000)), fit.distribution()
    assert ((x.lower <= drawn) & (drawn <= x.upper)).all()
    assert_mean(drawn[:, 2] > 2, (law.survival(2.0) / law.survival(1.0)).mean())


@SLOW
def test_several_censored_values_in_a_row_are_exact():
    """A row of two intervals has the probability that a point drawn from an atom falls in both."""
    lower = np.array([[-INF, -INF], [-0.8, -INF], [0.5, 0.0], [1.0, 0.6], [-0.5, 0.8]])
    upper = np.array([[-0.3, -0.2], [-0.8, -0.5], [INF, INF], [1.0, 0.6], [1.5, INF]])
    rng, scale = np.random.default_rng(0), np.array([[2, 1.2], [1.2, 2]])
    covariance = stats.invwishart(7, scale).rvs(4 * ATOMS, rng)
    loc = (np.linalg.cholesky(covariance / 0.5) @ rng.normal(size=(4 * ATOMS, 2, 1)))[..., 0].T
    spread, slope = np.sqrt(covariance[:, 0, 0]), covariance[:, 0, 1] / covariance[:, 0, 0]
    rest, likelihoods = np.sqrt(covariance[:, 1, 1] - slope * covariance[:, 0, 1]), []
    for low, high in zip(lower, upper, strict=True):
        if low[0] == high[0]:
            first, weight = low[0], known(low[0], high[0], loc[0], spread)
        else:
            first = rng.normal(loc[0], spread)
            weight = (low[0] < first) & (first < high[0])
        mean = loc[1] + slope * (first - loc[0])
        likelihoods.append(weight * known(low[1], high[1], mean, rest))
    expected, error = clusters_from(likelihoods)
    model = crm.NGGPMixture(CASES["full"][0], alpha=1, sigma=0.4)
    for plan in (Plan(1, collapsed=5), Plan(1, blocked=1, birth_deaths=2, split_merges=2)):
        found = clusters_under(plan, model, crm.Censored(lower, upper))
        assert_chain_mean(found, expected, 4.5 * error)


def test_the_ends_of_a_table_must_agree():
    lower = pd.DataFrame({"a": [1.0, 2.0], "b": pd.Categorical(["u", "v"])})
    options = {"allow_missing": True}
    with pytest.raises(ValueError, match=r"row 0, column 'b'.*A category cannot be censored"):
        dataset(crm.Censored(lower, lower.assign(b=lower.b[::-1].array)), **options)
    with pytest.raises(ValueError, match="a missing value in row 1, column 'a'"):
        dataset(crm.Censored(lower, lower.assign(a=[1.0, NAN])), **options)


def test_turnbulls_estimate_is_kaplan_and_meiers_under_right_censoring():
    rng = np.random.default_rng(0)
    lower = rng.integers(1, 15, 60).astype(float)
    upper = np.where(rng.random(60) < 0.3, INF, lower)
    (name, corners, cdf), (_, right, masses) = empirical_cdf(lower, upper), turnbull(lower, upper)
    assert name == "Kaplan–Meier"
    assert_close(cdf[1::2], (right <= corners[1::2, None]) @ masses, 1e-6)


def test_turnbulls_estimate_is_the_isotonic_regression_of_current_status():
    from scipy.optimize import isotonic_regression

    rng, times = np.random.default_rng(0), np.arange(30.0)
    has_failed = rng.random(30) < times / 30
    _, right, masses = turnbull(np.where(has_failed, -INF, times), np.where(has_failed, times, INF))
    assert_close((right <= times[:, None]) @ masses, isotonic_regression(has_failed * 1.0).x, 1e-3)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_heavy_censoring_at_one_time_leaves_the_early_curve_right():
    days = np.ceil(stats.weibull_min(1.5, scale=100).rvs(2000, np.random.default_rng(0)))
    x = crm.Censored(np.minimum(days, 22.5), np.where(days > 22, INF, days))
    fit = crm.NGGPMixture(n=None, transform="log").fit(KEY, x, progress_bar=False)
    times = np.array([5.5, 10.5, 22.5])
    assert_mean(days[:, None] < times, fit.distribution().predictive.cdf(times))
