"""What was rewritten to compile quickly, against SciPy and NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from numpyro_crm.distributions.factor_laws import InverseWishartFactor, NormalGivenFactor
from numpyro_crm.mixture.families.bijections import bijection
from tests.checks import assert_close

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")


def factors(rng, count, d):
    roots = rng.normal(size=(count, d, d + 3))
    return np.linalg.cholesky(roots @ roots.mT)


@pytest.mark.parametrize("d", [2, 5])
def test_the_densities_are_those_of_scipy(d):
    rng = np.random.default_rng(d)
    (scale,), values, x = factors(rng, 1, d), factors(rng, 3, d), rng.normal(size=(3, d))
    law, covariances = stats.invwishart(d + 1.5, scale @ scale.T), values @ values.mT
    jacobians = d * np.log(2) + np.log(values.diagonal(0, 1, 2)) @ np.arange(d, 0, -1)
    log_prob = jax.jit(lambda value: InverseWishartFactor(d + 1.5, scale).log_prob(value))
    assert_close(log_prob(values), law.logpdf(covariances.T) + jacobians, 1e-10)
    assert (log_prob(-values) == -np.inf).all() and (log_prob(values.mT) == -np.inf).all()
    normal = jax.jit(lambda: NormalGivenFactor(np.ones(d), values, 0.3).log_prob(x[0]))()
    expected = [stats.multivariate_normal(np.ones(d), c / 0.3).logpdf(x[0]) for c in covariances]
    assert_close(normal, expected, 1e-10)


@pytest.mark.parametrize("d", [2, 5])
def test_the_gradients_are_those_of_numpyro(d):
    rng = np.random.default_rng(d)
    point = d + 1.5, factors(rng, 1, d)[0], factors(rng, 3, d), rng.normal(size=d), 0.3

    def ours(df, scale, factor, loc, precision):
        normal = NormalGivenFactor(loc, factor, precision).log_prob(np.ones((3, d)))
        return (InverseWishartFactor(df, scale).log_prob(factor) + normal).sum()

    def theirs(df, scale, factor, loc, precision):
        normal = dist.MultivariateNormal(loc, scale_tril=factor / jnp.sqrt(precision))
        wishart = dist.InverseWishartCholesky(df, scale_tril=scale)
        return (wishart.log_prob(factor) + normal.log_prob(np.ones((3, d)))).sum()

    found, expected = (jax.jit(jax.grad(f, range(5)))(*point) for f in (ours, theirs))
    for first, second in zip(found, expected, strict=True):
        assert_close(first, second, 1e-9)


@pytest.mark.parametrize("d", [1, 2, 5, 17])
def test_the_map_onto_factors_is_that_of_numpyro(d):
    x = np.random.default_rng(d).normal(size=(3, d * (d + 1) // 2))
    ours, theirs = (f(dist.constraints.lower_cholesky) for f in (bijection, dist.biject_to))
    factor = jax.jit(lambda x: theirs(x))(x)
    assert_close(jax.jit(lambda x: ours(x))(x), factor, 1e-14)
    assert_close(jax.jit(lambda y: ours.inv(y))(factor), x, 1e-12)
