"""Every method against sums over all partitions, and against the reference values."""

import arviz as az
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, Predictive
from scipy import optimize, special, stats

import numpyro_crm as crm
from tests import exact
from tests.checks import assert_chain_mean, assert_close, assert_mean
from tests.mixture.families import EXAMPLES

KEY = jax.random.key(0)
SLOW = pytest.mark.slow
NORMAL = EXAMPLES["normal"]
# Components that all look alike leave every prior as it was.
FLAT = crm.NormalComponents(0, 1e6, 1e6, 1e6)
pytestmark = pytest.mark.filterwarnings(
    "ignore:n=. is too small", "ignore:.*NUTS transitions diverged"
)


def assert_posterior_of_clusters(clusters, expected):
    likely = np.flatnonzero(expected > 0.01)
    assert_chain_mean(clusters[..., None] == likely, expected[likely])
    assert_chain_mean(clusters, expected @ np.arange(len(expected)))


@pytest.mark.parametrize("n, expected", [(4, 3.3091), (20, 4.7161), (None, 4.9533)])
def test_the_sum_over_partitions_gives_the_reference_values(n, expected):
    pmf = exact.clusters_pmf(*exact.exact_posterior(NORMAL.log_marginal, 7, n)[:2])
    assert_close(pmf @ np.arange(8), expected, 2e-5)


@pytest.mark.parametrize(
    "name, n, method",
    [
        ("normal", 4, "gibbs"),
        ("normal", 20, "gibbs"),
        pytest.param("normal", 4, "nuts", marks=SLOW),
        *(
            pytest.param(name, n, method, marks=SLOW)
            for name in list(EXAMPLES)[1:]
            for n, method in [(None, "gibbs"), (6, "nuts")]
        ),
    ],
)
def test_the_posterior_of_clusters_is_exact(name, n, method):
    example = EXAMPLES[name]
    model = crm.NGGPMixture(example.components, n=n, alpha=1, sigma=0.4)
    fit = model.fit(KEY, example.x, example.covariates, method=method, progress_bar=False)
    expected = exact.clusters_pmf(*exact.exact_posterior(example.log_marginal, 7, n)[:2])
    assert_posterior_of_clusters(fit.num_clusters, expected)


@pytest.mark.parametrize("n", [pytest.param(5, marks=SLOW), None])
def test_gibbs_learns_sigma_exactly(n):
    model = crm.NGGPMixture(NORMAL.components, n=n, alpha=1, sigma=dist.Beta(2.0, 3.0))
    fit = model.fit(KEY, NORMAL.x, num_samples=5000, progress_bar=False)
    everything, probabilities, sigma = exact.exact_posterior(
        NORMAL.log_marginal, 7, n, sigma=stats.beta(2, 3)
    )
    assert fit.method == "gibbs"
    assert_posterior_of_clusters(fit.num_clusters, exact.clusters_pmf(everything, probabilities))
    assert_chain_mean(fit.samples["sigma"], sigma)


@pytest.fixture(scope="module")
def infinite():
    model = crm.NGGPMixture(NORMAL.components, n=None, alpha=1, sigma=0.7)
    return model.fit(KEY, NORMAL.x, num_samples=4000, progress_bar=False)


def evidence(x):
    marginal, law = (
        exact.normal_marginal(x, 0, 0.1, 2, 0.5),
        exact.partition_law(len(x), 1, 0.7, None),
    )
    known = {}
    return sum(
        law(map(len, blocks))
        * np.exp(sum(known.get(b) or known.setdefault(b, marginal(b)) for b in blocks))
        for blocks in exact.partitions(tuple(range(len(x))))
    )


def test_densities_are_draws_of_the_whole_random_measure(infinite):
    """The mean of f(y) is the predictive law of one more point, and that of f(y)² of two."""
    density = infinite.density([-6.0])[..., 0]
    assert infinite.samples["residual_weight"].mean() > 0.01
    for power in (1, 2):
        assert_chain_mean(
            density**power, evidence(np.append(NORMAL.x, [-6.0] * power)) / evidence(NORMAL.x)
        )
    assert_close(infinite.log_predictive(-6.0), np.log(density.mean()), 1e-5)


def test_replicates_follow_the_predictive_density(infinite):
    grid = np.linspace(-1, 1, 201)
    inside = np.trapezoid(infinite.density(grid), grid)
    assert_mean((np.abs(infinite.simulate()) < 1).mean(1) - inside.ravel(), 0)


@pytest.mark.parametrize("loss", ["vi", "binder"])
def test_summaries_of_the_partition_are_the_exact_ones(infinite, loss):
    everything, probabilities, _ = exact.exact_posterior(NORMAL.log_marginal, 7, None, sigma=0.7)
    labels = np.array(
        [
            [next(k for k, b in enumerate(blocks) if i in b) for i in range(7)]
            for blocks in everything
        ]
    )
    together = labels[:, :, None] == labels[:, None]
    np.testing.assert_allclose(
        infinite.coclustering(),
        np.tensordot(probabilities, together, 1),
        atol=4.5 * 0.5 / np.sqrt(4000),
    )

    def expected_loss(partition):
        same = partition[:, None] == partition
        if loss == "binder":
            return probabilities @ (same != together).mean((1, 2))
        return probabilities @ np.log(
            same.sum(1) * together.sum(2) / (same & together).sum(2) ** 2
        ).mean(1)

    assert expected_loss(infinite.partition(loss)) < min(map(expected_loss, labels)) + 0.005


@SLOW
@pytest.mark.parametrize("chain_method", ["vectorized", "sequential"])
def test_the_kernel_runs_under_numpyro(chain_method):
    n = 4 if chain_method == "sequential" else None
    model = crm.NGGPMixture(NORMAL.components, n=n, alpha=1, sigma=0.4)
    kernel = crm.MixtureGibbs(model, max_clusters=16, keep_labels=True)
    mcmc = MCMC(
        kernel,
        num_warmup=200,
        num_samples=2000,
        num_chains=2,
        thinning=2,
        chain_method=chain_method,
        progress_bar=False,
    )
    mcmc.run(KEY, NORMAL.x, init_params={"labels": np.array([[0] * 7, [0, 1, 2, 3, 0, 1, 2]])})
    samples = mcmc.get_samples(group_by_chain=True)
    assert samples["labels"].shape == (2, 1000, 7)
    assert_chain_mean(samples["num_clusters"], 3.3091 if n else 4.9533)
    own = np.take_along_axis(np.asarray(samples["loc"]), np.asarray(samples["labels"]), 2)
    assert abs(own[..., -1].mean() - 2.5) < 0.3
    if n:
        replayed = Predictive(model, mcmc.get_samples(), return_sites=["weights"])(KEY)
        assert_close(replayed["weights"], mcmc.get_samples()["weights"], 1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Some donated buffers")
def test_the_kernel_warms_up_with_raw_keys_under_vmap_and_reaches_arviz():
    kernel = crm.MixtureGibbs(crm.NGGPMixture(NORMAL.components, n=None), max_clusters=16)
    mcmc = MCMC(
        kernel,
        num_warmup=20,
        num_samples=30,
        num_chains=2,
        chain_method=jax.vmap,
        progress_bar=False,
    )
    mcmc.warmup(jax.random.PRNGKey(0), NORMAL.x)
    mcmc.run(jax.random.PRNGKey(1), NORMAL.x)
    draw = {name: x[1, 7] for name, x in mcmc.get_samples(group_by_chain=True).items()}
    listed = stats.norm.pdf(NORMAL.x[:, None], draw["loc"], np.sqrt(draw["variance"]))
    rest = np.exp([NORMAL.log_marginal((row,)) for row in range(7)])
    expected = np.log(listed @ np.asarray(draw["weights"]) + draw["residual_weight"] * rest)
    found = az.from_numpyro(mcmc, log_likelihood=True)["log_likelihood"]["x"]
    assert_close(found[1, 7], expected, 1e-5)


@pytest.mark.slow
def test_the_kernel_takes_traced_data_and_any_arrival(quick_compile):
    arrival = crm.InverseGammaArrival(1.0)
    model = crm.NGGPMixture(FLAT, n=4, alpha=1, sigma=0.4, arrival=arrival)
    mcmc = MCMC(
        crm.MixtureGibbs(model),
        num_warmup=50,
        num_samples=1200,
        jit_model_args=True,
        progress_bar=False,
    )
    mcmc.run(KEY, NORMAL.x / 3)
    prior = crm.num_clusters_prior(crm.GeneralizedGammaProcess(1, 0.4), 7, 4, arrival)
    assert_chain_mean(mcmc.get_samples(group_by_chain=True)["num_clusters"], prior @ np.arange(8))


@pytest.mark.release
def test_the_kernel_takes_a_traced_prior():
    def draws(top):
        model = crm.NGGPMixture(FLAT, n=None, alpha=1, sigma=dist.Uniform(0.0, top))
        kernel = crm.MixtureGibbs(model, max_clusters=8)
        mcmc = MCMC(kernel, num_warmup=200, num_samples=2000, progress_bar=False)
        mcmc.run(KEY, NORMAL.x / 3)
        return mcmc.get_samples(group_by_chain=True)["sigma"]

    assert_chain_mean(jax.jit(draws)(0.5), 0.25)


def test_the_kernel_stops_when_its_clusters_fill():
    kernel = crm.MixtureGibbs(crm.NGGPMixture(n=None, alpha=20, sigma=0.5), max_clusters=3)
    with pytest.raises(Exception, match="larger max_clusters"):
        mcmc = MCMC(kernel, num_warmup=20, num_samples=20, progress_bar=False)
        mcmc.run(KEY, NORMAL.x)
        jax.block_until_ready(mcmc.get_samples())
        jax.effects_barrier()


@pytest.mark.parametrize(
    "kappa, tau, time", [(0.7, 1.0, "exact"), (3.5, 0.2, "asymptotic"), (1.0, 0.0, "exact")]
)
@pytest.mark.filterwarnings("ignore:time=.asymptotic. gives")
def test_gibbs_takes_any_gamma_kernel_and_time(kappa, tau, time):
    arrival = crm.GammaArrival(kappa)
    model = crm.NGGPMixture(FLAT, n=6, alpha=2, sigma=0.4, tau=tau, arrival=arrival, time=time)
    fit = model.fit(KEY, NORMAL.x / 3, progress_bar=False)
    # Whatever the data, the weights keep their prior: w^-1.4 exp(-τw) P(κ, κtw), by quadrature.
    w = np.exp(np.linspace(-60, 60, 24_001))
    levy = 2 / special.gamma(0.6) * w**-0.4 * np.exp(-tau * w) * 0.005
    log_s = np.log(6 * 0.4 * special.gamma(0.6) / 2 * special.poch(kappa - 0.4, 0.4)) / 0.4
    if time == "exact":
        log_s = optimize.brentq(lambda s: levy @ special.gammainc(kappa, np.exp(s) * w) - 6, -9, 30)
    mass = levy * special.gammainc(kappa, np.exp(log_s) * w)
    cdf = np.interp(fit.samples["log_weights"], np.log(w), (mass.cumsum() - mass / 2) / mass.sum())
    assert_chain_mean((cdf[..., None] < [0.1, 0.5, 0.9]).mean(2), [0.1, 0.5, 0.9])


def test_gibbs_takes_any_prior_on_each_hyperparameter():
    priors = {
        "alpha": (dist.LogNormal(3.0, 0.01), stats.lognorm(0.01, scale=np.exp(3))),
        "sigma": (dist.Uniform(0.1, 0.5), stats.uniform(0.1, 0.4)),
        "tau": (dist.Pareto(0.5, 2.0), stats.pareto(2, scale=0.5)),
    }
    model = crm.NGGPMixture(FLAT, n=9, **{name: pair[0] for name, pair in priors.items()})
    fit = model.fit(KEY, NORMAL.x / 3, progress_bar=False)
    for name, (_, peer) in priors.items():
        levels = peer.cdf(fit.samples[name])
        assert_chain_mean(levels[..., None] < [0.1, 0.5, 0.9], [0.1, 0.5, 0.9])


def test_fit_makes_room_for_more_clusters():
    model = crm.NGGPMixture(FLAT, n=None, alpha=10, sigma=0.7)
    fit = model.fit(
        KEY, np.random.default_rng(0).normal(size=150), num_samples=500, progress_bar=False
    )
    assert fit.num_clusters.max() > 64
    assert_chain_mean(
        fit.num_clusters,
        crm.num_clusters_prior(crm.GeneralizedGammaProcess(10, 0.7), 150) @ np.arange(151),
    )


@SLOW
def test_gibbs_takes_any_arrival_kernel():
    process, arrival = crm.GeneralizedGammaProcess(1, 0.4), crm.DeterministicArrival()
    model = crm.NGGPMixture(FLAT, n=6, alpha=1, sigma=0.4, arrival=arrival)
    fit = model.fit(
        KEY, NORMAL.x / 3, num_warmup=50, num_samples=400, num_chains=2, progress_bar=False
    )
    assert_chain_mean(
        fit.num_clusters, crm.num_clusters_prior(process, 7, 6, arrival) @ np.arange(8)
    )


@pytest.mark.release
@pytest.mark.parametrize("n", [None, 60])
@pytest.mark.filterwarnings("ignore:The chains disagree.* but agree on the density")
def test_large_data_mix_from_one_cluster_and_from_many(n):
    rng = np.random.default_rng(0)
    group = rng.choice(4, 3000, p=[0.4, 0.3, 0.2, 0.1])
    means, scales = np.array([-3, 0, 2.5, 6]), np.array([1, 0.5, 0.7, 1.5])
    fit = crm.NGGPMixture(n=n).fit(
        KEY, rng.normal(means[group], scales[group]), num_samples=1000, progress_bar=False
    )
    density = fit.density(means)
    truth = stats.norm.pdf(means[:, None], means, scales) @ [0.4, 0.3, 0.2, 0.1]
    assert (np.abs(density.mean((0, 1)) - truth) < 4 * density.std((0, 1))).all()
    assert (density.mean(1).std(0) < 0.3 * density.std((0, 1))).all()
