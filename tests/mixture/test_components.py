import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.mixture.components.censoring import log_interval_probability
from numpyro_crm.mixture.components.normal_mixture import log_normal_mixture
from numpyro_crm.mixture.components.triangular import cholesky, invert_factor
from numpyro_crm.mixture.problem import prepare
from tests import exact
from tests.checks import assert_close, assert_mean
from tests.mixture.families import EXAMPLES

pytestmark = pytest.mark.usefixtures("quick_compile")
PRIOR = crm.NGGPMixture().prior


@pytest.mark.parametrize("name", EXAMPLES)
def test_conjugate_families_match_scipy(name, float64):
    example = EXAMPLES[name]
    problem, _, _, units = prepare(PRIOR, example.components, example.x, example.covariates)
    family, jacobian = problem.family, units.log_jacobian(problem.data)
    labels = jnp.array([0, 1, 0, 1, 1, 0, 2])

    @jax.jit
    def compute(data):
        features = family.features(data)
        moments = family.moments_by_label(features, labels, 4)
        shared = family.moments_by_share(features, jax.nn.one_hot(labels, 4, axis=0))
        moved = family.combine(moments, family.single(features[1], jnp.array([1.0, -1, 0, 0])))
        many = jax.tree.map(lambda x: jnp.repeat(x[:1], 100_000, 0), moments)
        atoms = family.sample_posterior(jax.random.key(0), many)
        plain = family.likelihood(
            jax.tree.map(lambda x: x[:3, None], atoms), data.covariates
        ).log_prob(data.x)
        marginals = [family.log_marginal(x) for x in (moments, shared, moved)]
        return (
            marginals,
            family.log_predictive(moments, features),
            family.log_density(atoms, data),
            plain,
        )

    (by_label, by_share, moved), predictive, likelihood, plain = compute(problem.on_device().data)

    def marginal(*block):
        return example.log_marginal(block) - len(block) * jacobian

    assert_close(
        [by_label, by_share], [marginal(0, 2, 5), marginal(1, 3, 4), marginal(6), 0], 1e-10
    )
    assert_close(moved[:2], [marginal(0, 1, 2, 5), marginal(3, 4)], 1e-10)
    assert_close(predictive[::3, 3], [marginal(0, 2, 3, 5) - marginal(0, 2, 5), marginal(3)], 1e-10)
    assert_close(likelihood[:3], plain, 1e-10)
    assert_mean(np.exp(likelihood), np.exp(predictive[0]))


def test_large_counts_keep_their_float32_digits():
    x = np.array([1e6, 1e6 + 900, 1e6 - 1500])
    problem = prepare(PRIOR, crm.PoissonComponents(1, 1e-6), x, None).problem.on_device()
    family = problem.family
    moments = family.moments_by_label(family.features(problem.data), jnp.zeros(3, int), 1)
    assert_close(family.log_marginal(moments), exact.poisson_marginal(x, 1, 1e-6)((0, 1, 2)), 1e-4)


def test_a_zero_weight_leaves_the_gradient_finite(bits):
    def density(log_weights, loc):
        return log_normal_mixture(log_weights, loc, jnp.ones(3), jnp.array([0.3]))[0]

    value, gradient = jax.value_and_grad(density, (0, 1))(
        jnp.log(jnp.array([0, 0.5, 0.5])), jnp.arange(3.0)
    )
    assert_close(value, -1.593803, 1e-6)
    assert np.isfinite(gradient).all()


def test_the_tuned_gradient_holds_for_narrow_components_far_out():
    arguments = (
        np.float32([-1, -0.5]),
        np.float32([3, 3.002]),
        np.float32([1e-6, 4e-6]),
        np.float32([2.9995, 3.001, 3.004]),
    )

    def plain(log_weights, loc, variance, x):
        return jax.nn.logsumexp(
            log_weights + dist.Normal(loc, jnp.sqrt(variance)).log_prob(x[:, None]), 1
        ).sum()

    found = jax.value_and_grad(lambda *a: log_normal_mixture(*a).sum(), range(4))(*arguments)
    with jax.enable_x64(True):
        expected = jax.value_and_grad(plain, range(4))(*(x.astype(float) for x in arguments))
    jax.tree.map(lambda a, b: assert_close(np.asarray(a) / np.asarray(b), 1, 5e-3), found, expected)


@pytest.mark.parametrize(
    "make, peer, far",
    [
        (lambda s: dist.Normal(0.5, s), stats.norm(0.5, 1.5), 60.5),
        (lambda s: dist.LogNormal(0.5, s), stats.lognorm(1.5, scale=np.exp(0.5)), 1e20),
        (lambda s: dist.Gamma(2.5, s), stats.gamma(2.5, scale=1 / 1.5), 300.0),
        (lambda s: dist.Exponential(s), stats.expon(scale=1 / 1.5), 300.0),
        (lambda s: dist.Weibull(s, 0.8), stats.weibull_min(0.8, scale=1.5), 1e3),
        (lambda s: dist.Laplace(0.5, s), stats.laplace(0.5, 1.5), 300.0),
        (lambda s: dist.Logistic(0.5, s), stats.logistic(0.5, 1.5), 300.0),
        (lambda s: dist.StudentT(5.0, 0.5, s), stats.t(5, 0.5, 1.5), 1e6),
        (lambda s: dist.Beta(s, 30.0), stats.beta(1.5, 30), 0.875),
    ],
)
def test_censored_probabilities_hold_in_the_far_tails(make, peer, far, bits):
    lower, upper = np.array([[-np.inf, 0.2], [0.1, 0.3], [0.6, 0.7], [far, np.inf], [0.3, 0.3]]).T
    expected = [
        peer.logcdf(0.2),
        np.log(peer.cdf(0.3) - peer.cdf(0.1)),
        np.log(peer.sf(0.6) - peer.sf(0.7)),
        peer.logsf(far),
    ]
    found, slope = jax.jit(
        lambda s: (lambda f: (f(s), jax.jacrev(f)(s)))(
            lambda s: log_interval_probability(make(s), jnp.asarray(lower), jnp.asarray(upper))
        )
    )(1.5)
    assert_close(found[:4], expected, 1e-10 if bits == 64 else 1e-4)
    assert np.isfinite(slope).all()


def test_forty_standard_deviations_out(bits):
    lower, upper = jnp.array([40, -np.inf, 40]), jnp.array([np.inf, -40, 41])
    assert_close(log_interval_probability(dist.Normal(), lower, upper), -804.608442, 1e-6)


def test_intervals_that_are_tiny_or_outside_the_support():
    found = log_interval_probability(
        dist.Exponential(), jnp.array([1.0, -np.inf]), jnp.array([1 + 2**-22, -1])
    )
    assert_close(found[0], -1 - 22 * np.log(2), 1e-6)
    assert found[1] == -np.inf


@pytest.mark.parametrize("name", ["normal", "regression"])
def test_unlisted_atoms_give_intervals_their_prior_predictive_probability(name, float64):
    example = EXAMPLES[name]
    narrow = crm.Censored(example.x - 1e-3, example.x + 1e-3)
    problem = prepare(PRIOR, example.components, narrow, example.covariates).problem
    expected = [example.log_marginal((row,)) + np.log(2e-3) for row in range(7)]
    assert_close(jax.jit(problem.family.log_prior_predictive)(problem.data), expected, 1e-6)


def test_a_categorical_likelihood():
    family = crm.Components(dist.Dirichlet(np.ones(3)), dist.Categorical)
    data = prepare(PRIOR, family, [0, 2, 1], None).problem.data
    found = family.log_likelihood({"atom": jnp.array([[0.2, 0.3, 0.5]])}, data)
    assert_close(np.exp(found), [[0.2, 0.5, 0.3]], 1e-6)


def test_a_point_far_from_every_component():
    found = log_normal_mixture(
        jnp.log(jnp.full(2, 0.5)), jnp.arange(2.0), jnp.ones(2), jnp.array([0.5, 101])
    )
    assert_close(found, [stats.norm.logpdf(0.5), stats.norm.logpdf(100) - np.log(2)], 1e-6)


@pytest.mark.parametrize("size", [1, 3, 5])
def test_small_factors_match_lapack(size, float64):
    matrices = stats.wishart(size + 2, np.eye(size)).rvs(4, random_state=0).reshape(4, size, size)
    factor = cholesky(jnp.asarray(matrices))
    assert_close(
        [factor, invert_factor(factor)],
        [np.linalg.cholesky(matrices), np.linalg.inv(factor)],
        1e-12,
    )
