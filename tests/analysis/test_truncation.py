import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import numpyro_crm as crm
from tests.checks import assert_close, assert_mean
from tests.definitions import (
    GGP,
    SBP,
    GaussianTemperedProcess,
    LogLogisticArrival,
    levy_integral,
    simulate_race,
)

SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    "arrival, expected",
    [
        (None, 0.601737),
        (crm.ExponentialArrival(), 0.770657),
        pytest.param(crm.InverseGammaArrival(2), 0.593248, marks=SLOW),
    ],
)
def test_reference_means(arrival, expected, full_compile):
    assert_close(crm.truncation_error(GGP(2, 0.4), 5, arrival).mean, expected, 1e-6)


@SLOW
@pytest.mark.parametrize(
    "process, arrival",
    [
        (SBP(2, 0.4, 1.5), None),
        (GGP(2, 0.4), None),
        (GGP(2, 0.4), crm.ExponentialArrival()),
        (GGP(2, 0.4), crm.InverseGammaArrival(1)),
        (SBP(2, 0.4, 1.5), crm.DeterministicArrival()),
        (crm.BetaProcess(2), crm.PowerArrival()),
        (GaussianTemperedProcess(2, 0.4), LogLogisticArrival(3.0)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_remainder_agrees_with_a_simulated_race(process, arrival):
    weights, _, dust = simulate_race(crm.race(process, arrival), 6000)
    remainder = weights[:, 3:].sum(1) + dust
    error = crm.truncation_error(process, 3, arrival)
    assert_mean(remainder, error.mean)
    assert_mean((remainder - error.mean) ** 2, error.variance)
    assert_mean(np.exp(-2 * remainder), error.laplace(2.0))


def test_given_the_last_time_and_for_a_functional():
    process, arrival = GGP(2, 0.9), crm.ExponentialArrival()
    given = crm.truncation_error(process, 5, arrival, log_time=np.log(7))
    expected = [2 * 8**-0.1, 0.2 * 8**-1.1, np.exp(-2 / 0.9 * (11**0.9 - 8**0.9)), 1]
    assert_close([given.mean, given.variance, *given.laplace(np.array([3, 0]))], expected, 1e-9)
    own = crm.truncation_error(process, 5, arrival, log_time=np.log(7), functional=jnp.log1p)
    assert_close(
        own.mean,
        levy_integral(
            process, lambda w: (w if w < 1e-20 else np.log1p(float(w))) * np.exp(-7 * float(w))
        ),
        1e-8,
    )


@pytest.mark.release
def test_infinite_moments_are_reported_as_infinite():
    stable = crm.StableProcess(2, 0.4)
    heavy = crm.truncation_error(stable, 50, crm.InverseGammaArrival(np.array([0.5, 1.5, 3])))
    assert np.isinf(heavy.mean).tolist() == [True, False, False]
    assert np.isinf(heavy.variance).tolist() == [True, True, False]
    # The second largest stable atom has no mean either.
    means = crm.truncation_error(stable, np.array([1, 2]), crm.DeterministicArrival()).mean
    assert means[0] == np.inf
    assert_close(
        means[1], (2 / special.gamma(0.6)) ** 2.5 * 0.4**-1.5 / 0.6 * special.gamma(0.5), 1e-8
    )


@pytest.mark.release
def test_the_asymptote_is_reached_and_the_mean_is_differentiable(float64, quick_compile):
    error = crm.truncation_error(GGP(2, 0.4), 10**7)
    assert_close(error.mean / error.asymptotic, 1, 1e-5)

    def mean(sigma):
        return crm.truncation_error(GGP(2, sigma), 5, crm.ExponentialArrival()).mean

    assert_close(jax.grad(mean)(0.4), (mean(0.4001) - mean(0.3999)) / 2e-4, 1e-6)


@SLOW
def test_error_constants_are_those_of_the_table(float64, quick_compile):
    s, k, g, b = 0.4, 2.5, special.gamma, special.beta
    for arrival, expected in [
        (crm.DeterministicArrival(), 1 / (1 - s)),
        (crm.ExponentialArrival(), g(1 - s) ** (1 / s)),
        (crm.GammaArrival(k), (k - s) / (1 - s) * (g(k - s) / g(k)) ** (1 / s)),
        (crm.InverseGammaArrival(k), (g(k + s) / g(k)) ** (1 / s) / ((1 - s) * (k + s - 1))),
        (crm.ParetoArrival(k), b(1 - s, k + s - 1) / (k * b(1 - s, k + s)) ** (1 - 1 / s)),
        (LogLogisticArrival(k), np.sinc(s / k) ** (1 - 1 / s) / np.sinc((1 - s) / k) / (1 - s)),
    ]:
        assert_close(crm.error_constant(arrival, s), expected, 1e-7)
    for arrival in [crm.GammaArrival(0.3), crm.InverseGammaArrival(0.5), crm.ParetoArrival(0.6)]:
        assert crm.error_constant(arrival, s) == np.inf


@pytest.mark.parametrize(
    "arrival, law",
    [
        (crm.GammaArrival(2.5), stats.gamma(2.5, scale=0.4)),
        (crm.InverseGammaArrival(2.5), stats.invgamma(2.5, scale=2.5)),
        (crm.ParetoArrival(2.5), stats.lomax(2.5)),
    ],
)
def test_mellin_transforms_match_their_integrals(arrival, law, float64, quick_compile):
    for transform, kernel in [
        (arrival.mellin, law.sf),
        (arrival.mellin_of_derivative, lambda x: -law.pdf(x)),
    ]:
        expected = integrate.quad(lambda x, kernel=kernel: x**0.3 * kernel(x), 0, np.inf)[0]
        assert_close(transform(-1.3), expected, 1e-7)
    assert arrival.mellin(0.2) == np.inf


def bernoulli(w):
    return jnp.log1p(-w)


@pytest.mark.parametrize("alpha", [0.1, *(pytest.param(a, marks=SLOW) for a in (0.7, 3.0))])
def test_the_bound_lies_above_the_exact_total_variation(alpha, full_compile):
    """One row of the beta–Bernoulli model has Poisson(α) features in the infinite process."""
    for n in [1, 2, 5]:
        # Given the n-th largest weight v, each larger one is on with probability (1 − v)/(−log v).
        def truncated(k, n=n):
            def given(xi):
                v = np.exp(-xi / alpha)
                others = stats.binom(n - 1, -np.expm1(-xi / alpha) * alpha / xi)
                return stats.gamma.pdf(xi, n) * (v * others.pmf(k - 1) + (1 - v) * others.pmf(k))

            return integrate.quad(given, 0, 60, points=[alpha])[0]

        variation = 1 - sum(min(truncated(k), stats.poisson.pmf(k, alpha)) for k in range(n + 1))
        bound = crm.likelihood_error_bound(
            crm.BetaProcess(alpha), n, crm.DeterministicArrival(), m=1, log_prob_zero=bernoulli
        )
        assert variation < bound
        assert_close(bound, -np.expm1(-alpha * (alpha / (1 + alpha)) ** n), 1e-9)
        if (alpha, n) == (0.1, 1):
            assert_close([variation, bound], [0.00468, 0.00905], 1e-5)


@pytest.mark.slow
def test_the_chosen_truncation_is_the_least(full_compile):
    n = crm.choose_truncation(GGP(2, 0.4), tolerance=0.01)
    assert (
        crm.truncation_error(GGP(2, 0.4), n).mean
        <= 0.01
        < crm.truncation_error(GGP(2, 0.4), n - 1).mean
    )
    with pytest.raises(ValueError, match="No n reaches"):
        crm.choose_truncation(GGP(2, 0.95), tolerance=1e-3)


@pytest.mark.slow
def test_with_the_remainder_added_back_its_standard_deviation_is_bounded(full_compile):
    """At α = 2, the n-th atom of a gamma process in size-biased order leaves a known rest."""
    process, arrival = crm.GammaProcess(2.0), crm.ExponentialArrival()
    n = np.arange(1, 100)
    # The rest is Gamma(2) times n independent Beta(2, 1) factors.
    sd = np.sqrt(6 * (2 / 4) ** n - 4 * (2 / 3) ** (2 * n))
    found = crm.choose_truncation(process, arrival, tolerance=1e-3, remainder=True)
    assert found == n[np.argmax(sd <= 1e-3)]


def test_what_has_no_asymptote_says_so():
    with pytest.raises(ValueError, match="needs sigma > 0"):
        _ = crm.truncation_error(crm.GammaProcess(1), 5).asymptotic
    with pytest.raises(ValueError, match="through wt alone"):
        crm.error_constant(crm.PowerArrival(), 0.4)


@SLOW
def test_the_mean_is_the_same_when_it_is_traced(float64, quick_compile):
    def mean(sigma):
        return crm.truncation_error(GGP(2, sigma), 5, crm.ExponentialArrival()).mean

    assert_close(jax.jit(mean)(0.4), mean(0.4), 1e-12)
