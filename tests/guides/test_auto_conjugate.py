"""`AutoConjugate` under an ordinary optimiser, against exact posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, TraceEnum_ELBO
from scipy import special, stats

import numpyro_crm as crm
from tests.checks import assert_close, assert_mean
from tests.definitions import GGP

KEY = jax.random.key(0)
SLOW, RELEASE = pytest.mark.slow, pytest.mark.release
ALPHA = np.linspace(0.01, 12, 2400)
SPECIES = np.round(5000 * np.exp(-np.arange(25) / 2.9)).astype(int)
SHARES = np.array([400, 120, 30, 9, 3, 1, 1])
FEATURES = np.array([30, 18, 9, 4, 1])


def alpha():
    return numpyro.sample("alpha", dist.Gamma(1.0, 1.0))


def padded(counts, n):
    return np.pad(counts, (0, n - len(counts)))


def no_data():
    numpyro.sample("w", crm.IID(crm.GammaProcess(alpha()), 30))


def species():
    w = numpyro.sample("w", crm.IID(crm.GammaProcess(alpha()), 200))
    numpyro.sample("x", dist.Poisson(5000 * w).to_event(1), obs=padded(SPECIES, 200))


def seen_species():
    process = crm.GammaProcess(alpha())
    w = numpyro.sample("w", crm.SeenWeights(process, len(SPECIES)))
    numpyro.sample("x", dist.Poisson(5000 * w).to_event(1), obs=SPECIES)
    numpyro.factor("unseen", -process.laplace_exponent(5000.0))


def shares(remainder=False):
    w = numpyro.sample("w", crm.Normalized(crm.IID(crm.GammaProcess(alpha()), 40), remainder))
    numpyro.sample("x", dist.Multinomial(564, w), obs=padded(SHARES, 40 + remainder))


def shares_by_hand():
    w = numpyro.sample("w", crm.IID(crm.GammaProcess(alpha()), 40))
    numpyro.sample("x", dist.Multinomial(564, w / w.sum()), obs=padded(SHARES, 40))


def features(construction=crm.IID, arrival=None, n=100):
    w = numpyro.sample("w", construction(crm.BetaProcess(alpha()), n, arrival))
    numpyro.sample("x", dist.Binomial(40, w).to_event(1), obs=padded(FEATURES, n))


# The log likelihoods of α under the whole process.
OF_SPECIES = 25 * np.log(ALPHA) - ALPHA * np.log(5001)
OF_SHARES = 7 * np.log(ALPHA) + special.gammaln(ALPHA) - special.gammaln(ALPHA + 564)
OF_FEATURES = 5 * np.log(ALPHA) - ALPHA * (1 / np.arange(1, 41)).sum()
MODELS = {
    "no data": (no_data, 0 * ALPHA),
    "species": (species, OF_SPECIES),
    "seen species": (seen_species, OF_SPECIES),
    "shares": (shares, OF_SHARES),
    "shares and a remainder": (lambda: shares(True), OF_SHARES),
    "shares by hand": (shares_by_hand, OF_SHARES),
    "shares under noncentered": (crm.noncentered(shares), OF_SHARES),
    "features": (features, OF_FEATURES),
    "exchangeable features": (lambda: features(crm.Exchangeable), OF_FEATURES),
    "features under power arrivals": (lambda: features(arrival=crm.PowerArrival()), OF_FEATURES),
    "features under deterministic arrivals": (
        lambda: features(arrival=crm.DeterministicArrival()),
        OF_FEATURES,
    ),
}


def fitted(model, *args, loss=Trace_ELBO, steps=5000):
    guide = crm.AutoConjugate(model)
    svi = SVI(model, guide, numpyro.optim.Adam(0.01), loss())
    result = svi.run(KEY, steps, *args, progress_bar=False)
    assert np.isfinite(result.losses).all()
    return guide, result


def assert_near(draws, mean, sd):
    """The accuracy that the manual states."""
    print(f"error {(np.mean(draws) - mean) / sd:.2f}, spread {np.std(draws) / sd:.2f}")
    assert abs(np.mean(draws) - mean) < 0.75 * sd and 0.6 < np.std(draws) / sd < 1 / 0.6


def moments(log_likelihood):
    weights = special.softmax(log_likelihood - ALPHA)
    return weights @ ALPHA, np.sqrt(weights @ (ALPHA - weights @ ALPHA) ** 2)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=SLOW if x == "features" else RELEASE) for x in MODELS]
)
def test_alpha_is_near_its_exact_posterior(name):
    model, log_likelihood = MODELS[name]
    guide, result = fitted(model)
    draws = guide.sample_posterior(KEY, result.params, sample_shape=(2000,))
    assert_near(draws["alpha"], *moments(log_likelihood))


X = np.random.default_rng(0).normal(np.repeat([-6, -2, 2, 7.0], [80, 60, 40, 20]), 0.7)


def mixture(enumerated=False, batch_size=None):
    w = numpyro.sample("w", crm.Normalized(crm.IID(crm.GammaProcess(alpha()), 30), True))
    with numpyro.plate("atom", 31):
        loc = numpyro.sample("loc", dist.Normal(0.0, 5.0))
    with numpyro.plate("row", len(X), subsample_size=batch_size):
        x = numpyro.subsample(jnp.asarray(X), 0)
        if enumerated:
            label = numpyro.sample("label", dist.Categorical(w), infer={"enumerate": "parallel"})
            numpyro.sample("x", dist.Normal(loc[label], 0.7), obs=x)
        else:
            law = dist.MixtureSameFamily(dist.Categorical(w), dist.Normal(loc, 0.7))
            numpyro.sample("x", law, obs=x)


@pytest.fixture(scope="module")
def alpha_of_mixture():
    mcmc = MCMC(NUTS(mixture), num_warmup=500, num_samples=2000, progress_bar=False)
    mcmc.run(KEY)
    return np.asarray(mcmc.get_samples()["alpha"])


@RELEASE
@pytest.mark.parametrize("enumerated, batch_size", [(False, None), (False, 100), (True, 100)])
def test_a_mixture_with_subsampled_rows_and_enumerated_labels(
    enumerated, batch_size, alpha_of_mixture
):
    loss = TraceEnum_ELBO if enumerated else Trace_ELBO
    guide, result = fitted(mixture, enumerated, batch_size, loss=loss)
    draws = guide.sample_posterior(KEY, result.params, sample_shape=(2000,))
    assert set(draws) == {"alpha", "w", "loc"}
    assert_near(draws["alpha"], alpha_of_mixture.mean(), alpha_of_mixture.std())


@RELEASE
def test_it_finds_nine_clusters_that_lie_far_apart():
    centres = np.arange(-16.0, 17, 4)
    x = np.random.default_rng(1).normal(np.repeat(centres, 30), 0.7)

    def model():
        w = numpyro.sample("w", crm.Normalized(crm.IID(crm.GammaProcess(alpha()), 30), True))
        loc = numpyro.sample("loc", dist.Normal(0.0, 10.0).expand([31]).to_event(1))
        numpyro.factor("x", jnp.log(jnp.exp(dist.Normal(loc, 0.7).log_prob(x[:, None])) @ w).sum())

    guide, result = fitted(model)
    median = guide.median(result.params)
    found = np.sort(median["loc"][median["w"] > 0.02])
    assert len(found) == len(centres) and np.abs(found - centres).max() < 0.6


COUNTS = np.array([0, 3, 40, 1, 0, 12])


def total(count, shape=None):
    law = crm.GroupWeights(crm.GammaProcess(2.0 if shape is None else shape), np.ones(1))
    w = numpyro.sample("w", law)[..., 0]
    numpyro.deterministic("rate", 3 * w)
    numpyro.sample("x", dist.Poisson(3 * w), obs=count)


def in_plate(subsample_size=None):
    with numpyro.plate("row", len(COUNTS), subsample_size=subsample_size) as rows:
        total(jnp.asarray(COUNTS)[rows])


LOCAL = {
    "subsampled plate": lambda: in_plate(2),
    "scan": lambda: scan(lambda carry, count: (carry, total(count)), None, COUNTS),
    "scope": handlers.scope(in_plate, "", divider=""),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=SLOW if x == "subsampled plate" else RELEASE) for x in LOCAL]
)
def test_each_local_weight_gets_its_own_conjugate_posterior(name):
    guide, result = fitted(LOCAL[name])
    exact, levels = stats.gamma(2 + COUNTS, scale=1 / 4), np.array([0.05, 0.5, 0.95])
    found = guide.quantiles(result.params, levels)
    assert_close(exact.cdf(found["w"][..., 0]), levels[:, None], 0.1)
    assert_close(found["rate"], 3 * found["w"][..., 0], 1e-5)
    assert_close(exact.cdf(guide.median(result.params)["w"][:, 0]), 0.5, 0.1)


@SLOW
def test_its_importance_weights_estimate_the_evidence():
    """So its density is that of its draws, whatever its parameters: here they are barely fitted."""
    counts = np.array([3, 0, 1])

    def model():
        law = crm.Normalized(crm.GroupWeights(crm.GammaProcess(alpha()), np.ones(3)))
        numpyro.sample("x", dist.Multinomial(4, numpyro.sample("w", law)), obs=counts)

    guide, result = fitted(model, steps=1000)
    losses = jax.jit(jax.vmap(lambda key: Trace_ELBO().loss(key, result.params, model, guide)))
    likelihood = stats.dirichlet_multinomial.pmf(counts, np.outer(ALPHA, np.ones(3)), 4)
    evidence = np.trapezoid(likelihood * np.exp(-ALPHA), ALPHA)
    # The weights' tail is heavy, since no log-normal law has the lower tail of α.
    assert_mean(np.exp(-losses(jax.random.split(KEY, 4000))) / evidence, 1.0, slack=0.02)


def start_of(model):
    """The shapes of the guide's parameters, and of its sites."""
    guide = crm.AutoConjugate(model)
    trace = handlers.trace(handlers.seed(guide, 0)).get_trace()
    return guide, {name: np.shape(site["value"]) for name, site in trace.items()}


def test_only_what_lies_behind_a_process_is_correlated():
    def model():
        rate = numpyro.sample("rate", dist.LogNormal())
        process = GGP(
            numpyro.sample("a", dist.LogNormal(rate)), numpyro.sample("s", dist.Uniform())
        )
        numpyro.sample("w", crm.SeenWeights(process, 2))
        numpyro.sample("x", dist.Normal(numpyro.sample("other", dist.Normal())), obs=0.0)

    guide, shapes = start_of(model)
    assert shapes["_hyperparameters_auto_slopes"] == (3, 3)
    assert shapes["other_auto_loc"] == () and "x" not in shapes
    trace = handlers.trace(handlers.seed(guide, 0)).get_trace()
    params = {name: site["value"] for name, site in trace.items() if site["type"] == "param"}
    draws = Predictive(model, guide=guide, params=params, num_samples=3, return_sites=["w"])(KEY)
    assert draws["w"].shape == (3, 2)


def test_mistakes_name_their_cause():
    def model():
        choice = numpyro.sample("choice", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        numpyro.sample("w", crm.IID(crm.BetaProcess(1.0 + choice), 2, crm.PowerArrival()))

    with pytest.raises(ValueError, match="'w' depends on the discrete site 'choice'"):
        start_of(model)
    with pytest.raises(ValueError, match="has not seen the model"):
        crm.AutoConjugate(model).median({})
    with pytest.raises(ValueError, match="model must be a function"):
        crm.AutoConjugate("model")
