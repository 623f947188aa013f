"""What was rewritten to compile quickly, against SciPy and NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from numpyro_crm.mixture.svi.bijections import bijection
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.distributions.factor_laws import InverseWishartFactor, NormalGivenFactor
from numpyro_crm.mixture.preparation import prepare
from numpyro_crm.mixture.svi import run as svi
from numpyro_crm.mixture.svi.factors import Factors
from numpyro_crm.mixture.svi.guide import guide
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


@pytest.mark.slow
def test_the_loss_of_svi_is_that_of_the_guide_site_by_site():
    rng = np.random.default_rng(0)
    problem = prepare(crm.NGGPMixture(n=3, sigma=0), rng.normal(size=(9, 2)))[0]
    shapes = {"alpha": (), "loc": (3, 2), "log_weights": (3,), "scale_tril": (3, 3)}
    shapes |= {"base_df": (), "base_mean_precision": (), "base_scale_matrix": (3,)}
    shapes = dict(sorted(shapes.items()))
    start = {name: (rng.normal(size=s), rng.uniform(0.1, 0.3, s)) for name, s in shapes.items()}
    change = rng.normal(size=(2, 24))

    @jax.jit
    def both(key):
        flat = Factors(start)
        given = {f"{name}_guess": x for name, x in flat.by_site(flat.guess).items()}
        given |= {f"{name}_change": x for name, x in flat.by_site(change).items()}
        options = {"centred": True}
        log_q, trace = log_density(handlers.seed(guide, key), (problem, None), options, given)
        log_p, _ = log_density(handlers.replay(problem.model, trace), (), options, {})
        noise = []
        for name in shapes:
            site = trace["_relative_weights" if name == "log_weights" else name]
            normal, value = site["fn"], site["value"]
            if name != "log_weights":
                normal, value = normal.base_dist, normal.transforms[0].inv(value)
            normal = getattr(normal, "base_dist", normal)
            noise.append(jnp.ravel((value - normal.loc) / normal.scale))
        loss = svi._negative_elbo(problem, problem.data, flat, change, jnp.concatenate(noise))
        return loss, log_q - log_p

    assert_close(*both(jax.random.key(0)), 1e-10)
