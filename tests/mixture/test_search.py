"""A fit finds the best clustering, or says that it has not."""

import jax
import numpy as np
import pytest
from numpy.random import default_rng
from numpyro.infer import log_likelihood
from scipy import special, stats

import numpyro_crm as crm
from numpyro_crm.mixture import fitting
from numpyro_crm.mixture.gibbs.hyperpriors import tabulate_hyperpriors
from numpyro_crm.mixture.health import warn_if_untrustworthy
from numpyro_crm.mixture.methods.gibbs import start_chains
from numpyro_crm.mixture.methods.warmup import restart_laggards
from numpyro_crm.mixture.preparation import Prepared
from numpyro_crm.mixture.problem import mixing_order
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.runs import Result
from numpyro_crm.mixture.search.search import Search
from tests import exact
from tests.checks import assert_close
from tests.mixture.families import EXAMPLES, prepared

KEY = jax.random.key(0)
SLOW, RELEASE = pytest.mark.slow, pytest.mark.release
SHORT = {"num_warmup": 100, "num_samples": 100, "progress_bar": False}


def peaks(count, size, gap, width):
    labels = np.repeat(np.arange(count), size)
    return labels, default_rng(0).normal(gap * labels, width)


def planes():
    labels, c = np.arange(240) % 3, default_rng(1).uniform(-1, 1, (240, 3))
    return labels, default_rng(2).normal(c @ [2e4, -5e4, 8e3] + 20 * labels), c


def curves():
    labels, t = np.arange(300) % 2, default_rng(3).uniform(0, 20, 300)
    y = default_rng(4).normal(np.where(labels, 20 + 0.1 * t**2, 14 + 0.2 * t - 0.08 * t**2))
    return labels, y, (2000 + t[:, None]) ** [1, 2]


def wide():
    labels, rng = np.arange(120) % 2, default_rng(5)
    factors = rng.normal(size=(120, 2)) @ rng.normal(0, 2, (2, 40))
    return labels, rng.normal(factors + labels[:, None] * rng.normal(0, 5, 40))


def assert_found(fit, labels):
    """Each group is the greater part of a cluster of its own, but for a stray row in fifty."""
    table = np.zeros((labels.max() + 1, fit.partition().max() + 1))
    np.add.at(table, (labels, fit.partition()), 1)
    assert len(set(table.argmax(1))) == len(table) and table.max(1).sum() >= 0.98 * len(labels)


def search_of(x, components=None, **options):
    problem = prepared(components, x, n=None, **options).problem
    return problem, Search(default_rng(0), problem, tabulate_hyperpriors(problem.prior))


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(lambda: peaks(30, 10, 14, 0.1), id="30 peaks"),
        pytest.param(lambda: peaks(70, 8, 7, 0.01), id="70 peaks", marks=SLOW),
        pytest.param(lambda: peaks(40, 100, 7, 0.01), id="many rows", marks=SLOW),
        planes,
        pytest.param(curves, marks=SLOW),
        pytest.param(wide, marks=SLOW),
    ],
)
def test_the_default_finds_them_with_no_warning(case):
    labels, *data = case()
    assert_found(crm.NGGPMixture(n=None).fit(KEY, *data, progress_bar=False), labels)


@pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:.*NUTS transitions diverged")
@pytest.mark.parametrize(
    "method", [pytest.param("nuts", marks=SLOW), pytest.param("svi", marks=RELEASE)]
)
def test_the_other_methods_start_from_the_search(method):
    labels, *data = planes()
    model = crm.NGGPMixture(n=8)
    assert_found(model.fit(KEY, *data, method=method, num_chains=1, **SHORT), labels)


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_too_few_atoms_for_the_best_clustering_are_named():
    with pytest.warns(UserWarning, match=r"n=12 is too small\. A clustering with 3\d cluster"):
        crm.NGGPMixture(n=12).fit(KEY, peaks(30, 10, 14, 0.1)[1], **SHORT)


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_chains_that_agree_on_a_poor_clustering_are_caught(monkeypatch):
    def from_one_cluster(self, count, most_clusters):
        return [self.fitted(np.zeros(self.rows.size, int))] * count

    monkeypatch.setattr(Search, "starts", from_one_cluster)
    with pytest.warns(UserWarning, match=r"missed the best clustering.* 3\d cluster.* this fit's"):
        crm.NGGPMixture(n=None).fit(KEY, peaks(30, 10, 14, 0.01)[1], **SHORT)


def test_only_a_chain_that_is_far_behind_is_restarted():
    labels, x = peaks(30, 10, 14, 0.1)
    (problem, search), labels = search_of(x), labels[mixing_order(300)]
    split = np.where(np.arange(300) == 0, 30, labels)
    chains = start_chains(default_rng(0), problem, search, 3)
    for chain, own in zip(chains, (labels, split, labels // 10), strict=True):
        chain.start(chain.rng, search.fitted(own).position)
    restart_laggards(chains, np.ones(10), None)
    assert [len(set(chain.rows.labels)) for chain in chains] == [30, 31, 30]


def test_the_score_of_separate_clusters_is_their_posterior_odds():
    x = np.array([-50.1, -50, -49.8, -0.2, 0.1, 50, 50.3])
    _, search = search_of(x, crm.NormalComponents(0, 1e-4, 20, 1), alpha=1, sigma=0.4)
    marginal, law = exact.normal_marginal(x, 0, 1e-4, 20, 1), exact.partition_law(7, 1, 0.4, None)
    gaps = []
    for labels in ([0, 0, 0, 1, 1, 2, 2], [0, 0, 0, 1, 2, 3, 3], [0] * 7):
        blocks = [tuple(np.flatnonzero(np.array(labels) == k)) for k in set(labels)]
        joint = sum(map(marginal, blocks)) + np.log(law(map(len, blocks)))
        found = [search.fitted(np.array(labels)[mixing_order(7)]).score for _ in range(10)]
        gaps.append(np.mean([each.evidence for each in found]) - joint)
    # The joint densities span 130 nats. What is left is the entropy of U, which varies with K.
    assert np.ptp(gaps) < 1


def test_the_score_credits_overlapping_clusters_with_their_entropy():
    """Two equal halves of one group are worth as much as the group, less their parameters."""
    _, search = search_of(default_rng(0).normal(size=1000))
    whole, halves = (search.fitted(np.arange(1000) % k).score for k in (1, 2))
    assert not whole.beats(halves) and abs(whole.evidence - halves.evidence) < 20


def test_the_predictive_score_is_that_of_scipy():
    x = np.array([-2.0, -1.5, 2.0, 3.0])
    _, search = search_of(x, EXAMPLES["normal"].components, alpha=2, sigma=0)
    labels = np.array([0, 0, 1, 1])
    found = search.fitted(labels[mixing_order(4)]).score.predictive
    marginal, expected = exact.normal_marginal(x, 0, 0.1, 2, 0.5), 0.0
    for row in range(4):
        blocks = [tuple(set(np.flatnonzero(labels == k)) - {row}) for k in (0, 1)]
        terms = [np.log(len(b)) + marginal((*b, row)) - marginal(b) for b in blocks]
        expected += special.logsumexp([*terms, np.log(2) + marginal((row,))]) - np.log(5)
    assert_close(found - 4 * np.log(x.std()), expected, 1e-9)


def test_lp_follows_the_log_joint_and_each_move_has_its_acceptance():
    example = EXAMPLES["normal"]
    model = crm.NGGPMixture(example.components, n=None, alpha=1, sigma=0.4)
    fit = model.fit(KEY, example.x[[0, 1]], progress_bar=False)
    moves = {
        f"acceptance_{name}"
        for name in ("blocked", "birth_death", "split_merge", "hyperparameters")
    }
    assert set(fit.stats) == {"lp", *moves}
    assert abs(fit.stats["acceptance_hyperparameters"].mean() - 0.44) < 0.1
    # Its mean for each partition is the log of that one's probability, less the entropy of U.
    log_joint, found, expected = exact.log_joint_with_u(2, 1, 0.4, None), [], []
    log_slope = exact.LOG_U - 0.6 * np.logaddexp(0, exact.LOG_U)
    log_slope -= np.log(special.boxcox1p(np.exp(exact.LOG_U), 0.4))
    for blocks in ([(0, 1)], [(0,), (1,)]):
        of_u = log_joint(list(map(len, blocks)))
        mean = special.softmax(of_u) @ (of_u - log_slope)
        expected.append(mean + sum(map(example.log_marginal, blocks)))
        found.append(fit.stats["lp"][fit.num_clusters == len(blocks)])
    error = np.hypot(*(2 * stats.sem(x) for x in found))
    assert abs(found[0].mean() - found[1].mean() + np.diff(expected)[0]) < 4.5 * error


def two_steady_chains(shares):
    x = default_rng(0).normal(np.tile([-10.0, 10], 50))
    model = crm.NGGPMixture(crm.NormalComponents(0, 0.01, 2, 2), n=2, alpha=1, sigma=0.4)
    first = default_rng(1).normal(np.array(shares)[:, None], 0.4 * np.ptp(shares), (2, 1000))
    weights, given = np.dstack([first, 1 - first]), prepared(model.components, x, n=2, alpha=1)
    draws = {"weights": weights, "log_weights": np.log(weights), "variance": 0 * weights + 0.01}
    draws |= {"loc": 0 * weights + [-1, 1], "sigma": 0 * first + 0.4}
    strategy = fitting.choose_strategy(given.problem, "gibbs", None)
    return Record(Prepared(*given), strategy, Result(draws, {}), 0), first


@pytest.mark.filterwarnings("ignore:n=2 is too small")
def test_r_hat_is_that_of_the_draws_and_the_tolerance_is_apart_from_it():
    import arviz as az

    record, shares = two_steady_chains([0.5, 0.45])
    with pytest.warns(UserWarning, match=rf"shares \({float(az.rhat(shares[:, ::2])):.2f}\)"):
        warn_if_untrustworthy(record)
    assert az.rhat(shares) > 1.5
    warn_if_untrustworthy(two_steady_chains([0.5, 0.495])[0])


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_the_default_prior_of_a_regression_survives_any_recoding():
    _, y, years = curves()
    t = years[:, :1] - 2000
    mixed = t ** [1, 2] @ [[3.0, -1], [0.5, 40]] + [7, -300]
    priors = []
    for covariates in (years, mixed):
        given = prepared(None, y, covariates)
        rows = jax.tree.map(np.asarray, given.problem.data)
        design = np.column_stack([np.ones(300), rows.covariates])
        priors.append(design @ np.linalg.solve(given.problem.family.precision, design.T))
    design = np.column_stack([np.ones(300), t, t**2])
    assert_close(priors, 300 * design @ np.linalg.pinv(design), 1e-7)
    # The sites are still the coefficients of the covariates as they were given.
    fit = crm.NGGPMixture(n=None).fit(KEY, y, years, **SHORT)
    assert_close(np.sort(fit.clusters()["1"][:2]) * 10, [-0.8, 1], 0.1)


@SLOW
@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_the_score_picks_the_covariances_and_the_plain_model_follows(quick_compile):
    labels = np.arange(200) % 2
    x, model = default_rng(0).normal(size=(200, 12)) + 4 * labels[:, None], crm.NGGPMixture(n=5)
    fit = model.fit(KEY, x, **SHORT)
    assert "variance" in fit.samples
    draws = {name: each[0, :3] for name, each in fit.samples.items()}
    assert_close(log_likelihood(model, draws, x)["x"], np.log(fit.density(x)[0, :3]), 1e-3)
    x = x[:40] + default_rng(1).normal(0, 10, (40, 1))
    assert "scale_tril" in model.fit(KEY, x, **SHORT).samples


def test_a_fit_keeps_its_strategy():
    model = crm.NGGPMixture(n=None)
    with pytest.warns(UserWarning, match="The chains disagree"):
        fit = model.fit(KEY, exact.SEVEN, num_samples=6, progress_bar=False)
    assert "blocked Gibbs sampling, since the components are conjugate" in str(fit)
    assert crm.MixtureFit.from_arviz(model, fit.to_arviz(pointwise=False)).strategy == fit.strategy


@pytest.mark.slow
@pytest.mark.parametrize("missing, method", [(0.02, "svi"), (0.3, "gibbs")])
def test_many_rows_get_a_variational_fit_only_if_its_intervals_are_honest(missing, method):
    rng = np.random.default_rng(0)
    x = rng.normal(3 * (rng.random((20_000, 1)) < 0.3), size=(20_000, 2))
    x[rng.random(20_000) < missing, 0] = np.nan
    large = prepared(None, x, missing="marginalize")
    search = fitting._best_choice(rng, [large])[1]
    assert fitting.choose_strategy(large.problem, "auto", search).method == method
