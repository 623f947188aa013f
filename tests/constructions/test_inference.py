"""The constructions as priors in NumPyro models, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import log_density

import numpyro_crm as crm
from tests.checks import assert_chain_mean, assert_close, assert_same_law
from tests.definitions import GGP, SBP, GaussianTemperedProcess, LogLogisticArrival

KEY = jax.random.key(0)
SLOW = pytest.mark.slow
COUNTS = np.array([9, 4, 0, 1, 0, 0])


def hierarchical(construction, family, arrival=None, n=6, centered=False):
    def model(counts=None):
        alpha = numpyro.sample("alpha", dist.Gamma(2.0, 1.0))
        sigma = numpyro.sample("sigma", dist.Beta(2.0, 3.0))
        law = construction(family(alpha, sigma), n, arrival, centered=centered)
        log_w = numpyro.sample("w", crm.LogSpace(law))
        if counts is not None:
            numpyro.factor("counts", (counts * log_w - 10 * jnp.exp(log_w)).sum())

    return model


def non_centred(model):
    return handlers.reparam(model, config={"w": crm.NonCenteredReparam()})


def run_nuts(model, *arguments, draws=2000):
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=draws, progress_bar=False)
    mcmc.run(KEY, *arguments)
    return mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields()["diverging"].mean()


@pytest.mark.release
@pytest.mark.parametrize(
    "construction, family, arrival",
    [
        # The next test has the other three pairs.
        (crm.IID, SBP, None),
        (crm.Exchangeable, GGP, None),
        (crm.Sequential, SBP, None),
        (crm.Sequential, GGP, crm.DeterministicArrival()),
        (crm.IID, GaussianTemperedProcess, LogLogisticArrival(3.0)),
    ],
)
def test_without_data_nuts_returns_the_hyperpriors(construction, family, arrival, quick_compile):
    draws = 2000 if family in (GGP, SBP) else 500
    samples, diverging = run_nuts(hierarchical(construction, family, arrival, 20), draws=draws)
    assert diverging < 0.01
    for site, mean, variance in [("alpha", 2, 2), ("sigma", 0.4, 0.04)]:
        assert_chain_mean(samples[site], mean)
        assert_chain_mean((samples[site] - mean) ** 2, variance)


@pytest.mark.release
@pytest.mark.parametrize(
    "construction, family", [(crm.IID, GGP), (crm.Exchangeable, SBP), (crm.Sequential, GGP)]
)
def test_nuts_on_the_density_and_svi_agree_with_importance_sampling(construction, family):
    model = hierarchical(construction, family, centered=True)
    prior = Predictive(model, num_samples=200_000, parallel=True)(KEY)
    weights = jax.nn.softmax((COUNTS * prior["w"] - 10 * jnp.exp(prior["w"])).sum(1))
    mean = weights @ prior["sigma"]
    error = np.sqrt(weights**2 @ (prior["sigma"] - mean) ** 2)

    samples, _ = run_nuts(model, COUNTS, draws=500)
    assert_chain_mean(samples["sigma"], mean, slack=3 * error)

    guide = autoguide.AutoNormal(non_centred(model))
    result = SVI(non_centred(model), guide, numpyro.optim.Adam(0.01), Trace_ELBO()).run(
        KEY, 2000, COUNTS, progress_bar=False
    )
    assert np.isfinite(result.losses).all()
    assert abs(guide.median(result.params)["sigma"] - mean) < samples["sigma"].std()


@pytest.mark.release
@pytest.mark.parametrize(
    "wrap",
    [
        lambda law: law,
        lambda law: dist.Independent(crm.LogSpace(law).expand((2,)), 1),
    ],
)
def test_nuts_follows_a_support_that_moves_with_a_sampled_parameter(wrap):
    def model():
        alpha = numpyro.sample("alpha", dist.Gamma(4.0, 2.0))
        numpyro.sample("w", wrap(crm.IID(crm.BetaProcess(alpha), 3, crm.DeterministicArrival())))

    samples, _ = run_nuts(model)
    log_w = np.log(samples["w"][..., 0]) if samples["w"].ndim == 3 else samples["w"][..., 0, 0]
    # log w is uniform on (−n/α, 0).
    position = -log_w * samples["alpha"] / 3
    assert position.max() <= 1 + 1e-5
    assert_chain_mean(position, 0.5)


@pytest.mark.release
def test_nuts_on_an_ordered_support():
    law = crm.Sequential(crm.StableProcess(2.0, 0.5), 30, crm.DeterministicArrival())
    samples, diverging = run_nuts(lambda: numpyro.sample("w", law))
    assert diverging < 0.01
    assert_chain_mean(4 / np.sqrt(np.pi * samples["w"][..., -1]), 30)


@SLOW
@pytest.mark.parametrize("construction", [crm.IID, crm.Sequential])
def test_the_reparameterised_prior_is_the_same_in_a_plate(construction, quick_compile):
    def model():
        with numpyro.plate("groups", 2, dim=-2), numpyro.plate("repeats", 3, dim=-1):
            numpyro.sample("w", construction(GGP(np.array([[0.5], [5.0]]), 0.3), 4))

    plain, moved = (
        Predictive(m, num_samples=2000)(jax.random.key(i))["w"]
        for i, m in enumerate([model, non_centred(model)])
    )
    assert plain.shape == moved.shape == (2000, 2, 3, 4)
    for group in range(2):
        assert_same_law(plain[:, group].sum((1, 2)), moved[:, group].sum((1, 2)))


@pytest.mark.release
def test_the_hessian_of_a_model_that_learns_sigma(float64, quick_compile):
    model = non_centred(hierarchical(crm.IID, GGP))

    def energy(x):
        return log_density(model, (COUNTS,), {}, {"alpha": x[0], "sigma": x[1], "w_sizes": x[2:]})[
            0
        ]

    x = np.array([1.5, 0.3, 2, 1, -1, 0, -3, 0.5])
    gradient_and_hessian = jax.jit(lambda x: (jax.grad(energy)(x), jax.hessian(energy)(x)))
    differences = [
        (gradient_and_hessian(x + h)[0] - gradient_and_hessian(x - h)[0]) / 2e-5
        for h in 1e-5 * np.eye(8)
    ]
    assert_close(gradient_and_hessian(x)[1], differences, 1e-6)


@pytest.mark.release
def test_the_laplace_approximation_runs(quick_compile):
    model = hierarchical(crm.IID, GGP, centered=True)
    guide = autoguide.AutoLaplaceApproximation(model)
    result = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO()).run(
        KEY, 3000, COUNTS, progress_bar=False
    )
    assert (
        0.02 < guide.sample_posterior(KEY, result.params, sample_shape=(200,))["sigma"].std() < 0.3
    )


def test_the_reparameteriser_refuses_other_sites():
    with pytest.raises(ValueError, match="site 'w' has Normal"):
        handlers.seed(non_centred(lambda: numpyro.sample("w", dist.Normal())), 0)()
