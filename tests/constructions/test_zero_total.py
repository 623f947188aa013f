"""A latent total that may be 0 is refused, or else its posterior is right."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import initialize_model

import numpyro_crm as crm
from tests.checks import assert_chain_mean

KEY = jax.random.key(0)
REFUSAL = "may be exactly 0"


def counted(sigma=-0.5, counts=(3, 0, 1), logs=False, centered=False):
    if isinstance(sigma, dist.Distribution):
        sigma = numpyro.sample("sigma", sigma)
    law = crm.TotalMass(crm.GeneralizedGammaProcess(1.0, sigma), centered=centered)
    with numpyro.plate("row", len(counts)):
        total = numpyro.sample("total", crm.LogSpace(law) if logs else law)
        rate = jnp.exp(total) if logs else total
        numpyro.sample("counts", dist.Poisson(rate), obs=np.array(counts))


def start(model, **kwargs):
    return initialize_model(KEY, model, model_kwargs=kwargs)


@pytest.mark.parametrize(
    "model, kwargs",
    [
        (counted, {"centered": True}),
        pytest.param(counted, {"logs": True}, marks=pytest.mark.slow),
        pytest.param(crm.noncentered(counted), {}, marks=pytest.mark.slow),
        # NumPyro starts this σ above 0, whatever the key.
        pytest.param(counted, {"sigma": dist.Uniform(-0.05, 0.9)}, marks=pytest.mark.slow),
    ],
)
def test_a_total_that_the_data_allow_to_be_zero_is_refused(model, kwargs):
    with pytest.raises(ValueError, match=REFUSAL):
        start(model, **kwargs)


@pytest.mark.slow
@pytest.mark.parametrize("guide", [AutoNormal, crm.AutoConjugate])
def test_a_guide_refuses_it_too(guide):
    svi = infer.SVI(counted, guide(counted), numpyro.optim.Adam(0.01), infer.Trace_ELBO())
    with pytest.raises(ValueError, match=REFUSAL):
        svi.init(KEY, centered=True)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("kwargs", [{"counts": (3, 2, 1)}, {"sigma": dist.Beta(2.0, 2.0)}])
def test_it_runs_where_the_data_or_the_prior_rule_zero_out(kwargs):
    assert np.isfinite(start(counted, centered=True, **kwargs).param_info.potential_energy)


@pytest.mark.release
def test_the_term_for_zero_gives_the_exact_posterior():
    def model():
        alpha = numpyro.sample("alpha", dist.Gamma(2.0, 2.0))
        law = crm.TotalMass(crm.GeneralizedGammaProcess(alpha, -1.0))
        numpyro.factor("no_count", jnp.logaddexp(-numpyro.sample("total", law), law.zero_logits))

    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(KEY)
    # A count of 0 has the probability exp(−α/2), so α is Gamma(2, 2.5).
    assert_chain_mean(mcmc.get_samples(True)["alpha"], 2 / 2.5)
