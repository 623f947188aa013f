"""The guide's density, its starts, and how near SVI comes to the Gibbs sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Predictive, Trace_ELBO, log_likelihood
from numpyro.infer.util import log_density
from scipy import special, stats

import numpyro_crm as crm
from numpyro_crm.mixture.families.bijections import bijection
from numpyro_crm.mixture.methods.svi import run
from numpyro_crm.mixture.methods.svi.guide import draw_sites, factors_of
from numpyro_crm.mixture.methods.svi.start import find_starts
from tests.checks import assert_close
from tests.mixture.families import PLANE, prepared

KEY = jax.random.key(0)
SLOW, RELEASE = pytest.mark.slow, pytest.mark.release
GALAXIES, GRID = crm.datasets.galaxies(), np.linspace(2, 42, 300)


@SLOW
@pytest.mark.parametrize("arrival", [None, crm.DeterministicArrival()])
def test_the_density_of_the_guide_is_that_of_its_map(arrival, float64, quick_compile):
    problem = prepared(None, PLANE, n=9, arrival=arrival).problem
    start = jax.tree.map(lambda x: x[0], find_starts(KEY, problem, 1)[0])
    factors, rng = factors_of(problem, start._replace(is_settled=0.0)), np.random.default_rng(0)
    change, noise = 0.2 * rng.normal(size=factors.change_shape), rng.normal(size=factors.size)
    maps = {
        "scale_tril": bijection(dist.constraints.lower_cholesky),
        "base_scale_matrix": bijection(dist.constraints.positive_definite),
    }

    def flat(noise):
        values, log_densities = draw_sites(problem, factors, change, noise)
        entries = [x[..., *np.tril_indices(2)] if k in maps else x for k, x in values.items()]
        return jnp.concatenate([x.ravel() for x in entries]), sum(log_densities.values())

    slope, found = jax.jit(jax.jacfwd(flat, has_aux=True))(noise)
    assert_close(found, stats.norm.logpdf(noise).sum() - np.linalg.slogdet(slope)[1], 1e-8)


@SLOW
def test_the_guide_has_the_loss_of_fit_in_the_units_of_the_data(float64, quick_compile):
    model = crm.NGGPMixture(n=None, atoms=9)
    problem, _, data = prepared(None, PLANE, n=None, atoms=9)
    log_q, trace = log_density(handlers.seed(model.guide, 0), (PLANE,), {}, {})
    log_p, _ = log_density(handlers.replay(model, trace), (PLANE,), {}, {})
    noise, starts = (trace[name]["value"] for name in ("_mixture_noise", "mixture_starts"))
    index = int(stats.norm.cdf(noise[0]) * len(starts.occupied))
    factors = factors_of(problem, jax.tree.map(lambda x: x[index], starts))
    change = np.zeros(factors.change_shape)
    loss = jax.jit(run._negative_elbo)(problem, problem.data, factors, change, noise[1:])
    assert_close(log_q - log_p, loss + 7 * np.log(data.schema.units.scale).sum(), 1e-9)


def assert_near_gibbs(model, density, samples):
    gibbs = model.fit(KEY, GALAXIES, progress_bar=False)
    assert np.trapezoid(np.abs(density - np.exp(gibbs.log_predictive(GRID))), GRID) / 2 < 0.06
    for name in ("alpha", "sigma"):
        truth = gibbs.samples[name]
        assert abs(samples[name].mean() - truth.mean()) < truth.std() / 2 < samples[name].std()
    assert np.log(samples["base_rate"]).std() > np.log(gibbs.samples["base_rate"]).std() / 4


@pytest.mark.parametrize("n", [pytest.param(50, marks=SLOW), pytest.param(None, marks=RELEASE)])
def test_svi_is_near_gibbs_on_the_galaxies(n):
    model = crm.NGGPMixture(n=n)
    for seed in range(3):
        fit = model.fit(jax.random.key(seed), GALAXIES, method="svi", progress_bar=False)
        assert_near_gibbs(model, np.exp(fit.log_predictive(GRID)), fit.samples)
    assert "approximate" in str(fit)


@RELEASE
@pytest.mark.parametrize("n", [50, None])
def test_the_guide_is_as_near_under_numpyro(n):
    model = crm.NGGPMixture(n=n)
    svi = SVI(model, model.guide, numpyro.optim.Adam(0.01), Trace_ELBO())
    params = svi.run(KEY, 3000, GALAXIES, progress_bar=False).params
    draws = Predictive(model.guide, params=params, num_samples=1000)(KEY, GALAXIES)
    fixed = crm.NGGPMixture(crm.NormalComponents(GALAXIES.mean()), n=n, rounding=None)
    log_densities = log_likelihood(fixed, draws, GRID)["x"]
    assert_near_gibbs(model, np.exp(special.logsumexp(log_densities, 0)) / 1000, draws)


def test_starts_that_disagree_warn():
    log_densities = np.random.default_rng(0).normal(size=(4, 50, 30))
    log_densities[3] += 10
    run._warn_if_starts_disagree(log_densities)
    log_densities[2] += 10
    with pytest.warns(UserWarning, match="starts disagree: 2 of 4"):
        run._warn_if_starts_disagree(log_densities)


@pytest.mark.parametrize(
    "components",
    [
        pytest.param(crm.Components(dist.Gamma(0.1, 0.1), dist.Poisson), marks=SLOW),
        pytest.param(crm.Components(dist.Gamma(0.01, 0.01), dist.Poisson), marks=RELEASE),
        pytest.param(crm.PoissonComponents(0.1, 0.1), marks=RELEASE),
    ],
)
def test_prior_draws_that_underflow_do_not_stop_it(components, quick_compile):
    x = np.random.default_rng(0).poisson(np.repeat([2, 20], 50))
    model = crm.NGGPMixture(components, alpha=dist.Gamma(0.1, 0.1))
    for seed in range(4):
        fit = model.fit(jax.random.key(seed), x, method="svi", progress_bar=False)
        assert_close(np.bincount(fit.partition())[:2] / 50, 1, 0.05)


@pytest.mark.parametrize("n", [20, None])
def test_many_rows_get_the_posterior_of_their_groups(n):
    rng = np.random.default_rng(0)
    group = rng.choice(3, 20_000, p=[0.7, 0.295, 0.005])
    x = rng.normal(10.0 * group)
    fit = crm.NGGPMixture(n=n).fit(KEY, x, method="svi", num_samples=200, progress_bar=False)
    assert (fit.partition() == group).mean() > 0.999
    sizes, grid = np.bincount(group), np.linspace(15, 25, 101)
    share = np.trapezoid(fit.density(grid)[0], grid)
    error = sizes[2] ** 0.5 / len(x)
    assert abs(share.mean() - sizes[2] / len(x)) < error / 2 and 0.75 < share.std() / error < 1.3
