"""NumPyro's initialisation strategies, on laws whose draws may be 0 or whose mean is infinite."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, infer
from numpyro.distributions import constraints
from numpyro.infer.autoguide import AutoDelta, AutoNormal
from numpyro.infer.util import initialize_model
from scipy import optimize, special, stats

import numpyro_crm as crm
from tests.checks import assert_chain_mean, assert_close

pytestmark = pytest.mark.usefixtures("float64")
KEY = jax.random.key(0)
GGP = crm.GeneralizedGammaProcess
# A Poisson(COUNT) number of Gamma(2, TAU) weights.
COUNT, TAU = 0.01, 50.0
ALPHA = 2 * COUNT * TAU**2
SCALES = pytest.mark.parametrize("logs", [False, True], ids=["plain", "logs"])


def mostly_zero(alpha=ALPHA, centered=False):
    return crm.TotalMass(GGP(alpha, -2.0, TAU), centered=centered)


def measured(law, logs):
    """Its last site refuses a weight of 0 or infinity."""
    value = numpyro.sample("w", crm.LogSpace(law) if logs else law)
    numpyro.sample("y", dist.Normal(value if logs else jnp.log(value), 0.5), obs=-3.0)


def log_joint(w, count=COUNT):
    k = np.arange(1, 20)
    terms = stats.poisson.logpmf(k, count) + stats.gamma.logpdf(w, 2 * k, scale=1 / TAU)
    return special.logsumexp(terms) + stats.norm.logpdf(-3.0, np.log(w), 0.5)


def start(strategy, law, logs):
    model = handlers.substitute(handlers.seed(measured, 0), substitute_fn=strategy)
    value = handlers.trace(model).get_trace(law, logs)["w"]["value"]
    return np.exp(value) if logs else value


@SCALES
@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("strategy", ["median", "mean", "sample", "feasible", "uniform"])
def test_a_total_that_is_mostly_zero_starts_positive(strategy, logs):
    assert 0 < start(getattr(infer, f"init_to_{strategy}"), mostly_zero(), logs) < np.inf


def test_a_median_of_zero_gives_way_to_the_mean_of_a_positive_total():
    expected = COUNT * 2 / TAU / stats.poisson.sf(0, COUNT)
    assert_close(start(infer.init_to_median, mostly_zero(), False), expected, 1e-12)


@pytest.mark.parametrize(
    "law",
    [
        lambda: crm.BFRY(0.4),
        lambda: crm.TotalMass(crm.StableProcess(1.0, 0.4)),
        lambda: crm.TotalMass(crm.StableProcess(1.0, 0.4)).expand((2,)).to_event(1),
        pytest.param(lambda: crm.IID(crm.StableProcess(1.0, 0.4), 2), marks=pytest.mark.slow),
    ],
)
def test_an_infinite_mean_is_no_start_but_is_still_the_mean(law):
    def model():
        assert np.isposinf(law().mean).all()
        return numpyro.sample("w", law())

    value = handlers.substitute(handlers.seed(model, 0), substitute_fn=infer.init_to_mean)()
    assert np.isfinite(value).all() and law().support(value).all()


def test_the_support_is_still_the_nonnegative_line():
    assert mostly_zero().support == constraints.nonnegative
    assert crm.LogSpace(mostly_zero()).support == crm.LogSpace(mostly_zero(1.0)).support


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@SCALES
def test_auto_delta_finds_the_mode_of_a_positive_total(logs):
    guide = AutoDelta(measured)
    optimiser = numpyro.optim.Adam(lambda step: 0.05 * 0.99**step)
    svi = infer.SVI(measured, guide, optimiser, infer.Trace_ELBO(), law=mostly_zero(), logs=logs)
    found = guide.median(svi.run(KEY, 600, progress_bar=False).params)["w"]
    best = optimize.minimize_scalar(lambda y: -log_joint(np.exp(y)) - logs * y, (-4, -3)).x
    assert_close(found if logs else np.log(found), best, 1e-6)


@pytest.mark.release
@pytest.mark.usefixtures("quick_compile")
@SCALES
@pytest.mark.parametrize("strategy", [infer.init_to_median, infer.init_to_mean])
def test_each_chain_starts_when_many_totals_have_a_learned_process(strategy, logs):
    def model():
        alpha = numpyro.sample("alpha", dist.Gamma(ALPHA, 1.0))
        with numpyro.plate("groups", 40):
            measured(mostly_zero(alpha, centered=True), logs)

    info = initialize_model(jax.random.split(KEY), model, init_strategy=strategy).param_info
    # The energy is of log α and of log w, whichever scale the site has.
    for log_alpha, log_w, energy in zip(
        info.z["alpha"], info.z["w"], info.potential_energy, strict=True
    ):
        alpha = np.exp(log_alpha)
        totals = sum(log_joint(np.exp(x), alpha / TAU**2 / 2) + x for x in np.asarray(log_w))
        assert_close(-energy, totals + stats.gamma.logpdf(alpha, ALPHA) + log_alpha, 1e-8)


@pytest.mark.release
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("guide, logs", [(AutoDelta, False), (AutoNormal, True)])
def test_a_guide_starts_under_subsampling(guide, logs):
    def plate():
        return numpyro.plate("groups", 5, subsample_size=2)

    def model():
        with plate() as rows:
            measured(mostly_zero(jnp.linspace(1.0, ALPHA, 5)[rows], centered=True), logs)

    guide = guide(model, init_loc_fn=infer.init_to_median, create_plates=plate)
    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.01), infer.Trace_ELBO())
    assert np.isfinite(svi.run(KEY, 5, progress_bar=False).losses).all()


@pytest.mark.release
def test_nuts_from_the_median_conditions_on_a_positive_total():
    kernel = infer.NUTS(measured, init_strategy=infer.init_to_median)
    mcmc = infer.MCMC(kernel, num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(KEY, mostly_zero(), False)
    w = np.linspace(1e-4, 0.6, 2000)
    density = np.exp([log_joint(x) for x in w])
    assert_chain_mean(mcmc.get_samples(True)["w"], w @ density / density.sum())
