"""The Poisson–Tweedie law, against Panjer's recursion in mpmath, and SciPy."""

from functools import cache

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import numpyro_crm as crm
from tests.checks import assert_close, assert_mean, assert_uniform

GGP = crm.GeneralizedGammaProcess
COUNTS = np.array([0, 1, 2, 5, 100, 300])
# α, σ, τ and the exposure.
CASES = [
    *[(2, 0.4, 1, 3), (2, 0.4, 0, 3), (3, -0.5, 2, 3), (0.001, 0.7, 1, 50), (5, 1e-7, 1, 60)],
    *[(3e5, 0.3, 1, 0.001), (300, 0.999, 1, 1), (1, -20, 1, 5), (1e6, 0.5, 1, 0.001)],
]


@cache
def by_recursion(alpha, sigma, tau, s, most):
    """n P(n) = Σ j ν_j P(n − j), where ν_j atoms are expected to have a count of j."""
    with mpmath.workdps(30):
        alpha, sigma, tau, s = map(mpmath.mpf, (alpha, sigma, tau, s))
        gains = [alpha * s * (tau + s) ** (sigma - 1)]
        pmf = [mpmath.exp(-alpha * ((s + tau) ** sigma - tau**sigma) / sigma)]
        for n in range(1, most + 1):
            pmf.append(mpmath.fdot(gains, pmf[::-1]) / n)
            gains.append(gains[-1] * (n - sigma) / n * s / (tau + s))
        return np.array([float(mpmath.log(p)) for p in pmf])


@pytest.mark.parametrize("most", [300, pytest.param(1000, marks=pytest.mark.slow)])
def test_the_probabilities_match_mpmath(bits, most):
    counts, cases = np.append(COUNTS, most), np.array(CASES, f"float{bits}").astype(float)
    *parameters, exposure = cases.T[..., None]
    found = crm.TotalCount(GGP(*parameters), exposure).log_prob(counts)
    expected = [by_recursion(*case, most)[counts] for case in cases]
    assert_close(found / np.array(expected), 1, 1e-4 if bits == 32 else 1e-10)


@pytest.mark.usefixtures("float64")
def test_traced_counts_have_the_same_gradient_and_a_bound():
    point, step = np.array(CASES[0], float), 1e-5

    @jax.jit
    @jax.value_and_grad
    def log_prob(x, count):
        return crm.TotalCount(GGP(*x[:3]), x[3], max_count=20).log_prob(count)

    def difference(h):
        return (by_recursion(*(point + h), 20) - by_recursion(*(point - h), 20)) / (2 * step)

    slopes = np.array([difference(h) for h in step * np.eye(4)]).T
    for count in (0, 1, 20):
        assert_close(log_prob(point, count)[1], slopes[count], 1e-7)
    assert np.isnan(log_prob(point, 21)[0])


@pytest.mark.slow
@pytest.mark.usefixtures("float64", "quick_compile")
def test_the_second_derivative_in_sigma():
    found = jax.hessian(lambda sigma: crm.TotalCount(GGP(2.0, sigma), 3.0).log_prob(7))(0.4)
    values = [by_recursion(2, 0.4 + h, 1, 3, 7)[7] for h in (-1e-4, 0, 1e-4)]
    assert_close(found, np.diff(values, 2) / 1e-8, 1e-5)


@pytest.mark.usefixtures("float64")
def test_a_gamma_process_gives_the_negative_binomial_at_any_count():
    counts, law = np.array([0, 1, 30, 10**6]), crm.TotalCount(crm.GammaProcess(2.5, 3.0), 1e5)
    peer = stats.nbinom(2.5, 3 / (3 + 1e5))
    assert_close(law.log_prob(counts), peer.logpmf(counts), 1e-9)
    assert_close([law.mean, law.variance], peer.stats(), 1e-12)


def test_no_exposure_gives_no_count_and_other_values_have_no_probability():
    law = crm.TotalCount(GGP(2.0, 0.4), np.array([[0.0], [3.0]]), validate_args=False)
    expected = [[1, 0, 0, 0], [*np.exp(by_recursion(*CASES[0], 2)[::2]), 0, 0]]
    assert_close(jnp.exp(law.log_prob([0, 2, -1, 1.5])), expected, 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_draws_have_the_law_and_its_moments():
    law = crm.TotalCount(GGP(np.array([2, 3]), np.array([0.4, -0.5]), np.array([1, 2])), 3.0)
    draws = np.asarray(law.sample(jax.random.key(0), (20_000,)))
    for column, case in zip(draws.T, CASES[:3:2], strict=True):
        pmf = np.exp(by_recursion(*case, 300))
        assert_uniform(pmf.cumsum()[column] - np.random.default_rng(0).random(20_000) * pmf[column])
    assert_mean(draws, np.asarray(law.mean))
    assert_mean((draws - law.mean) ** 2, np.asarray(law.variance))


def test_mistakes_name_their_cause():
    with pytest.raises(ValueError, match=r"count of 20,001 is past the limit.*TotalMass"):
        crm.TotalCount(GGP(2.0, 0.4)).log_prob(20_001)
    with pytest.raises(ValueError, match="exposure must lie in"):
        crm.TotalCount(GGP(2.0, 0.4), -1.0)
    with pytest.raises(ValueError, match="only for the generalized gamma"):
        crm.TotalCount(crm.BetaProcess(2.0))
