import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.distributions.censoring import log_interval_probability
from numpyro_crm.mixture.families.batches import (
    draw_atoms,
    log_marginals,
    log_predictives,
    weighted_statistics,
)
from numpyro_crm.mixture.families.moments import moments_by_label
from numpyro_crm.mixture.families.normal_mixture import log_normal_mixture
from numpyro_crm.mixture.results.posterior import Posterior
from numpyro_crm.mixture.results.replicates import replicates
from numpyro_crm.mixture.results.scan import LOG_DENSITY
from numpyro_crm.numerics.triangular import cholesky, invert_factor
from tests.checks import assert_close, assert_mean
from tests.mixture.families import EXAMPLES, prepared

pytestmark = pytest.mark.usefixtures("quick_compile")
SLOW = pytest.mark.slow


@pytest.mark.parametrize("name", EXAMPLES)
def test_conjugate_families_match_scipy(name, float64):
    example = EXAMPLES[name]
    problem, _, dataset = prepared(*example[:3])
    family, data, labels = problem.family, problem.data, np.array([0, 1, 0, 1, 1, 0, 2])
    formulas, rows = family.formulas(), family.native_rows(data)
    stats = weighted_statistics(formulas, rows, labels == np.arange(4)[:, None])
    left_out = dataset.schema.units.log_jacobian(data) + family.log_carrier(data) + np.zeros(7)

    def marginal(*block):
        return example.log_marginal(block) - left_out[list(block)].sum()

    expected = [marginal(0, 2, 5), marginal(1, 3, 4), marginal(6), 0]
    assert_close(log_marginals(formulas, stats), expected, 1e-10)
    predictive = log_predictives(formulas, stats, rows)
    assert_close(predictive[::3, 3], [marginal(0, 2, 3, 5) - marginal(0, 2, 5), marginal(3)], 1e-10)
    prior_predictive = family.log_prior_predictive(data) - family.log_carrier(data)
    assert_close(prior_predictive, list(map(marginal, range(7))), 1e-10)
    cache = np.zeros((4, *formulas.shapes[1]))
    formulas.refresh(stats, cache, 1)
    assert_close(
        formulas.log_predictive(rows, 3, cache, 1, 1), marginal(1, 3, 4) - marginal(1, 4), 1e-10
    )
    moments = moments_by_label(family.features(data), labels, 4, family.second_moments)
    assert_close(
        log_marginals(formulas, family.statistics(jax.device_get(moments))), expected, 1e-10
    )

    # Native code, the tuned JAX density and the plain likelihood agree, and average as they should.
    atoms = family.unpack(
        draw_atoms(np.random.default_rng(0), formulas, stats, np.zeros((50_000, 1)))
    )
    posterior = Posterior(family, np.ones((50_000, 1)), atoms, {}, 0, np.arange(50_000))
    likelihood, few = posterior.stack(LOG_DENSITY, data), {k: x[:3] for k, x in atoms.items()}
    assert_close(likelihood[:3], family.likelihood(few, data).log_prob(data.x), 1e-10)
    assert_close(
        likelihood[:3], family.log_likelihood({k: x[:, 0] for k, x in few.items()}, data), 1e-10
    )
    assert_mean(np.exp(likelihood - family.log_carrier(data)), np.exp(predictive[0]))

    one = posterior.take(np.zeros(20_000, int))
    law = family.likelihood({k: x[0] for k, x in atoms.items()}, data)
    found = (np.concatenate(list(replicates(0, one, data))) - np.asarray(law.mean)) / np.sqrt(
        np.asarray(law.variance)
    )
    assert_mean(np.stack([found, found**2 - 1], 1), 0)


def test_large_counts_keep_their_float32_digits():
    x = np.array([1e6, 1e6 + 900, 1e6 - 1500])
    problem = prepared(crm.PoissonComponents(1, 1e-6), x, None).problem.on_device()
    found = problem.family.log_likelihood({"rate": jnp.array([1e6])}, problem.data)
    assert_close(found[0], stats.poisson.logpmf(x, 1e6), 1e-4)


@SLOW
def test_moments_of_twenty_million_rows_are_right_in_float32():
    x = np.tile(np.random.default_rng(0).normal(3, 0.01, 2000).astype(np.float32), 10_000)
    labels = (np.arange(len(x)) % 2000 == 0).astype(np.int32)
    found = jax.jit(moments_by_label, static_argnums=(2, 3))(x[:, None], labels, 2, "full")
    size, centre, first, second = (np.asarray(part[0], float).item() for part in found)
    values = x[1:2000].astype(float)
    assert size == 19_990_000
    assert_close(centre + first / size, values.mean(), 1e-8)
    assert_close((second / size - (first / size) ** 2) / values.var(), 1, 1e-5)


def test_a_zero_weight_leaves_the_gradient_finite(bits):
    def density(log_weights, loc):
        return log_normal_mixture(log_weights, loc, jnp.ones(3), jnp.array([0.3]))[0]

    value, gradient = jax.jit(jax.value_and_grad(density, (0, 1)))(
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

    tuned = jax.jit(jax.value_and_grad(lambda *a: log_normal_mixture(*a).sum(), range(4)))
    found = tuned(*arguments)
    with jax.enable_x64(True):
        expected = jax.jit(jax.value_and_grad(plain, range(4)))(
            *(x.astype(float) for x in arguments)
        )
    jax.tree.map(lambda a, b: assert_close(np.asarray(a) / np.asarray(b), 1, 5e-3), found, expected)


@pytest.mark.parametrize(
    "make, peer, far",
    [
        (lambda s: dist.Normal(0.5, s), stats.norm(0.5, 1.5), 60.5),
        pytest.param(
            lambda s: dist.LogNormal(0.5, s),
            stats.lognorm(1.5, scale=np.exp(0.5)),
            1e20,
            marks=SLOW,
        ),
        pytest.param(
            lambda s: dist.Gamma(2.5, s), stats.gamma(2.5, scale=1 / 1.5), 300.0, marks=SLOW
        ),
        (lambda s: dist.Exponential(s), stats.expon(scale=1 / 1.5), 300.0),
        pytest.param(
            lambda s: dist.Weibull(s, 0.8), stats.weibull_min(0.8, scale=1.5), 1e3, marks=SLOW
        ),
        (lambda s: dist.Laplace(0.5, s), stats.laplace(0.5, 1.5), 300.0),
        (lambda s: dist.Logistic(0.5, s), stats.logistic(0.5, 1.5), 300.0),
        pytest.param(lambda s: dist.StudentT(5.0, 0.5, s), stats.t(5, 0.5, 1.5), 1e6, marks=SLOW),
        pytest.param(lambda s: dist.Beta(s, 30.0), stats.beta(1.5, 30), 0.875, marks=SLOW),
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
def test_the_remainder_gives_intervals_their_prior_predictive_probability(name, float64):
    example = EXAMPLES[name]
    narrow = crm.Censored(example.x - 1e-3, example.x + 1e-3)
    problem = prepared(example.components, narrow, example.covariates).problem
    atoms = {name: np.ones((1, 1, *shape)) for name, shape in problem.family.atom_shapes.items()}
    unlisted = Posterior(problem.family, np.array([[0.0, 1.0]]), atoms, {}, 0, np.arange(1))
    expected = [example.log_marginal((row,)) + np.log(2e-3) for row in range(7)]
    assert_close(unlisted.stack(LOG_DENSITY, problem.data)[0], expected, 1e-6)


def test_a_categorical_likelihood():
    problem = prepared(crm.Components(dist.Dirichlet(np.ones(3)), dist.Categorical), [0, 2, 1])[0]
    found = problem.family.log_likelihood({"atom": jnp.array([[0.2, 0.3, 0.5]])}, problem.data)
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
