import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpyro.distributions import biject_to
from scipy import optimize, special, stats

import numpyro_crm as crm
from tests.checks import assert_close
from tests.definitions import GGP, SBP, levy_density

pytestmark = pytest.mark.usefixtures("float64")
W = np.array([0.9, 0.02, 0.3, 0.11, 0.005])
KEY = jax.random.key(0)
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    "construction, process, arrival, expected",
    [
        (crm.IID, GGP(2, 0.4), None, 0.6945979),
        pytest.param(crm.IID, GGP(2, 0.4), crm.InverseGammaArrival(1), -5.4244492, marks=SLOW),
        pytest.param(crm.IID, GGP(2, 0.4), crm.InverseGammaArrival(2), -17.6913147, marks=SLOW),
        pytest.param(crm.IID, SBP(2, 0.4, 1.5), None, 1.8739397, marks=SLOW),
        (crm.Exchangeable, GGP(2, 0.4), None, 0.9904762),
        pytest.param(
            crm.Exchangeable, GGP(2, 0.4), crm.ExponentialArrival(), 2.4174561, marks=SLOW
        ),
        pytest.param(crm.Exchangeable, SBP(2, 0.4, 1.5), None, 1.8074808, marks=SLOW),
    ],
)
def test_reference_values(construction, process, arrival, expected, bits, quick_compile):
    assert_close(
        construction(process, 5, arrival).log_prob(W), expected, 1e-7 if bits == 64 else 2e-5
    )


@SLOW
def test_sequential_averages_to_exchangeable_over_orders(quick_compile):
    orders = np.array(list(itertools.permutations(W)))
    densities = crm.Sequential(GGP(2, 0.4), 5, crm.ExponentialArrival()).log_prob(orders)
    assert_close(densities[0], 3.3270508, 1e-6)
    assert_close(special.logsumexp(densities) - np.log(120), 2.4174561, 1e-6)


def test_normalized_reference_value_and_dirichlet_limit():
    law = crm.Normalized(crm.IID(GGP(2, 0.4), 5))
    shares = np.array([0.5, 0.3, 0.15, 0.04, 0.01])
    assert_close(law.log_prob(shares), 2.8141580, 1e-7)
    # With α far above n only the first instants count, and each weight is Gamma(κ − σ).
    crowded = crm.Normalized(crm.IID(GGP(1e20, 0.4), 5))
    assert_close(crowded.log_prob(shares), stats.dirichlet.logpdf(shares, [1.6] * 5), 1e-7)


@SLOW
@pytest.mark.parametrize("process", [GGP(2, 0.4), SBP(2, 0.4, 1.5)], ids=["gamma", "beta"])
def test_normalized_truncated_weights_integrate_to_one(process, quick_compile):
    law = crm.Normalized(crm.IID(process, 2, crm.DeterministicArrival()))
    nodes, weights = np.polynomial.legendre.leggauss(400)
    smallest = 1 / (1 + np.exp(law.base_dist.log_time)) if isinstance(process, SBP) else 0
    share = smallest + (0.5 - smallest) * (nodes + 1) / 2
    density = np.exp(law.log_prob(np.stack([share, 1 - share], -1)))
    assert_close((0.5 - smallest) * weights @ density, 1, 1e-6)


@pytest.mark.release
def test_normalized_beta_weights_whose_density_is_infinite_at_one(bits, quick_compile):
    process, shares = SBP(1.0, 0.1, 0.25), np.array([0.7, 0.29, 0.01])
    law = crm.Normalized(crm.IID(process, 3))
    t = np.exp(float(law.base_dist.log_time))

    def integrand(root):
        # The largest weight is 1 − root⁴, which removes the singularity.
        total = (1 - root**4) / mp.mpf(0.7)
        weights = [total * share for share in shares]
        sizes = [levy_density(process, w) * (1 - (1 + t * w) ** -0.25) / 3 for w in weights]
        return total**2 * mp.fprod(sizes) * 4 * root**3 / 0.7

    with mp.workdps(60):
        expected = mp.log(mp.quad(integrand, [1e-12, 0.5, 0.99, 1 - 1e-4, 1 - 1e-6, 1 - 1e-14]))
    assert_close(law.log_prob(shares), float(expected), 1e-8 if bits == 64 else 1e-4)


def log_peak_integral(log_f, low=-5000.0, high=5000.0):
    """log ∫ exp(log_f) of a log-concave function, by the trapezoid rule between far level sets."""
    for _ in range(4):
        grid = np.linspace(low, high, 201)
        values = np.array([log_f(x) for x in grid])
        inside = np.flatnonzero(values > np.nanmax(values) - 40)
        low, high = grid[max(inside[0] - 1, 0)], grid[min(inside[-1] + 1, 200)]
    grid, step = np.linspace(low, high, 4000, retstep=True)
    return special.logsumexp([log_f(x) for x in grid]) + np.log(step)


def weight_vectors(law, n):
    """A draw, the same reversed, one where NUTS starts, and two far from the scale of the prior."""
    draw, start = np.asarray(law.sample(KEY)), np.random.default_rng(0).uniform(-2, 2, n)
    return np.stack([draw, draw[::-1], start, start - 25, 2.5 * start])


@pytest.mark.release
@pytest.mark.parametrize("n", [1, 50, 10_000])
def test_exchangeable_at_typical_and_atypical_weights(n):
    alpha, sigma = 2.5, 0.3
    law = crm.LogSpace(crm.Exchangeable(GGP(alpha, sigma), n, crm.ExponentialArrival()))
    vectors = weight_vectors(law, n)
    for log_w, found in zip(vectors, law.log_prob(vectors), strict=True):
        w = np.exp(log_w)

        def log_f(s, w=w):
            t = np.exp(s)
            rate = np.log(alpha) + (sigma - 1) * np.log1p(t) + s
            return rate - alpha / sigma * ((1 + t) ** sigma - 1) + np.log(-np.expm1(-w * t)).sum()

        levy = (np.log(alpha / special.gamma(1 - sigma)) - sigma * log_w - w).sum()
        expected = levy + log_peak_integral(log_f, -40, 100) - special.gammaln(n + 1)
        assert abs(found - expected) < 1e-6


@pytest.mark.release
@pytest.mark.parametrize("n", [1, 20, 200])
def test_sequential_at_typical_and_atypical_weights(n):
    """Size-biased order given the rest R ~ Gamma(α) has probability ∏ wᵢ/(wᵢ + … + wₙ + R)."""
    for alpha in [0.3, 2.5, 300.0]:
        law = crm.LogSpace(crm.Sequential(crm.GammaProcess(alpha), n, crm.ExponentialArrival()))
        vectors = weight_vectors(law, n)
        for log_w, found in zip(vectors, law.log_prob(vectors), strict=True):
            remaining = np.logaddexp.accumulate(log_w[::-1])

            def log_f(r, alpha=alpha, remaining=remaining):
                return alpha * r - np.exp(r) - np.logaddexp(remaining, r).sum()

            order = log_w.sum() + log_peak_integral(log_f, high=20) - special.gammaln(alpha)
            assert abs(found - ((np.log(alpha) - np.exp(log_w)).sum() + order)) < 1e-3


@pytest.mark.release
@pytest.mark.parametrize(
    "process, arrival, n",
    [
        (GGP(2, 0.4), crm.GammaArrival(30.0), 200),
        (GGP(2, 0.4), crm.GammaArrival(0.5), 200),
        (GGP(2, 0.7), crm.InverseGammaArrival(1.0), 50),
        (SBP(2, 0.4, 1.5), None, 200),
        (crm.BetaProcess(2), crm.PowerArrival(), 50),
    ],
)
def test_equal_weights_have_one_density_in_every_order(process, arrival, n):
    w = np.array([0.9, 1e-3, 1e-7])[:, None] * np.ones(n)
    ordered, shuffled = (kind(process, n, arrival) for kind in (crm.Sequential, crm.Exchangeable))
    difference = ordered.log_prob(w) - shuffled.log_prob(w)
    assert np.abs(difference).max() < 1e-3


@pytest.mark.release
@pytest.mark.parametrize(
    "construction, n, tolerance", [(crm.Exchangeable, 10_000, 1e-4), (crm.Sequential, 200, 1e-3)]
)
def test_float32_has_its_stated_accuracy_at_the_largest_n(
    construction, n, tolerance, quick_compile
):
    for process in (GGP(2.5, 0.0), SBP(2.5, 0.7, 1.5)):
        law = crm.LogSpace(construction(process, n))
        log_w = np.asarray(law.sample(KEY), np.float32)
        exact = np.asarray(law.log_prob(log_w))
        with jax.enable_x64(False):
            assert_close(law.log_prob(log_w), exact, tolerance)


def test_inverse_levy_densities_of_the_beta_process():
    """The ratios of successive weights are independent Beta(α, 1)."""
    arguments = crm.BetaProcess(2.5), 5, crm.DeterministicArrival()
    ordered = np.sort(W)[::-1]
    before = np.concatenate([[1], ordered[:-1]])
    expected = (stats.beta.logpdf(ordered / before, 2.5, 1) - np.log(before)).sum()
    assert_close(crm.Sequential(*arguments).log_prob(ordered), expected, 1e-12)
    assert_close(crm.Exchangeable(*arguments).log_prob(W), expected - np.log(120), 1e-12)
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert crm.Sequential(*arguments).log_prob(W) == -np.inf


def test_power_arrivals_give_the_classical_beta_weights():
    law = crm.IID(crm.BetaProcess(2.5), 5, crm.PowerArrival())
    assert_close(law.log_prob(W), stats.beta.logpdf(W, 0.5, 1).sum(), 1e-12)


@pytest.mark.parametrize("logs", [False, True])
@pytest.mark.parametrize("construction", [crm.IID, crm.Sequential])
def test_jacobians_of_bounded_and_ordered_supports(construction, logs, quick_compile):
    law = construction(crm.BetaProcess(2.5), 3, crm.DeterministicArrival())
    transform = biject_to((crm.LogSpace(law) if logs else law).support)
    y = jnp.array([0.0, 1.0, 5.0])
    expected = np.linalg.slogdet(jax.jit(jax.jacobian(transform))(y))[1]
    assert_close(transform.log_abs_det_jacobian(y, transform(y)), expected, 1e-12)


def test_the_asymptotic_time_warns_where_it_is_far_off():
    process = GGP(10, 0.1)
    with pytest.warns(UserWarning, match="far from 1"):
        rough = crm.IID(process, 50, time="asymptotic")
    assert_close([rough.mean.sum(), crm.IID(process, 50).mean.sum()], [94.8, 9.81], 1e-3)
    f = (0.5 * special.gamma(0.5) * 1e4 / (2**0.5 * special.gamma(1.5))) ** 2
    assert_close(crm.IID(GGP(1, 0.5), 10_000, time="asymptotic").log_time, np.log(f), 1e-12)


def test_the_exact_time_solves_the_count():
    def excess(log_t):
        t = 2 * np.exp(log_t)
        return 3 * 0.6 * (((1 + t) ** 0.4 - 1) / 0.4 + ((1 + t) ** -0.6 - 1) / 0.6) - 50

    assert_close(crm.IID(GGP(3, 0.4), 50).log_time, optimize.brentq(excess, 0, 50), 1e-11)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: crm.IID(GGP(1, 0.5), 0), "n must be an integer of at least 1, got 0"),
        (lambda: crm.IID(GGP(1, 0.5), 2.5), "n must be an integer"),
        (lambda: crm.IID(GGP(1, 0.5), 5, time="rough"), "time must be one of"),
        (lambda: crm.IID(GGP(1, 0), 5, time="asymptotic"), "needs sigma > 0"),
        (lambda: crm.Sequential(GGP(1, 0.5), 201).log_prob(np.ones(201)), "up to n=200"),
        (lambda: crm.Normalized(crm.Sequential(GGP(1, 0.5), 5)), "must be an IID"),
        (lambda: crm.IID(GGP(1, 0.5), 5).log_prob(np.ones(4)), "a last axis of length n=5"),
        (lambda: GGP(-1, 0.5), "alpha must lie in"),
        (lambda: SBP(1, 0.2, -0.3), "c must exceed -sigma"),
        (lambda: crm.rosinski_series(KEY, GGP(1, 0), 5), "needs sigma > 0"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
