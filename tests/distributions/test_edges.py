"""Whatever a constructor accepts is right, or warns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import biject_to
from scipy import special, stats

import numpyro_crm as crm
from numpyro_crm.races.race import Race
from tests.checks import assert_close

pytestmark = pytest.mark.usefixtures("quick_compile")
C = np.array([3, 0.2, 0.05, 1e-3, 1e-6, 1e-12])


@pytest.mark.slow
def test_the_cdf_counts_the_mass_that_lies_too_near_to_one(bits):
    half, one = crm.StableBetaSizeAt(0.0, C, 2.0).cdf(np.array([[0.5], [1.0]]))
    assert_close(half / -np.expm1(-C * np.log(4)), 1, 1e-9 if bits == 64 else 1e-4)
    assert (one == 1).all()


def test_mcmc_on_log_weights_reaches_that_mass(bits):
    law = crm.LogSpace(crm.StableBetaSizeAt(0.0, C, 2.0))

    @jax.jit
    def density(y):
        transform = biject_to(law.support)
        return jnp.exp(law.log_prob(transform(y)) + transform.log_abs_det_jacobian(y, transform(y)))

    mass = np.asarray(density(np.arange(-40, 3000, 0.25)[:, None]), float).sum(0) * 0.25
    assert_close(mass, 1, 1e-9 if bits == 64 else 1e-4)


@pytest.mark.slow
def test_quadrature_over_a_process_counts_that_mass(float64):
    process = crm.BetaProcess(2.0, C)
    numerical = Race(process, crm.ParetoArrival(C))
    assert_close(numerical.log_count(3.0), np.log(2 * C * np.logaddexp(0, 3)), 1e-9)
    # As t → 0 the prior is Beta(1, c).
    posterior = crm.StableBetaSizeAt(0.0, C, 1e-14).given_binomial([[2], [1]], 2)
    expected = stats.beta.mean([[3], [2]], C + np.array([[0], [1]]))
    assert_close(posterior.mean, expected, 1e-9)
    # Two such weights: the share's density is ∫ s p(sπ) p(s(1 − π)) ds, a hypergeometric function.
    shares = crm.Normalized(crm.IID(crm.BetaProcess(1e14 / C, C), 2)).log_prob(np.array([0.8, 0.2]))
    exact = C**2 / 0.8**2 * special.beta(2, C) * special.hyp2f1(1 - C, 2, 2 + C, 0.25)
    assert_close(shares, np.log(exact), 1e-7)


@pytest.mark.parametrize("process", [crm.BetaProcess, crm.GammaProcess])
def test_vast_log_weights_do_not_round_alpha_out_of_the_density(process):
    """As α → 0, log w is uniform on (−n/α, 0). A density without its α draws NUTS towards 0."""
    alpha = np.array([1e-4, 1e-8, 1e-20])
    size = crm.race(process(alpha), crm.DeterministicArrival()).size_before(3 / alpha)
    assert_close(crm.LogSpace(size).log_prob(-1 / alpha), np.log(alpha / 3), 1e-5)


@pytest.mark.parametrize(
    "call, harmless, harmful, message",
    [
        (lambda c: crm.race(crm.BetaProcess(2.0, c), crm.PowerArrival()), 0.2, 0.03, "Pareto"),
        (
            lambda c: crm.race(crm.BetaProcess(2.0, c), crm.DeterministicArrival()),
            0.2,
            0.03,
            "Pareto",
        ),
        (lambda p: crm.GeneralizedInverseGaussian(p, 1.0, 1.0), 1e3, -1e5, "enable_x64"),
        (lambda log_t: crm.ETIGBFRY(2.0, 0.4, log_t=log_t), -10.0, -30.0, "small a t/tau"),
    ],
    ids=["power", "deterministic", "GIG", "ETIGBFRY"],
)
def test_what_float32_cannot_hold_warns(call, harmless, harmful, message):
    jax.eval_shape(lambda: [call(harmless)] * 0)
    with pytest.warns(UserWarning, match=message):
        jax.eval_shape(lambda: [call(harmful)] * 0)


def test_values_beyond_the_normal_floats_are_scored_as_they_are():
    sigma, w = 0.01, np.array([1e-300, 1e-50, 1e-40, 1e50])
    law = crm.BFRY(sigma)
    expected = np.log(sigma * -np.expm1(-w)) - (1 + sigma) * np.log(w) - special.gammaln(1 - sigma)
    assert_close(law.log_prob(w), expected, 1e-4)
    assert_close(jax.jit(law.log_prob)(np.float32(1e-40)), expected[2], 1e-4)
    assert_close(jax.jit(law.expand((2,)).log_prob)(np.float32(1e-40)), expected[2], 1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_the_cdf_counts_the_mass_below_the_normal_floats():
    law, w = crm.TotalMass(crm.GammaProcess(0.01)), np.array([0.0, 1e-60, 1e-40])
    assert_close(law.cdf(w), stats.gamma.cdf(w, 0.01), 1e-3)
    assert_close(law.cdf(jax.numpy.asarray(w))[2], stats.gamma.cdf(1e-40, 0.01), 1e-3)
