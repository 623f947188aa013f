"""The slips that a newcomer makes, each with the message that must name it."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, Predictive

import numpyro_crm as crm
from tests.checks import assert_close
from tests.definitions import GGP

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY, X, PROCESS = jax.random.key(0), crm.datasets.galaxies(), GGP(2.0, 0.4)


def prior():
    return crm.IID(PROCESS, 5)


def fit(*data, components=None):
    return crm.NGGPMixture(components).fit(KEY, *data)


def bound(log_prob_zero):
    return crm.likelihood_error_bound(crm.BetaProcess(2.0), 5, m=3, log_prob_zero=log_prob_zero)


def bare_reparameteriser():
    with numpyro.handlers.reparam(config={"w": crm.NonCenteredReparam}):
        numpyro.sample("w", prior(), rng_key=KEY)


def draws_by_chain():
    draws = {"variance": np.ones((2, 3, 4))}
    Predictive(crm.NGGPMixture(n=4, alpha=1.0, sigma=0.0), draws)(KEY, m=2)


MISTAKES = {
    "a last axis of length n=5": lambda: crm.Normalized(prior()).log_prob(np.ones(4) / 4),
    "an IID construction.*got GeneralizedGammaProcess": lambda: crm.Normalized(PROCESS),
    "Expand the Normalized": lambda: crm.Normalized(prior().expand((2,))),
    "random key.*got int": lambda: prior().sample(0),
    "random key.*got float": lambda: crm.rosinski_series(1.0, PROCESS, 5),
    "random key.*got str": lambda: crm.diagnostics.compare_approximations("a", {"a": prior()}),
    "random key.*got an array of float64": lambda: crm.NGGPMixture().fit(X, KEY),
    "got the class GammaArrival; call it": lambda: crm.error_constant(crm.GammaArrival, 0.4),
    "got the class NormalComponents": lambda: crm.NGGPMixture(crm.NormalComponents),
    "needs an instance": bare_reparameteriser,
    "must be a log probability, got w=1e-06, value=0.99": lambda: bound(lambda w: 1 - w),
    "log_prob_zero must be a function": lambda: bound(0.5),
    "must be at least 0": lambda: crm.truncation_error(PROCESS, 5, functional=lambda w: -w),
    "alpha must be one number or a NumPyro distribution": lambda: crm.NGGPMixture(alpha=(2, 2)),
    r"sigma must lie in \[0, 1\)": lambda: crm.NGGPMixture(sigma=1.5),
    "transpose it": lambda: fit(X[None]),
    "x must be a vector.*got a single dict": lambda: fit({"a": X}),
    "covariates must be a vector.*got a single str": lambda: fit(X, "nuts"),
    "pass them after x": lambda: fit(X, components=crm.RegressionComponents()),
    "result of likelihood must be a NumPyro Distribution": lambda: fit(
        X, components=crm.Components(dist.Normal(), lambda loc: loc)
    ),
    "batch_ndims=2": draws_by_chain,
    "needs the data": lambda: MCMC(
        crm.MixtureGibbs(crm.NGGPMixture()), num_warmup=1, num_samples=1
    ).run(KEY),
    "and then the data, got str": lambda: crm.MixtureFit.from_arviz("fit.nc", crm.NGGPMixture()),
    "result of NGGPMixture.fit, got Gen": lambda: crm.diagnostics.plot_num_clusters(PROCESS),
    "result of NGGPMixture.fit, got dict": lambda: crm.diagnostics.plot_goodness_of_fit({}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def test_a_series_is_a_value():
    w = [0.9, 0.02, 0.3, 0.11, 0.005]
    assert_close(prior().log_prob(pd.Series(w)), 0.6945979, 1e-5)
