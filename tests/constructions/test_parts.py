"""Seen weights, the laws of the unseen rest, and the remainder of the iid construction."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, infer
from numpyro.distributions import constraints
from numpyro.infer import autoguide
from numpyro.infer.util import initialize_model, log_density
from scipy import special, stats

import numpyro_crm as crm
from tests.checks import assert_chain_mean, assert_close, assert_mean
from tests.definitions import GaussianTemperedProcess, levy_density, levy_integral

slow = pytest.mark.slow
KEY = jax.random.key(0)
GGP, SBP = crm.GeneralizedGammaProcess, crm.StableBetaProcess


class OwnBeta(SBP):
    """With none of the closed forms."""

    def log_density(self, log_w):
        log_scale = jnp.log(self.alpha) - jax.scipy.special.betaln(
            1 - self.sigma, self.c + self.sigma
        )
        edge = (self.c + self.sigma - 1) * jnp.log(-jnp.expm1(log_w))
        return log_scale - (1 + self.sigma) * log_w + edge


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "process",
    [GGP(2.5, -0.7, 1.5), SBP(2.5, 0.4, 1.5), GaussianTemperedProcess(2.5, 0.4)],
    ids=repr,
)
def test_seen_weights_and_the_laplace_exponent_follow_the_levy_density(process):
    w, s = np.array([0.9, 0.02, 0.3]), np.array([0.0, 0.3, 5000.0])
    law, expected = (
        crm.SeenWeights(process, 3),
        np.log([float(levy_density(process, x)) for x in w]).sum(),
    )
    assert_close(law.log_prob(w), expected, 1e-12)
    assert_close(crm.LogSpace(law).log_prob(np.log(w)), expected + np.log(w).sum(), 1e-12)
    exact = [levy_integral(process, lambda w, x=x: -mpmath.expm1(-x * w), x or 1) for x in s]
    assert_close(process.laplace_exponent(s), exact, 1e-8)


def test_the_laplace_exponent_starts_with_the_slope_of_the_mean_mass(bits):
    assert_close(jax.grad(GGP(2.0, 0.5, 4.0).laplace_exponent)(0.0), 1, 1e-5)


@pytest.mark.parametrize("family", [SBP, pytest.param(OwnBeta, marks=slow)])
def test_expected_features_are_the_sum_of_each_rows_new_ones(family, bits):
    sigma = np.array([0, 1e-9, -0.09, 0.11, 0.8, -3, 0.5])[:, None]
    c, m = np.array([1, 0.01, 2, 300, -0.5, 4, 0])[:, None], np.array([0, 1, 10, 100_000])
    if family is OwnBeta:
        c = np.maximum(c, 1)
    row = np.arange(m[-1] - 1)
    new = np.cumprod(np.c_[np.full(len(c), 2.0), (c + sigma + row) / (c + 1 + row)], 1)
    expected = np.c_[np.zeros(len(c)), new.cumsum(1)][:, m]
    assert_close(family(2.0, sigma, c).expected_features(m), expected, 1e-4 if bits == 32 else 1e-9)


@pytest.mark.parametrize(
    ("message", "mistake"),
    [
        ("can exceed 1", lambda: GGP(2.0, 0.4).expected_features(3)),
        ("m must be a whole number", lambda: SBP(2.0, 0.4).expected_features(2.5)),
        ("s must lie in", lambda: GGP(2.0, 0.4).laplace_exponent(-1.0)),
        ("k must be an integer", lambda: crm.SeenWeights(GGP(2.0, 0.4), 2.5)),
        ("remainder must be True or False", lambda: crm.Normalized(small_iid(2.0, 0.4), 0.1)),
    ],
)
def test_mistakes_name_their_cause(message, mistake):
    with pytest.raises(ValueError, match=message):
        mistake()


COUNTS = np.array([[41, 17, 3, 1], [9, 2, 1, 1]])


def species(logs=True):
    alpha = numpyro.sample("alpha", dist.Gamma(2.0, 1.0))
    with numpyro.plate("site", 2):
        process = GGP(alpha * np.array([1.0, 2.0]), 0.3)
        seen = crm.SeenWeights(process, 4)
        w = jnp.exp(numpyro.sample("w", crm.LogSpace(seen))) if logs else numpyro.sample("w", seen)
        numpyro.sample("counts", dist.Poisson(50 * w).to_event(1), obs=COUNTS)
        numpyro.factor("unseen", -process.laplace_exponent(50.0))


def test_seen_weights_stay_centred_and_cannot_be_sampled():
    values = {"alpha": 1.0, "w": np.zeros((2, 4))}
    assert log_density(crm.noncentered(species), (), {}, values)[1]["w"]["type"] == "sample"
    with pytest.raises(NotImplementedError, match=r"improper.*Predictive.*IID"):
        handlers.seed(species, 0)()


@pytest.mark.parametrize("name", ["uniform", "median", "mean", "sample", "feasible", "value"])
def test_every_initialisation_strategy_starts_seen_weights(name):
    strategy = getattr(infer, f"init_to_{name}")
    for logs in (True, False):
        start = initialize_model(
            KEY, species, model_args=(logs,), init_strategy=strategy, validate_grad=False
        )
        log_alpha, log_w = (np.asarray(start.param_info.z[k], float) for k in ("alpha", "w"))
        alpha, w = np.exp(log_alpha) * np.array([[1], [2]]), np.exp(log_w)
        seen = np.log(alpha / special.gamma(0.7)) - 0.3 * log_w - w
        terms = seen + stats.poisson.logpmf(COUNTS, 50 * w)
        expected = terms.sum() - alpha.sum() * (51**0.3 - 1) / 0.3 + 2 * log_alpha - alpha[0, 0]
        assert_close(-start.param_info.potential_energy, expected, 1e-4)


@pytest.mark.release
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    "name",
    [
        "Delta",
        "Normal",
        "DiagonalNormal",
        "MultivariateNormal",
        "LowRankMultivariateNormal",
        "LaplaceApproximation",
        "IAFNormal",
        "BNAFNormal",
        "DAIS",
    ],
)
def test_every_autoguide_fits_seen_weights_and_a_total_mass(name):
    def model():
        species()
        numpyro.sample("total", crm.TotalMass(GGP(3.0, 0.3)))

    guide = getattr(autoguide, f"Auto{name}")(model)
    result = infer.SVI(model, guide, numpyro.optim.Adam(0.01), infer.Trace_ELBO()).run(
        KEY, 3000, progress_bar=False
    )
    w = np.exp(guide.sample_posterior(KEY, result.params, sample_shape=(200,))["w"])
    low, high = stats.gamma.ppf([0.1, 0.9], 41 - 0.3, scale=1 / 51)
    assert low < np.median(w[:, 0, 0]) < high


@slow
def test_nuts_on_seen_weights_has_the_conjugate_posterior():
    mcmc = infer.MCMC(infer.NUTS(species), num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(KEY)
    draws = mcmc.get_samples(group_by_chain=True)
    assert_chain_mean(draws["alpha"], (2 + COUNTS.size) / (1 + 3 * (51**0.3 - 1) / 0.3))
    assert_chain_mean(np.exp(draws["w"]), (COUNTS - 0.3) / 51)


def small_iid(alpha, sigma):
    return crm.IID(GGP(alpha, sigma), 2, crm.ExponentialArrival())


@pytest.mark.usefixtures("float64")
def test_shares_with_the_remainder_have_the_density_of_their_weights():
    iid, shares = small_iid(2.0, 0.4), np.array([0.5, 0.2, 0.3])
    remainder = 2 * (1 + 0.4 * 2 / 2) ** ((0.4 - 1) / 0.4)

    def weights(first):
        return remainder * first / (1 - first.sum())

    jacobian = np.linalg.slogdet(jax.jacobian(weights)(shares[:2]))[1]
    assert_close(iid.remainder, remainder, 1e-12)
    expected = iid.log_prob(weights(shares[:2])) + jacobian
    assert_close(crm.Normalized(iid, remainder=True).log_prob(shares), expected, 1e-12)


@slow
@pytest.mark.usefixtures("quick_compile")
def test_shares_with_the_remainder_have_their_moments_however_they_are_drawn():
    law = crm.Normalized(small_iid(np.array([2.0, 0.5]), 0.4), remainder=True)
    model = crm.noncentered(lambda: numpyro.sample("w", law.expand((20_000, 2))))
    for draws in (law.sample(KEY, (20_000,)), handlers.seed(model, 1)()):
        assert_mean(draws, law.mean)
        assert_mean((draws - law.mean) ** 2, law.variance)


@slow
@pytest.mark.usefixtures("quick_compile")
def test_shares_that_name_a_weight_above_one_are_impossible():
    law = crm.Normalized(crm.IID(SBP(2.0, 0.4), 2), remainder=True)
    assert np.isfinite(law.log_prob(law.sample(KEY, (1000,)))).all()
    assert (
        law.log_prob(np.array([0.9, 0.09, 0.01])) == -np.inf and law.support == constraints.simplex
    )


def test_an_infinite_remainder_is_reported():
    iid = crm.IID(crm.StableProcess(2.0, 0.4), 5, crm.ParetoArrival(0.5))
    assert iid.remainder == np.inf
    with pytest.raises(ValueError, match="infinite mean mass"):
        crm.Normalized(iid, remainder=True)


@slow
def test_fifty_atoms_and_the_remainder_expect_the_clusters_of_the_process():
    process, m = GGP(1.0, 0.8), 82
    shares = np.asarray(crm.Normalized(crm.IID(process, 50), True).sample(KEY, (20_000,)), float)
    clusters = -special.expm1(m * np.log1p(-shares[:, :-1])).sum(1) + m * shares[:, -1]
    # Rows that would share a small atom are counted apart, which adds about 1%.
    assert_mean(clusters, crm.num_clusters_prior(process, m) @ np.arange(m + 1), slack=0.6)
