"""Models that no example covers, written as a newcomer would: on the plain scale, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.handlers import reparam
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.optim import Adam
from scipy import stats

import numpyro_crm as crm

pytestmark = pytest.mark.release
NON_CENTRED = {"w": crm.NonCenteredReparam()}


def run(model):
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=500, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert mcmc.get_extra_fields()["diverging"].mean() <= 0.01
    return mcmc.get_samples()


def test_a_poisson_factor_model_with_a_process_in_a_plate():
    rng = np.random.default_rng(0)
    topics = rng.dirichlet(np.full(30, 0.2), 6)
    rates = 40 * rng.gamma(0.3, size=(8, 6)) @ topics
    counts = rng.poisson(rates)

    @reparam(config=NON_CENTRED)
    def model():
        alpha = numpyro.sample("alpha", dist.Gamma(2.0, 1.0))
        with numpyro.plate("document", 8):
            sigma = numpyro.sample("sigma", dist.Beta(1.0, 4.0))
            w = numpyro.sample("w", crm.IID(crm.GeneralizedGammaProcess(alpha, sigma), 6))
            numpyro.sample("counts", dist.Poisson(40 * w @ topics).to_event(1), obs=counts)

    fitted = 40 * run(model)["w"].mean(0) @ topics
    assert np.abs(fitted - rates).mean() < np.abs(counts - rates).mean()


def test_a_survival_model_on_a_gamma_process():
    times = np.random.default_rng(0).weibull(2, 300)
    observed, times = times < 1.5, np.minimum(times, 1.5)
    onsets = np.linspace(0, 1.5, 30, endpoint=False)

    @reparam(config=NON_CENTRED)
    def model():
        alpha = numpyro.sample("alpha", dist.Gamma(2.0, 0.3))
        w = numpyro.sample("w", crm.IID(crm.GammaProcess(alpha, 3.0), 30))
        hazard, exposure = (times[:, None] > onsets) @ w, np.maximum(times[:, None] - onsets, 0) @ w
        numpyro.factor("times", (observed * jnp.log(hazard) - exposure).sum())

    cumulative_hazard = run(model)["w"] @ np.maximum(1 - onsets, 0)
    assert abs(cumulative_hazard.mean() - 1) < 3 * cumulative_hazard.std() < 0.3


@pytest.mark.parametrize("config", [{}, NON_CENTRED], ids=["as it is", "non-centred"])
def test_normalized_stands_in_for_a_dirichlet(config):
    counts = np.array([120, 45, 20, 8, 4, 2, 1, 0, 0, 0])

    @reparam(config=config)
    def model():
        shares = numpyro.sample(
            "w", crm.Normalized(crm.IID(crm.GeneralizedGammaProcess(2.0, 0.3), 10))
        )
        numpyro.sample("counts", dist.Multinomial(200, shares), obs=counts)

    assert np.abs(run(model)["w"].mean(0) - counts / 200).max() < 0.02


def test_a_sparse_dirichlet_is_replaced_without_divergences():
    counts = np.pad([40, 22, 10, 5, 3, 2, 1, 1], (0, 42))

    @reparam(config=NON_CENTRED)
    def model():
        shares = numpyro.sample("w", crm.Normalized(crm.IID(crm.GammaProcess(0.5), 50)))
        numpyro.sample("counts", dist.Multinomial(84, shares), obs=counts)

    assert np.abs(run(model)["w"].mean(0) - counts / 84).max() < 0.02


def test_an_autoguide_learns_alpha():
    @reparam(config=NON_CENTRED)
    def model():
        alpha = numpyro.sample("alpha", dist.Gamma(2.0, 1.0))
        w = numpyro.sample("w", crm.IID(crm.GammaProcess(alpha), 100))
        numpyro.sample("y", dist.Poisson(w.sum()), obs=1)

    guide = AutoNormal(model)
    svi = SVI(model, guide, Adam(0.01), Trace_ELBO())
    found = guide.median(svi.run(jax.random.key(0), 10_000, progress_bar=False).params)["alpha"]
    # The count is negative binomial, so the posterior is Gamma(3, 1 + log 2).
    low, high = stats.gamma.ppf([0.25, 0.75], 3, scale=1 / (1 + np.log(2)))
    assert low < found < high
