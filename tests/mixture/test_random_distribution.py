"""The mixture as the prior of a latent site."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_crm as crm
from tests import exact
from tests.checks import assert_chain_mean, assert_close, assert_mean, assert_uniform
from tests.mixture.families import EXAMPLES, X

KEY = jax.random.key(0)
NORMAL = EXAMPLES["normal"].components
GIVEN = {
    "loc": np.array([-2.0, 0, 2]),
    "variance": np.ones(3),
    "weights": np.array([0.1, 0.3, 0.2]),
}


def law_of(mixture, given, *shape):
    return handlers.condition(handlers.seed(mixture.random_distribution, 0), given)(*shape)


def test_the_law_is_the_mixture_with_its_remainder():
    law = law_of(crm.NGGPMixture(NORMAL, n=None, alpha=1, sigma=0.4), GIVEN)
    fresh, values = stats.t(4, scale=2.75**0.5), X[:6].reshape(2, 3)
    terms = np.dstack(
        [
            stats.norm.pdf(values[..., None], GIVEN["loc"]) * GIVEN["weights"],
            0.4 * fresh.pdf(values),
        ]
    )
    assert_close(law.component_log_probs(values), np.log(terms), 1e-5)
    assert_close(jax.jit(lambda law: law.log_prob(values))(law), np.log(terms.sum(-1)), 1e-5)
    shares = (terms / terms.sum(-1, keepdims=True)).reshape(6, 4)
    labels = np.array(list(np.ndindex(*[4] * 6)))
    clusters = [len(set(row) - {3}) + list(row).count(3) for row in labels]
    expected = shares[np.arange(6), labels].prod(1) @ clusters
    assert_close(law.expected_num_clusters(values), expected, 1e-5)
    x = np.asarray(jax.jit(lambda: law.sample(KEY, (100, 100)))()).ravel()
    assert_uniform(stats.norm.cdf(x[:, None], GIVEN["loc"]) @ GIVEN["weights"] + 0.4 * fresh.cdf(x))


def test_one_model_holds_two_mixtures_of_any_shape():
    def model():
        with handlers.scope(prefix="a"):
            first = crm.NGGPMixture(n=4).random_distribution()
        with handlers.scope(prefix="b"):
            second = crm.NGGPMixture(n=None).random_distribution((2,))
        with numpyro.plate("group", 5), numpyro.plate("time", 3):
            return numpyro.sample("u", first), numpyro.sample("v", second)

    def run():
        log_joint, trace = log_density(handlers.seed(model, 0), (), {}, {})
        return log_joint, {name: trace[name]["value"] for name in ("u", "v", "a/loc", "b/base_df")}

    shapes = {name: x.shape for name, x in jax.eval_shape(run)[1].items()}
    assert shapes == {"u": (3, 5), "v": (3, 5, 2), "a/loc": (4,), "b/base_df": ()}


def test_misuse_is_named():
    def in_plate():
        with numpyro.plate("study", 3):
            crm.NGGPMixture().random_distribution()

    uniform = crm.Components(dist.LogNormal(), lambda top: dist.Uniform(0.0, top))
    for call, message in [
        (crm.NGGPMixture(uniform).random_distribution, "support moves"),
        (in_plate, "before the plate 'study'"),
        (lambda: crm.NGGPMixture().random_distribution(3), "event_shape must be"),
        (lambda: crm.NGGPMixture(NORMAL).random_distribution((3,)), "gives values of shape"),
        (crm.NGGPMixture(crm.RegressionComponents()).random_distribution, "regressions"),
    ]:
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(handlers.seed(call, 0))


def test_a_base_measure_scaled_to_latent_values_warns_and_traced_data_do_not():
    def joint(components):
        model = handlers.seed(crm.NGGPMixture(components, n=3, alpha=1, sigma=0.4), 0)
        return jax.jit(lambda x, loc: log_density(model, (x,), {}, {"loc": loc})[0])

    arguments = jnp.asarray(X), jnp.zeros(3)
    with pytest.warns(UserWarning, match=r"latent.*random_distribution"):
        jax.eval_shape(jax.grad(joint(None)), *arguments)
    jax.eval_shape(jax.grad(joint(None), 1), *arguments)
    jax.eval_shape(jax.grad(joint(NORMAL)), *arguments)


@pytest.mark.parametrize(
    "n", [pytest.param(None, marks=pytest.mark.slow), pytest.param(4, marks=pytest.mark.release)]
)
def test_random_effects_have_the_exact_posterior(n):
    """With normal components of a known variance, a cluster's observations are jointly normal."""
    components = crm.NormalComponents(0, 0.1, 1e4, 0.25e4)

    def model():
        law = crm.NGGPMixture(components, n=n, alpha=1, sigma=0.4).random_distribution()
        with numpyro.plate("study", 7):
            effects = numpyro.sample("effects", law)
            numpyro.sample("y", dist.Normal(effects, 0.5), obs=X)
        numpyro.deterministic("clusters", law.expected_num_clusters(effects))

    def marginal(block):
        return stats.multivariate_normal.logpdf(X[list(block)], cov=2.5 + np.eye(len(block)) / 2)

    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(KEY)
    draws = mcmc.get_samples(group_by_chain=True)
    partitions, probabilities, _ = exact.exact_posterior(marginal, 7, n)
    assert_chain_mean(
        draws["clusters"], exact.clusters_pmf(partitions, probabilities) @ np.arange(8)
    )
    blocks = [next(list(b) for b in each if 6 in b) for each in partitions]
    means = [(X[6] + X[b].sum() / (len(b) + 0.2)) / 2 for b in blocks]
    assert_chain_mean(draws["effects"][..., 6], probabilities @ means)


def test_far_more_latent_values_than_the_atoms_suit_warn():
    def log_prob(values):
        return law_of(crm.NGGPMixture(n=None), {}).log_prob(values)

    jax.eval_shape(log_prob, np.zeros(300))
    with pytest.warns(UserWarning, match="atoms may be too few for 5,000 latent values"):
        jax.eval_shape(log_prob, np.zeros(5000))


def test_the_moments_and_the_cdf_include_the_remainder():
    law = law_of(crm.NGGPMixture(NORMAL, n=None, alpha=1, sigma=0.4), GIVEN)
    (loc, _, weights), fresh = GIVEN.values(), stats.t(4, scale=2.75**0.5)
    mean = weights @ loc
    assert_close(law.mean, mean, 1e-6)
    assert_close(law.variance, weights @ (1 + loc**2) + 0.4 * fresh.var() - mean**2, 1e-5)
    values = X[:6].reshape(2, 3)
    expected = stats.norm.cdf(values[..., None], loc) @ weights + 0.4 * fresh.cdf(values)
    assert_close(law.cdf(values), expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "components, shape",
    [
        (crm.PoissonComponents(1.5, 0.2), ()),
        (crm.DiagonalNormalComponents([0, 11], 0.2, 6, [0.5, 1.5]), (2,)),
        (crm.MultivariateNormalComponents([0, 11], 0.2, 12, [[1, 0.4], [0.4, 3]]), (2,)),
        (crm.Components(dist.Normal(1.0, 2.0), lambda loc: dist.Laplace(loc, 1.0)), ()),
    ],
)
def test_the_moments_and_the_cdf_are_those_of_the_draws(components, shape, quick_compile):
    mixture = crm.NGGPMixture(components, n=None, atoms=3, alpha=1, sigma=0.4)
    law = law_of(mixture, {"weights": GIVEN["weights"]}, shape)
    x = np.asarray(law.sample(KEY, (50_000,)))
    assert_mean(x, law.mean)
    assert_mean((x - law.mean) ** 2, law.variance)
    if not shape:
        assert_mean(x[:, None] <= np.array([1.0, 3.0]), law.cdf(np.array([1.0, 3.0])))
