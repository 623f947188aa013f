"""The Pitman–Yor mixture against the closed form of its partition law."""

from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, Predictive
from scipy import special, stats

import numpyro_crm as crm
from numpyro_crm.mixture.weights.bound_eppf import BoundEPPF
from numpyro_crm.mixture.weights.eppf import alpha_and_tau
from tests import exact
from tests.checks import assert_chain_mean, assert_close, assert_uniform
from tests.mixture.families import EXAMPLES

KEY = jax.random.key(0)
NORMAL = EXAMPLES["normal"]
pitman_yor = crm.NGGPMixture.pitman_yor
pytestmark = pytest.mark.filterwarnings(
    "ignore:n=. is too small", "ignore:.*NUTS transitions diverged"
)


@cache
def likelihood_by_sizes():
    found, marginal = {}, cache(NORMAL.log_marginal)
    for blocks in exact.partitions(tuple(range(7))):
        sizes = tuple(sorted(map(len, blocks)))
        found[sizes] = found.get(sizes, 0) + np.exp(sum(map(marginal, blocks)))
    return found


def joint_of_clusters(law):
    """The density of the data and K, with K along a first axis."""
    terms = {sizes: value * law(sizes) for sizes, value in likelihood_by_sizes().items()}
    return np.array([sum(x * (len(sizes) == k) for sizes, x in terms.items()) for k in range(8)])


def closed_form(concentration, discount):
    def law(sizes):
        opened = np.prod([concentration + k * discount for k in range(len(sizes))], 0)
        grown = np.prod([special.poch(1 - discount, size - 1) for size in sizes], 0)
        return opened * grown / special.poch(concentration, sum(sizes))

    return law


def assert_clusters(clusters, joint):
    expected = joint / joint.sum()
    likely = np.flatnonzero(expected > 0.02)
    assert_chain_mean(clusters[..., None] == likely, expected[likely])
    assert_chain_mean(clusters, expected @ np.arange(8))


def fit_of(model, **settings):
    return model.fit(KEY, NORMAL.x, progress_bar=False, **settings)


@pytest.mark.parametrize("concentration, discount", [(1, 0.4), (0.002, 0.6), (3, 1e-12), (2, 0)])
def test_the_infinite_posterior_is_the_closed_form(concentration, discount):
    model = pitman_yor(NORMAL.components, n=None, concentration=concentration, discount=discount)
    fit = fit_of(model)
    assert_clusters(fit.num_clusters, joint_of_clusters(closed_form(concentration, discount)))
    assert ("mass_score" in fit.samples) == (discount > 0)


@pytest.mark.parametrize("highest", [1.0, 1e-6], ids=["any discount", "tiny discounts"])
def test_both_parameters_are_learned_exactly(highest):
    priors = {"concentration": dist.Gamma(1.5, 0.5), "discount": dist.Uniform(0.0, highest)}
    fit = fit_of(pitman_yor(NORMAL.components, n=None, **priors), num_samples=4000)
    nodes, weights = np.polynomial.legendre.leggauss(100)
    levels = (nodes + 1) / 2
    grid = np.meshgrid(stats.gamma.ppf(levels, 1.5, scale=2), highest * levels)
    joint = joint_of_clusters(closed_form(*grid)) * np.outer(weights, weights)
    assert_clusters(fit.num_clusters, joint.sum((1, 2)))
    for name, values in zip(priors, grid, strict=True):
        assert_chain_mean(fit.samples[name], (joint * values).sum() / joint.sum())


def test_the_score_gives_alpha_its_gamma_law_in_jax_and_in_native_code(quick_compile):
    prior = pitman_yor(concentration=dist.Gamma(1.0, 1.0), discount=dist.Uniform()).prior
    concentration, discount = np.array([[1, 0.4], [0.05, 0.9], [40, 0.05], [2, 1e-6]]).T[..., None]
    values = {"concentration": concentration, "discount": discount}
    law, native = prior.law_of("mass_score", values), BoundEPPF(prior, 1).eppf
    score = np.array([-8, -1, -0.01, 0.01, 0.5, 3])
    alpha = prior.process(values | {"mass_score": score}).alpha
    slope = (prior.process(values | {"mass_score": score + 1e-6}).alpha - alpha) / 1e-6
    gamma = stats.gamma(concentration / discount, scale=discount)
    resolved = alpha > 1e-5
    expected = gamma.logpdf(alpha) + np.log(np.where(resolved, slope, 1))
    assert_close(law.log_prob(score)[resolved], expected[resolved], 1e-3)
    found = np.vectorize(lambda *x: alpha_and_tau(native, *x))(concentration, discount, score)
    assert_close(np.log(found[0]), np.log(alpha), 1e-12)
    assert_close(found[2], law.log_prob(score), 1e-5)
    drawn = np.asarray(law.sample(KEY, (5000,)), float)
    levels = gamma.cdf(prior.process(values | {"mass_score": drawn}).alpha)
    # The second has much of its mass below the least α that is kept.
    for row in (0, 2, 3):
        assert_uniform(levels[:, row])


@pytest.fixture(scope="module")
def finite():
    return fit_of(pitman_yor(NORMAL.components, n=20, concentration=1, discount=0.4))


def test_the_report_corrects_a_finite_fit_to_the_closed_form(finite):
    report, joint = finite.truncation_report(), joint_of_clusters(closed_form(1, 0.4))
    weights = np.reshape(report.weights, finite.num_clusters.shape)
    assert report.reliable
    assert_chain_mean(weights * (finite.num_clusters - joint @ np.arange(8) / joint.sum()), 0)


def test_a_saved_fit_opens_under_its_own_model_only(finite, tmp_path):
    path = tmp_path / "fit.nc"
    finite.to_arviz(pointwise=False).to_netcdf(str(path))
    restored = crm.MixtureFit.from_arviz(finite.model, path)
    assert_close(restored.log_predictive([0, 3]), finite.log_predictive([0, 3]), 1e-9)
    assert_close(restored.samples["mass_score"], finite.samples["mass_score"], 0)
    for other, cause in [
        (pitman_yor(NORMAL.components, n=20, concentration=2, discount=0.4), "its concentration"),
        (crm.NGGPMixture(NORMAL.components, n=20, alpha=1, sigma=0.4), "its alpha"),
    ]:
        with pytest.raises(ValueError, match=cause):
            crm.MixtureFit.from_arviz(other, path)


def test_it_prints_its_own_parameters():
    model = pitman_yor(NORMAL.components, n=None, concentration=dist.Gamma(1.5, 0.5), discount=0.2)
    assert repr(model).startswith("NGGPMixture.pitman_yor(")
    assert repr(model).endswith("n=None, concentration=Gamma, discount=0.2)")
    lines = repr(fit_of(model)).splitlines()
    names = [line.split()[0] for line in lines[2 : lines.index("")]]
    assert names == ["concentration", "clusters", "measurements:"]


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({"concentration": 0}, r"concentration must be positive .*tau=0.*got concentration=0"),
        ({"concentration": -0.1}, "concentration must be positive"),
        ({"concentration": "1"}, "concentration must be a number"),
        ({"concentration": dist.Normal()}, "The prior of concentration must lie within"),
        ({"discount": 1}, r"discount must lie in \[0, 1\)"),
        ({"discount": -0.2}, r"discount must lie in \[0, 1\)"),
        ({"discount": dist.Exponential()}, r"The prior of discount must lie within \(0, 1\)"),
        ({"tau": 2.0}, "and no tau"),
        ({"labels": "drawn"}, "labels must be one of"),
        (
            {
                "concentration": dist.Exponential(),
                "components": crm.Components({"concentration": dist.Exponential()}, dist.Gamma),
            },
            "a site 'concentration' of its own",
        ),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        pitman_yor(**{"concentration": 1, "discount": 0.3} | arguments)


@cache
def joint_with_five_atoms():
    """Nodes in α, and the joint at each, for θ = 1 and σ = 0.4. It is smoother in √α."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    roots = 1.2 * (nodes + 1)
    weights = weights * roots * stats.gamma.pdf(roots**2, 2.5, scale=0.4)
    joint = [joint_of_clusters(exact.partition_law(7, root**2, 0.4, 5)) for root in roots]
    return roots**2, weights[:, None] * joint


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "nuts"])
def test_the_finite_posterior_is_exact(method):
    model = pitman_yor(NORMAL.components, n=5, concentration=1, discount=0.4)
    fit = fit_of(model, method=method, num_chains=2, num_samples=2000)
    alpha, joint = joint_with_five_atoms()
    assert_clusters(fit.num_clusters, joint.sum(0))
    assert_chain_mean(model.prior.process(fit.samples).alpha, alpha @ joint.sum(1) / joint.sum())


@pytest.mark.slow
def test_the_kernel_gives_draws_that_the_model_replays(quick_compile):
    priors = {"concentration": dist.Gamma(1.5, 0.5), "discount": dist.Uniform(0.0, 0.6)}
    model = pitman_yor(NORMAL.components, n=20, **priors)
    mcmc = MCMC(crm.MixtureGibbs(model), num_warmup=200, num_samples=3000, progress_bar=False)
    mcmc.run(KEY, NORMAL.x)
    draws, fit = mcmc.get_samples(), fit_of(model, num_samples=10_000)
    for name in (*priors, "mass_score"):
        assert_chain_mean(draws[name][None], fit.samples[name].mean())
    few = {name: x[:50] for name, x in draws.items() if name not in ("weights", "log_weights")}
    replayed = Predictive(handlers.uncondition(model), few, return_sites=["weights"])(KEY, NORMAL.x)
    assert_close(replayed["weights"], draws["weights"][:50], 1e-3)


@pytest.mark.slow
def test_svi_finds_the_density():
    rng = np.random.default_rng(0)
    x = rng.normal(np.where(rng.random(2000) < 0.3, -3, 2), 1)
    model = pitman_yor(n=30, concentration=dist.Gamma(2.0, 2.0), discount=dist.Beta(1.0, 4.0))
    fit, grid = model.fit(KEY, x, method="svi", progress_bar=False), np.linspace(-8, 7, 151)
    truth = 0.3 * stats.norm.pdf(grid, -3) + 0.7 * stats.norm.pdf(grid, 2)
    assert np.trapezoid(np.abs(np.exp(fit.log_predictive(grid)) - truth), grid) / 2 < 0.05
    # Two groups among so many rows pull the discount below its prior mean.
    assert fit.samples["discount"].mean() < 0.2
