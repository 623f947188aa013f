"""The infinite mixture as some atoms and a remainder, under NUTS and SVI and as a plain model."""

import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, Predictive, log_likelihood
from numpyro.infer.util import log_density
from scipy import integrate, special, stats

import numpyro_crm as crm
from numpyro_crm.mixture.results.reweighting import _log_finite, log_weights_to_infinite
from numpyro_crm.mixture.weights.kinds import Infinite
from tests import exact
from tests.checks import (
    assert_chain_mean,
    assert_close,
    assert_mean,
    assert_uniform,
    assert_weights_sum_out_u,
)
from tests.mixture.families import EXAMPLES, X, prepared
from tests.mixture.tables import TABLES, fitted_rows

KEY = jax.random.key(0)
SLOW, RELEASE = pytest.mark.slow, pytest.mark.release
NORMAL = EXAMPLES["normal"]
KERNEL = crm.Components(dist.Normal(0.0, 2.0), lambda loc: dist.Normal(loc, 0.5))
ATOMS = {"loc": np.array([-2.0, 0, 2]), "variance": np.ones(3)}
pytestmark = pytest.mark.filterwarnings("ignore:.*NUTS transitions diverged")


def infinite(components=NORMAL.components, sigma=0.6, **options):
    return crm.NGGPMixture(components, n=None, alpha=1, sigma=sigma, **options)


def kernel_marginal(block):
    return stats.multivariate_normal.logpdf(X[list(block)], cov=4 + np.eye(len(block)) / 4)


def test_the_remainder_has_its_mass_and_the_prior_predictive():
    log_weights = np.log([0.2, 0.7, 0.1])
    rest = float(crm.IID(crm.GeneralizedGammaProcess(1, 0.6), 3).remainder)
    fresh = np.exp([NORMAL.log_marginal((row,)) for row in range(7)])
    held = stats.norm.pdf(X[:, None], ATOMS["loc"]) @ np.exp(log_weights)
    for given, share in [
        ({"log_weights": log_weights}, rest / (1 + rest)),
        ({"log_weights": log_weights, "residual_weight": 0.3}, 0.3),
        ({"weights": 0.6 * np.exp(log_weights)}, 0.4),
    ]:
        found = log_likelihood(infinite(), ATOMS | given, X, batch_ndims=0)["x"]
        assert_close(found, np.log((1 - share) * held + share * fresh), 1e-5)


def test_simulated_rows_follow_the_atoms_and_the_remainder():
    draws = {name: np.array([x]) for name, x in (ATOMS | {"weights": [0.1, 0.3, 0.1]}).items()}
    x = np.asarray(Predictive(infinite(), draws)(KEY, m=20_000)["x"][0])
    held = stats.norm.cdf(x[:, None], ATOMS["loc"]) @ draws["weights"][0]
    assert_uniform(held + stats.t.cdf(x, 4, scale=(0.25 * 11) ** 0.5) / 2)


def test_predictive_gives_back_the_weights_of_a_gibbs_run():
    kernel = crm.MixtureGibbs(infinite(), max_clusters=8)
    mcmc = MCMC(kernel, num_warmup=5, num_samples=5, progress_bar=False)
    mcmc.run(KEY, X)
    sites = ["weights", "residual_weight"]
    again = Predictive(kernel.model, mcmc.get_samples(), return_sites=sites)(KEY, X)
    for name in sites:
        assert_close(again[name], mcmc.get_samples()[name], 1e-5)


def test_the_weight_to_the_infinite_model_sums_over_where_single_rows_lie():
    sizes, n, r, log_u = [3, 1, 1, 2], 4, 0.2, exact.LOG_U
    terms = [
        exact.log_joint_with_u(7 - j, 1.0, 0.4, n)([3, 2] + [1] * (2 - j))
        + j * (log_u + np.log(r))
        + np.log(special.comb(2, j) * special.gamma(7 - j) / special.gamma(7))
        for j in range(3)
    ]
    finite = special.logsumexp(terms, 0) - np.exp(log_u) * r
    prior, rows = crm.NGGPMixture(n=n, alpha=1, sigma=0.4).prior, np.tile(sizes, (len(log_u), 1))
    found = log_weights_to_infinite(prior, {}, log_u, rows, np.full(len(rows), np.log(r)))
    infinite = exact.log_joint_with_u(7, 1.0, 0.4, None)(sizes)
    assert_weights_sum_out_u(found, infinite, finite)
    point, row = prior.points({}, log_u[[100]]), rows[:1]
    ratio = _log_finite(prior.with_kind(Infinite()), point, row, None)
    ratio -= _log_finite(prior, point, row, np.log([r]))
    assert_close(ratio, (infinite - finite)[100], 1e-6)


def pulled():
    loc = numpyro.sample("loc", dist.Normal(0.0, 3.0))
    numpyro.factor("pull", -2 * (loc - 1) ** 2)
    return loc


@pytest.mark.parametrize(
    "components, x, density",
    [
        (KERNEL, X, stats.norm(0, 4.25**0.5).pdf),
        pytest.param(
            crm.Components(pulled, lambda loc: dist.Normal(loc, 1.0)),
            X,
            stats.norm(36 / 37, (1 + 9 / 37) ** 0.5).pdf,
            marks=SLOW,
        ),
        pytest.param(
            crm.Components(dist.Gamma(0.1, 0.1), dist.Poisson),
            np.array([0, 1, 5, 30]),
            stats.nbinom(0.1, 1 / 11).pmf,
            marks=SLOW,
        ),
        pytest.param(
            crm.Components({"loc": dist.Normal(), "scale": dist.LogNormal()}, dist.Normal),
            X,
            np.vectorize(
                lambda x: integrate.quad(
                    lambda y: stats.norm.pdf(y) * stats.norm.pdf(x, 0, np.hypot(1, np.exp(y))),
                    -8,
                    8,
                )[0]
            ),
            marks=SLOW,
        ),
    ],
)
def test_the_prior_predictive_of_any_components(components, x, density, quick_compile):
    found = prepared(components, x, n=None).problem.data.log_prior_predictive
    assert np.abs(np.exp(found) / density(x) - 1).mean() < 0.02


@SLOW
def test_a_prior_predictive_that_is_out_of_reach_warns(quick_compile):
    needles = crm.Components(dist.Normal(0.0, 1e4), lambda loc: dist.Normal(loc, 1e-3))
    with pytest.warns(UserWarning, match="prior predictive density .* is uncertain"):
        prepared(needles, X, n=None)


@SLOW
def test_censored_rows_have_the_prior_predictive_probability(quick_compile):
    x = crm.Censored(np.array([-np.inf, 0.0, 1.0, 0.5]), np.array([-1.0, 0.5, np.inf, 0.5]))
    for components, law in [
        (NORMAL.components, stats.t(4, scale=2.75**0.5)),
        (KERNEL, stats.norm(0, 4.25**0.5)),
    ]:
        problem, _, data = prepared(components, x, n=None)
        found = problem.family.log_prior_predictive(problem.data)
        expected = np.append((law.cdf(x.upper) - law.cdf(x.lower))[:3], law.pdf(0.5))
        assert_close(found + data.schema.units.log_jacobian(problem.data), np.log(expected), 0.01)


CASES = EXAMPLES | {f"missing: {name}": example for name, example in TABLES.items()}
CASES["kernel"] = NORMAL._replace(components=KERNEL, log_marginal=kernel_marginal)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=SLOW if x in ("normal", "kernel") else RELEASE) for x in CASES]
)
def test_nuts_finds_the_infinite_posterior(name, tmp_path):
    example = CASES[name]
    model = infinite(example.components, missing="marginalize" if "missing" in name else "error")
    fit = model.fit(KEY, example.x, example.covariates, method="nuts", progress_bar=False)
    rows, log_marginal = fitted_rows(example)
    posterior = exact.exact_posterior(log_marginal, len(rows), None, sigma=0.6)
    pmf = exact.clusters_pmf(*posterior[:2])
    expected = pmf @ np.arange(len(pmf))
    report = fit.truncation_report()
    # The approximation's own error is 1% here, and the report corrects for it.
    assert_chain_mean(fit.num_clusters, expected, slack=0.015 * expected)
    assert abs(report.corrected_num_clusters - expected) < 4.5 * report.corrected_error
    assert report.atoms == fit.atoms and f"{fit.atoms} atoms held" in str(fit)
    assert (fit.cluster_sizes.sum(-1) == len(rows)).all()
    fit.to_arviz().to_netcdf(tmp_path / "fit.nc")
    again = crm.MixtureFit.from_arviz(model, tmp_path / "fit.nc")
    assert again.atoms == fit.atoms and (again.partition() == fit.partition()).all()
    assert_close(*(x.log_predictive(example.x, example.covariates) for x in (again, fit)), 1e-5)
    assert np.isfinite(again.simulate(5)).all()


@RELEASE
def test_replicates_of_any_components_follow_their_density():
    fit = infinite(KERNEL, sigma=0.8).fit(KEY, X, method="svi", progress_bar=False)
    grid = np.linspace(3.5, 12, 200)
    beyond = np.trapezoid(fit.density(grid), grid).ravel()
    assert_mean((fit.simulate() > 3.5).mean(1) - beyond, 0)


@RELEASE
def test_pitman_yor_by_nuts_is_that_by_gibbs():
    model = crm.NGGPMixture.pitman_yor(n=None, concentration=1.0, discount=dist.Beta(2.0, 3.0))
    gibbs, nuts = (model.fit(KEY, X, method=x, progress_bar=False) for x in ("gibbs", "nuts"))
    for draws, truth in [
        (nuts.num_clusters, gibbs.num_clusters),
        (nuts.samples["discount"], gibbs.samples["discount"]),
    ]:
        assert_chain_mean(draws, truth.mean(), slack=0.1 * truth.std())


@SLOW
@pytest.mark.parametrize("atoms, verdict", [(40, "too small"), (None, None)])
def test_too_few_atoms_warn(atoms, verdict, quick_compile):
    rng = np.random.default_rng(0)
    x = rng.normal(30.0 * np.minimum(rng.zipf(1.7, 1000), 90))
    model = infinite(crm.NormalComponents(1000, 1e-6, 20, 20), atoms=atoms)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = model.fit(KEY, x, method="svi", num_samples=200, progress_bar=False)
    assert [str(x.message)[:21] for x in caught] == ["atoms=40 is too small"] * bool(verdict)
    if verdict:
        report = fit.truncation_report()
        assert report.verdict == verdict and report.suggested_atoms >= 80


@SLOW
def test_enumerated_labels_include_the_remainder(quick_compile):
    given = ATOMS | {"weights": np.array([0.1, 0.3, 0.1])}
    model = handlers.condition(infinite(labels="enumerate"), given)
    each = [log_density(model, (X[:1],), {}, {"labels": np.array([k])})[0] for k in range(4)]
    whole = log_density(handlers.condition(infinite(), given), (X[:1],), {}, {})[0]
    assert_close(special.logsumexp(each), whole, 1e-5)
