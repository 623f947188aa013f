"""The mixture as a plain NumPyro model."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.funsor import infer_discrete
from numpyro.infer import (
    MCMC,
    NUTS,
    SVI,
    Predictive,
    Trace_ELBO,
    TraceEnum_ELBO,
    autoguide,
    log_likelihood,
)
from numpyro.infer.util import initialize_model
from scipy import special, stats

import numpyro_crm as crm
from tests.checks import assert_chain_mean, assert_close, assert_mean, assert_uniform
from tests.mixture.families import EXAMPLES, NIG, NIW

KEY = jax.random.key(0)
SLOW = pytest.mark.slow
X = crm.datasets.galaxies()


def test_sites_are_in_the_datas_units_with_the_stated_densities(float64, quick_compile):
    def traced(name):
        example = EXAMPLES[name]
        model = crm.NGGPMixture(example.components, n=3, alpha=1, sigma=0.4, centered=True)
        trace = handlers.trace(handlers.seed(model, 0)).get_trace(example.x, example.covariates)
        values = {
            k: np.asarray(site["value"]) for k, site in trace.items() if site["type"] != "plate"
        }
        return (
            example,
            values,
            {
                k: site["fn"].log_prob(site["value"])
                for k, site in trace.items()
                if site["type"] == "sample"
            },
        )

    example, v, found = traced("normal")
    assert_close(found["variance"], stats.invgamma.logpdf(v["variance"], 2, scale=0.5), 1e-10)
    assert_close(found["loc"], stats.norm.logpdf(v["loc"], 0, np.sqrt(v["variance"] / 0.1)), 1e-10)
    assert_close(
        found["x"],
        np.log(stats.norm.pdf(example.x[:, None], v["loc"], np.sqrt(v["variance"])) @ v["weights"]),
        1e-10,
    )

    example, v, found = traced("multivariate")
    factor = v["scale_tril"][0]
    jacobian = np.log(4 * factor[0, 0] ** 2 * factor[1, 1])
    assert_close(
        found["scale_tril"][0],
        stats.invwishart.logpdf(factor @ factor.T, *NIW[2:]) + jacobian,
        1e-10,
    )
    assert_close(
        found["loc"][0],
        stats.multivariate_normal.logpdf(v["loc"][0], NIW[0], factor @ factor.T / NIW[1]),
        1e-10,
    )

    example, v, found = traced("regression")
    covariance = v["variance"][0] * np.linalg.inv(NIG[1])
    assert_close(
        found["coefficients"][0],
        stats.multivariate_normal.logpdf(v["coefficients"][0], NIG[0], covariance),
        1e-10,
    )
    fitted = v["coefficients"][:, 0] + example.covariates @ v["coefficients"][:, 1:].T
    by_atom = stats.norm.logpdf(example.x[:, None], fitted, np.sqrt(v["variance"]))
    assert_close(found["x"], special.logsumexp(by_atom, 1, v["weights"]), 1e-10)


@SLOW
def test_prior_and_posterior_predictive_draws(quick_compile):
    model = crm.NGGPMixture(
        crm.NormalComponents(None, 0.05, 2, 0.05 * X.var()), n=5, alpha=1, sigma=0.4
    )
    prior = Predictive(handlers.uncondition(model), num_samples=2000, return_sites=None)(KEY, X)
    assert prior["x"].shape == (2000, 82)
    assert_uniform(stats.t.cdf(prior["x"][:, 0], 4, X.mean(), X.std() * np.sqrt(0.05 / 2 * 21)))
    # Given the sites, the data are not needed again.
    atoms = {name: x for name, x in prior.items() if name != "x"}
    again = Predictive(model, atoms)(jax.random.key(1), m=3)["x"]
    by_atom = stats.norm.cdf(again[:, :1], atoms["loc"], np.sqrt(atoms["variance"]))
    assert_uniform((by_atom * atoms["weights"]).sum(1))
    assert log_likelihood(model, atoms, X)["x"].shape == (2000, 82)


@SLOW
def test_enumeration_gives_the_marginal_density_and_the_labels(quick_compile):
    models = [
        crm.NGGPMixture(n=4, alpha=1, sigma=0.4, labels=labels)
        for labels in ("marginal", "enumerate")
    ]
    marginal, enumerated = (initialize_model(KEY, model, model_args=(X,)) for model in models)
    assert_close(enumerated.param_info.potential_energy, marginal.param_info.potential_energy, 1e-5)
    atoms = {
        "loc": np.array([10.0, 21, 33, 500]),
        "variance": np.full(4, 4.0),
        "log_weights_sizes": np.zeros(4),
        **dict.fromkeys(["base_mean_precision", "base_concentration", "base_rate"], 1.0),
    }
    posterior = infer_discrete(
        handlers.condition(models[1], atoms), first_available_dim=-2, temperature=0, rng_key=KEY
    )
    labels = handlers.trace(posterior).get_trace(X)["labels"]["value"]
    assert (labels == np.abs(X[:, None] - atoms["loc"]).argmin(1)).all()


@pytest.mark.release
@pytest.mark.parametrize(
    "labels, automatic",
    [("marginal", False), ("marginal", True), ("enumerate", False), ("enumerate", True)],
)
def test_svi_with_either_guide(labels, automatic, quick_compile):
    model = crm.NGGPMixture(n=10, labels=labels)
    visible = (
        handlers.block(handlers.seed(model, 0), hide=["labels"]) if labels == "enumerate" else model
    )
    guide = autoguide.AutoNormal(visible) if automatic else model.guide
    elbo = TraceEnum_ELBO() if labels == "enumerate" else Trace_ELBO()
    result = SVI(model, guide, numpyro.optim.Adam(0.02), elbo).run(KEY, 3000, X, progress_bar=False)
    # A single normal reaches −240.3 at its maximum.
    draws = Predictive(guide, params=result.params, num_samples=200)(KEY, X)
    assert log_likelihood(crm.NGGPMixture(n=10), draws, X)["x"].sum(1).mean() > -230


@pytest.mark.release
def test_a_long_run_at_tiny_alpha_and_sigma_stays_finite():
    model = crm.NGGPMixture(n=100, alpha=0.1, sigma=0.01)
    svi = SVI(model, autoguide.AutoNormal(model), numpyro.optim.Adam(0.01), Trace_ELBO())
    assert np.isfinite(svi.run(KEY, 20_000, X, progress_bar=False).losses).all()


@pytest.mark.release
def test_without_data_the_hyperpriors_come_back(quick_compile):
    mcmc = MCMC(NUTS(crm.NGGPMixture(n=20)), num_warmup=500, num_samples=2000, progress_bar=False)
    mcmc.run(KEY)
    samples = mcmc.get_samples(group_by_chain=True)
    for name, prior in [("alpha", stats.gamma(2, scale=0.5)), ("sigma", stats.beta(1.5, 4.5))]:
        assert_chain_mean(
            prior.cdf(samples[name])[..., None] < np.array([0.1, 0.5, 0.9]), [0.1, 0.5, 0.9]
        )


@pytest.mark.release
def test_nuts_on_enumerated_labels_with_traced_data(quick_compile):
    example = EXAMPLES["normal"]
    model = crm.NGGPMixture(example.components, n=4, alpha=1, sigma=0.4, labels="enumerate")
    mcmc = MCMC(
        NUTS(model), num_warmup=500, num_samples=3000, progress_bar=False, jit_model_args=True
    )
    mcmc.run(KEY, example.x)
    labels = Predictive(model, mcmc.get_samples(), infer_discrete=True)(KEY, example.x)["labels"]
    assert_chain_mean(np.array([[len(set(row)) for row in labels.tolist()]]), 3.3091)


@SLOW
def test_minibatches_give_the_full_elbo_on_average():
    x = np.random.default_rng(0).normal(size=100_000)
    model = crm.NGGPMixture(n=3, alpha=1, sigma=0.4)
    point = {
        "loc": np.array([-1.0, 0, 2]),
        "variance": np.ones(3),
        "log_weights_sizes": np.zeros(3),
        **dict.fromkeys(["base_mean_precision", "base_concentration", "base_rate"], 1.0),
    }

    def guide(x, batch_size):
        for name, value in point.items():
            numpyro.sample(name, dist.Delta(value, event_dim=int(name == "log_weights_sizes")))

    def loss(key, batch_size):
        return Trace_ELBO().loss(key, {}, model, guide, x, batch_size=batch_size)

    batched = jax.jit(lambda keys: jax.lax.map(lambda key: loss(key, 256), keys))(
        jax.random.split(KEY, 1000)
    )
    assert batched.std() > 100
    assert_mean(batched, loss(KEY, None))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: crm.NGGPMixture(n=0), "n must be an integer"),
        (lambda: crm.NGGPMixture(crm.NormalComponents), "components must be a family"),
        (lambda: crm.NGGPMixture(sigma=1.0), "sigma must lie in"),
        (lambda: crm.NGGPMixture(sigma=-0.1), "sigma must lie in"),
        (lambda: crm.NGGPMixture(alpha=[1, 2]), "must be one number"),
        (lambda: crm.NGGPMixture(sigma=dist.Normal()), r"prior of sigma must lie within \(0, 1\)"),
        (lambda: crm.NGGPMixture(alpha=dist.Poisson(2.0)), "scalar and continuous"),
        (lambda: crm.NGGPMixture(arrival=crm.GammaArrival(0.5)), "Psi diverges"),
        (lambda: crm.NGGPMixture(labels="sample"), "labels must be one of"),
        (lambda: crm.NGGPMixture().fit(KEY, X, method="vi"), "method must be one of"),
        (lambda: crm.NGGPMixture().fit(X, KEY), "key must be"),
        (lambda: crm.NGGPMixture().fit(KEY, X, num_samples=10**7), "The draws would hold"),
        (lambda: crm.NGGPMixture(n=50, atoms=20), "atoms is for the infinite model"),
        (lambda: crm.NGGPMixture(n=None, atoms=0), "atoms must be an integer"),
        (lambda: handlers.seed(crm.NGGPMixture(), 0)(X + 1e9), "cannot resolve data"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
