"""The mixture of grouped rows, against a sum over all partitions and their tables."""

from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, log_likelihood
from numpyro.optim import Adam
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.mixture.data.groups import read_groups
from numpyro_crm.mixture.gibbs.chain import Chain, HeldRows, first_position
from numpyro_crm.mixture.gibbs.hyperpriors import tabulate_hyperpriors
from numpyro_crm.mixture.gibbs.instantiate import cluster_sizes
from numpyro_crm.mixture.gibbs.plan import Plan, Schedule
from numpyro_crm.mixture.preparation import prepare
from numpyro_crm.mixture.problem import mixing_order
from numpyro_crm.mixture.search.search import Search
from tests import exact
from tests.checks import assert_chain_mean, assert_close, assert_mean
from tests.mixture.families import EXAMPLES, X
from tests.mixture.tables import TABLES, fitted_rows

KEY, SLOW, RELEASE = jax.random.key(0), pytest.mark.slow, pytest.mark.release
TWO, NORMAL = np.array([0, 0, 0, 1, 0, 1, 1]), EXAMPLES["normal"]
pytestmark = pytest.mark.filterwarnings("ignore:n=. is too small")


def seven(components=NORMAL.components, n=None, group_concentration=1.5, **options):
    return crm.NGGPMixture(
        components, n=n, alpha=1, sigma=0.4, group_concentration=group_concentration, **options
    )


def long_fit(model, x, covariates=None, groups=TWO, **options):
    options = {"num_warmup": 500, "num_samples": 10_000, "progress_bar": False} | options
    return model.fit(KEY, x, covariates, groups=groups, **options)


def summaries(sizes):
    return np.stack([(sizes > 0).sum(-1), (sizes == 1).sum(-1), (sizes**2).sum(-1)], -1)


def expected_summaries(log_marginal, n, groups=TWO):
    everything, probabilities, _ = exact.grouped_posterior(log_marginal, groups, n)
    sizes = np.array([np.pad(list(map(len, p)), (0, 7 - len(p))) for p in everything])
    return probabilities @ summaries(sizes)


@pytest.mark.parametrize(
    ("groups", "clusters"), [(TWO, 3.8055), (np.arange(7) % 2, 4.1949), (np.arange(7), 4.9533)]
)
def test_seven_values_have_the_known_number_of_clusters(groups, clusters):
    assert_close(expected_summaries(NORMAL.log_marginal, None, groups)[0], clusters, 2e-5)
    assert_chain_mean(long_fit(seven(), X, groups=groups).num_clusters, clusters)


@SLOW
@pytest.mark.parametrize("n", [3, 12, None])
@pytest.mark.parametrize(
    "plan",
    [Plan(1, collapsed=7), Plan(1, split_merges=8), Plan(1, blocked=1, birth_deaths=16)],
    ids=["collapsed", "split_merge", "blocked"],
)
def test_each_move_alone_reaches_the_sum_over_partitions(plan, n):
    problem, rng = prepare(seven(n=n), X, groups=TWO).problem, np.random.default_rng(0)
    priors = tabulate_hyperpriors(problem.prior)
    chain = Chain(problem, priors, HeldRows.of(problem, problem.data), n or 7, plan)
    chain.start(rng, first_position(rng, problem.family, priors, np.zeros(7, int)))
    trace = chain.step(Schedule(np.zeros(200_000), np.arange(200_000) > 500))
    found = summaries(cluster_sizes(trace, n or 7))
    assert_chain_mean(found[None], expected_summaries(NORMAL.log_marginal, n))


@RELEASE
@pytest.mark.parametrize("name", [*list(EXAMPLES)[1:], *TABLES])
def test_every_family_reaches_the_sum_over_partitions(name):
    example = (TABLES | EXAMPLES)[name]
    fit, (rows, log_marginal) = (
        long_fit(seven(example.components), *example[1:3]),
        fitted_rows(example),
    )
    assert_chain_mean(
        summaries(fit.cluster_sizes), expected_summaries(log_marginal, None, TWO[rows])
    )


@RELEASE
def test_censored_values_in_groups_of_one_have_the_ungrouped_posterior():
    lower, upper = X.copy(), X.copy()
    lower[0], upper[[3, 6]], lower[4], upper[4] = -np.inf, np.inf, 0, 1
    fit = long_fit(seven(), crm.Censored(lower, upper), groups=np.arange(7))
    assert_chain_mean(fit.num_clusters, 5.3271)


def test_the_concentration_has_its_posterior():
    logs = np.linspace(-6, 8, 60)
    prior = stats.norm.pdf(logs, 1.5, 1.5)
    posterior = exact.grouped_posterior(NORMAL.log_marginal, TWO, None, np.exp(logs), prior)[2]
    fit = long_fit(seven(group_concentration=None), X)
    assert_chain_mean(np.log(fit.samples["group_concentration"]), posterior @ logs)


def test_the_score_of_separate_clusters_is_their_posterior_odds_in_the_hierarchy():
    x = np.array([-50.1, -50, -49.8, -0.2, 0.1, 50, 50.3])
    marginal = exact.normal_marginal(x, 0, 1e-4, 20, 1)
    problem = prepare(seven(crm.NormalComponents(0, 1e-4, 20, 1)), x, groups=TWO).problem
    search = Search(np.random.default_rng(0), problem, tabulate_hyperpriors(problem.prior))
    everything, prior, _ = exact.grouped_posterior(lambda block: 0.0, TWO, None)
    prior = {frozenset(partition): p for partition, p in zip(everything, prior, strict=True)}
    gaps = []
    for labels in np.array([[0, 0, 0, 1, 1, 2, 2], [0, 0, 0, 1, 2, 3, 3], [0] * 7]):
        blocks = [tuple(np.flatnonzero(labels == k)) for k in set(labels)]
        joint = sum(map(marginal, blocks)) + np.log(prior[frozenset(blocks)])
        found = [search.fitted(labels[mixing_order(7)]).score.evidence for _ in range(10)]
        gaps.append(np.mean(found) - joint)
    # The joint densities span 130 nats. What is left is the entropy of U, which varies with K.
    assert np.ptp(gaps) < 1


@SLOW
@pytest.mark.parametrize("seed", range(3))
def test_a_grouped_regression_is_not_judged_with_its_groups_pooled(seed):
    rng, groups = np.random.default_rng(seed), np.repeat(range(20), 15)
    u = rng.normal(size=20)[groups]
    x = rng.normal(u)
    y = rng.normal(2 * u - 0.5 * x, 0.7)
    fit = crm.NGGPMixture(n=None).fit(KEY, y, x, groups=groups, progress_bar=False)
    means = [fit.distribution(covariates=at, groups=groups).predictive.mean() for at in (x, x + 1)]
    # Least squares within the groups has a standard error of 0.04.
    assert abs(np.mean(means[1] - means[0]) + 0.5) < 0.04 * 4


def test_a_predictive_density_is_a_ratio_of_sums_over_partitions():
    """With the last value held out. The evidence is the joint density of any one partition, over
    its posterior probability.
    """

    def evidence(m, groups):
        one, flat = [tuple(range(m))], lambda block: 0.0
        (everything, after, _), (_, before, _) = (
            exact.grouped_posterior(each, groups[:m], None) for each in (NORMAL.log_marginal, flat)
        )
        place = everything.index(one)
        return before[place] * np.exp(NORMAL.log_marginal(one[0])) / after[place]

    fit = long_fit(seven(), X[:6], groups=TWO[:6])
    for last, options in [
        (0, {"groups": 0}),
        (1, {"groups": [1]}),
        (2, {}),
        (2, {"new_group": True}),
    ]:
        expected = evidence(7, np.append(TWO[:6], last)) / evidence(6, TWO)
        assert_chain_mean(fit.density(X[6:], **options)[..., 0], expected)


@SLOW
@pytest.mark.parametrize("method", ["nuts", pytest.param("kernel", marks=RELEASE)])
@pytest.mark.filterwarnings("ignore:.* NUTS transitions diverged")
def test_other_samplers_reach_the_sum_over_partitions(method):
    model, expected = seven(n=4), expected_summaries(NORMAL.log_marginal, 4)
    if method == "nuts":
        sizes = long_fit(model, X, method="nuts", num_samples=1500, num_chains=2).cluster_sizes
    else:
        mcmc = MCMC(crm.MixtureGibbs(model), num_warmup=200, num_samples=8000, progress_bar=False)
        mcmc.run(KEY, X, groups=TWO)
        sizes = np.asarray(mcmc.get_samples(True)["cluster_sizes"])
    assert_chain_mean(summaries(sizes), expected)


SHARES = {"a": 0.9, "b": 0.5, "c": 0.15}
LABELS = np.tile(list(SHARES), 80)
IS_LOW = np.arange(240) // 3 < 80 * np.tile(list(SHARES.values()), 80)
VALUES = np.random.default_rng(0).normal(np.where(IS_LOW, -4.0, 4.0))
MEANS = pd.Series(VALUES).groupby(LABELS).mean().to_numpy()


@pytest.fixture(scope="module")
def fit():
    return crm.NGGPMixture(n=None).fit(KEY, VALUES, groups=LABELS, progress_bar=False)


def test_summaries_follow_the_groups(fit):
    table = fit.group_shares(0.9).xs(0, level="cluster")
    assert list(table.index) == list(fit.groups) == list(SHARES)
    assert_close(table["share"], list(SHARES.values()), 0.03)
    assert_close(table["share_upper"]["b"] - table["share_lower"]["b"], 3.29 * 0.5 / 83**0.5, 0.02)
    law = fit.distribution(groups=list(SHARES))
    assert_close(law.predictive.mean(), MEANS, 0.15)
    assert_close(law.density(3.0), fit.density([3.0] * 3, groups=list(SHARES)), 1e-9)
    below = fit.simulate(groups=list("cab")) < 0
    assert_mean(below - law.cdf(0.0).reshape(-1, 3)[:, [2, 0, 1]], 0)
    assert_mean((fit.simulate() < 0).mean(1) - fit.distribution().cdf(0.0).ravel(), 0)
    assert fit.predict([0.0, 0.0], groups=["a", "c"]).tolist() == [0, 1]
    assert "in 3 group(s)" in str(fit) and "group_concentration" in str(fit)


def test_a_new_group_is_dirichlet_about_the_population(fit):
    root, own = (fit.distribution(new_group=x).cdf(0.0).ravel() for x in (False, True))
    assert_mean(own - root, 0)
    a = fit.samples["group_concentration"].ravel()
    # Wide components straddle 0, and add a little less than a point mass would.
    assert_mean((own - root) ** 2 - root * (1 - root) / (1 + a), 0, slack=0.003)
    assert (fit.simulate(new_group=True) < 0).mean(1).std() > 1.5 * root.std()


def test_the_picture_has_each_group(fit):
    figure = fit.plot()[0].figure
    titles = [ax.get_title() for ax in figure.axes[2:]]
    assert titles == [f"{label} (80 rows)" for label in SHARES]
    grid, curve = figure.axes[2].lines[0].get_data()
    assert_close(curve, np.exp(fit.log_predictive(grid, groups="a")), 0.01)
    lines = fit.distribution(groups=["a", "c"]).plot("cdf").get_legend().get_texts()
    assert [text.get_text() for text in lines] == ["group = a", "group = c"]
    plt.close("all")


def test_a_saved_fit_keeps_its_groups(fit, tmp_path):
    data = fit.to_arviz()
    assert_close(data["log_likelihood"]["x"], np.log(fit.density(VALUES, groups=LABELS)), 1e-9)
    assert_close(
        data["posterior_predictive"]["x"], fit.simulate(groups=LABELS).reshape(4, -1, 240), 0
    )
    data.to_netcdf(str(tmp_path / "fit.nc"))
    restored = crm.MixtureFit.from_arviz(fit.model, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(restored.group_shares(), fit.group_shares())
    with pytest.raises(ValueError, match="group_concentration"):
        crm.MixtureFit.from_arviz(crm.NGGPMixture(n=None, group_concentration=2), data)


@SLOW
@pytest.mark.usefixtures("quick_compile")
def test_the_plain_model_replays_a_fit(fit):
    draws = {name: x[0, :5] for name, x in fit.samples.items()}
    found = log_likelihood(fit.model, draws, VALUES, groups=LABELS)["x"]
    assert_close(found, np.log(fit.density(VALUES, groups=LABELS)[0, :5]), 1e-3)
    x = Predictive(fit.model, draws)(KEY, groups=LABELS)["x"]
    assert_close((x < 0).reshape(-1, 3).mean(0), list(SHARES.values()), 0.12)
    with pytest.raises(ValueError, match="groups that were fitted"):
        log_likelihood(fit.model, draws, VALUES[:80], groups=list("ab") * 40)


@RELEASE
def test_a_missing_value_is_filled_from_its_group():
    x = np.where(np.arange(240) < 3, np.nan, VALUES)
    fit = crm.NGGPMixture(n=None, missing="marginalize").fit(
        KEY, x, groups=LABELS, progress_bar=False
    )
    assert_close(fit.impute()[:3], fit.distribution(groups=list("abc")).predictive.mean(), 0.2)
    assert_close(fit.impute([np.nan], groups="c"), MEANS[2], 0.2)


def own_kernel():
    return crm.Components(dist.Normal(0.0, 5.0), lambda loc: dist.Normal(loc, 1.0))


@SLOW
@pytest.mark.parametrize(
    ("method", "components"),
    [
        ("svi", None),
        *(
            pytest.param(*x, marks=RELEASE)
            for x in [("nuts", None), ("nuts", own_kernel), ("svi", own_kernel)]
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.* NUTS transitions diverged", "ignore:.*but agree on")
def test_nuts_and_svi_agree_with_gibbs(fit, method, components):
    model = crm.NGGPMixture(components and components(), n=None, atoms=12)
    other = model.fit(KEY, VALUES, groups=LABELS, method=method, num_chains=2, progress_bar=False)
    exact, found = (x.distribution(groups=list(SHARES)).cdf(0.0) for x in (fit, other))
    sd, slack = exact.std((0, 1)), 0.2 if method == "nuts" else 0.4
    assert_close((found.mean((0, 1)) - exact.mean((0, 1))) / sd, 0, slack)
    assert_close(found.std((0, 1)) / sd, 1, slack)


@RELEASE
@pytest.mark.parametrize("tool", ["NUTS", "guide"])
def test_numpyro_fits_the_plain_model(tool):
    model = crm.NGGPMixture(n=8)
    if tool == "NUTS":
        mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=400, progress_bar=False)
        mcmc.run(KEY, VALUES, groups=LABELS)
        draws = mcmc.get_samples()
    else:
        svi = SVI(model, model.guide, Adam(0.01), Trace_ELBO())
        params = svi.run(KEY, 1000, VALUES, groups=LABELS, progress_bar=False).params
        predictive = Predictive(
            model,
            guide=model.guide,
            params=params,
            num_samples=400,
            return_sites=["group_weights", "loc"],
        )
        draws = predictive(KEY, VALUES, groups=LABELS)
    low = (draws["group_weights"] * (draws["loc"] < 0)[:, None]).sum(-1).mean(0)
    assert_close(low, list(SHARES.values()), 0.04)


DATES = pd.to_datetime(["2020-03-01", "2019-01-01", "2020-03-01"])


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (["y", "x", "y"], "x"),
        (np.array([2.5, -1, 2.5]), -1),
        (jax.numpy.array([7, 3, 7]), 3),
        ([True, False, True], False),
        ([("b", 1), ("a", 2), ("b", 1)], ("a", 2)),
        (pd.MultiIndex.from_arrays([list("bab"), [1, 2, 1]]), ("a", 2)),
        (pd.Categorical(["x", "y", "x"], ["z", "y", "x"]), "y"),
        (pd.Series(DATES), DATES[1]),
        (DATES.to_numpy(), DATES[1]),
        (pl.Series(["y", "x", "y"]), "x"),
        (("y", "x", "y"), "x"),
    ],
)
def test_labels_may_be_of_any_type(labels, first):
    codes, known = read_groups(labels, 3, None)
    assert codes.tolist() == [1, 0, 1] and len(known) == 2 and known[0] == first
    assert read_groups(first, 2, None, known)[0].tolist() == [0, 0]


def test_a_series_is_matched_by_label():
    x, groups = pd.Series(X, list("abcdefg")), pd.Series(TWO, list("abcdefg"))[::-1]
    assert prepare(seven(), x, groups=groups).problem.data.groups.tolist() == TWO.tolist()


def test_mistakes_name_their_cause(fit):
    read = partial(prepare, seven(), X)
    for mistake, message in [
        (lambda: read(groups=TWO[:6]), "groups has 6 labels, but there are 7 rows"),
        (lambda: read(groups=[*"aaa", None, *"bbb"]), "missing label in row 3"),
        (lambda: read(groups="school"), "a label for each of the 7 rows, got 'school'"),
        (lambda: read(groups=np.ones((7, 2))), "one label a row, got 2 columns"),
        (lambda: jax.jit(lambda x: read(groups=x))(TWO), "must not be traced"),
        (lambda: fit.density([0.0], groups="d"), "label 'd'.*new_group=True"),
        (lambda: fit.density([0.0], groups="a", new_group=True), "not both"),
        (lambda: seven(group_concentration=0), "group_concentration must lie in"),
        (lambda: long_fit(seven(), X, groups=None).density([0.0], groups=0), "had no groups"),
        (lambda: long_fit(seven(n=9), X, num_samples=2000).truncation_report(), "compare_trunc"),
    ]:
        with pytest.raises(ValueError, match=message):
            mistake()


@SLOW
def test_an_intervention_on_the_log_weights_of_groups_counts():
    model, logs = crm.NGGPMixture(NORMAL.components, n=2), np.log([[0.9, 0.1], [0.2, 0.8]])
    done = handlers.seed(handlers.do(model, {"log_group_weights": logs}), 0)
    found = handlers.trace(done).get_trace(NORMAL.x, groups=TWO)["group_weights"]["value"]
    assert_close(found, np.exp(logs), 1e-6)


@SLOW
@pytest.mark.filterwarnings("ignore:The chains")
def test_pictures_take_any_label_and_a_group_with_no_value():
    groups = pd.Series(np.tile(["_a", "b", "c"], 20), name="_site")
    x = np.where(groups == "c", np.nan, VALUES[::4])
    found = crm.NGGPMixture().fit(KEY, x, groups=groups, num_samples=50, progress_bar=False)
    assert len(found.plot()[0].figure.axes) == 5
    legend = found.distribution(groups=["_a", "c"]).plot().get_legend()
    assert [x.get_text().strip() for x in legend.get_texts()][:2] == ["_site = _a", "_site = c"]
