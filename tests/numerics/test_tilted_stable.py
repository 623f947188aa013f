import numpy as np
import pytest
from scipy import special, stats

from numpyro_crm.numerics.scalars import log_gammainc, log_rising
from numpyro_crm.numerics.tilted_stable import draw_log_total
from tests.checks import assert_close, assert_mean, assert_uniform


def draws(mass, sigma):
    rng = np.random.default_rng(0)
    return np.exp([draw_log_total(rng, mass, sigma) for _ in range(10_000)])


@pytest.mark.parametrize("mass", [0.2, 1.9, 2.1, 40])
def test_totals_are_inverse_gaussian_at_a_half(mass):
    assert_uniform(stats.invgauss.cdf(draws(mass, 0.5), 1 / (2 * mass), scale=2 * mass**2))


@pytest.mark.parametrize(("mass", "sigma"), [(0.1, 1e-7), (0.23, 0.1), (3, 0.1), (20, 0.9)])
def test_totals_have_their_laplace_transform(mass, sigma):
    s = np.array([0.3, 1.5]) / np.sqrt(mass * (1 - sigma))
    assert_mean(np.exp(mass * special.boxcox1p(s, sigma) - s * draws(mass, sigma)[:, None]), 1)


def test_rising_factorials_and_the_incomplete_gamma_function():
    for x in (1e-300, 0.3, 70.0):
        found = [log_rising(x, n, special.gammaln(x)) for n in range(20)]
        assert_close(found, special.gammaln(x + np.arange(20)) - special.gammaln(x), 1e-12)
    for a, x in [(2, 1e-30), (2, 3), (0.6, 30), (50, 90), (2, 1e9)]:
        assert_close(log_gammainc(a, np.log(x)), np.log(special.gammainc(a, x)), 1e-12)
