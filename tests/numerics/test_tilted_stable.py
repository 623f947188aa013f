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


@pytest.mark.parametrize(
    ("mass", "sigma"), [(0.1, 1e-7), (0.23, 0.1), (3, 0.1), (9, 0.9), (20, 0.9), (41, 0.9)]
)
def test_totals_have_their_laplace_transform(mass, sigma):
    s = np.array([0.3, 1.5]) / np.sqrt(mass * (1 - sigma))
    assert_mean(np.exp(mass * special.boxcox1p(s, sigma) - s * draws(mass, sigma)[:, None]), 1)


class Rationed(np.random.Generator):
    """Each proposal takes one uniform draw."""

    def __init__(self, proposals):
        super().__init__(np.random.PCG64(0))
        self.left = proposals

    def random(self):
        self.left -= 1
        assert self.left > 0
        return super().random()


@pytest.mark.parametrize("sigma", [1e-7, 0.3, 0.8, 0.95, 0.986, 0.999, 1 - 1e-12])
def test_the_work_of_a_draw_is_no_worse_than_linear(sigma):
    for mass in np.geomspace(1e-3, 3000, 60):
        rng = Rationed(200 + 5 * mass)
        assert np.isfinite(draw_log_total(rng, mass, sigma))


def test_a_draw_ends_at_the_edges():
    found = [draw_log_total(Rationed(9), *x) for x in [(3, 1), (np.inf, 0.5), (np.nan, 0.5)]]
    np.testing.assert_equal(found, [np.log(3), np.inf, np.nan])


def test_rising_factorials_and_the_incomplete_gamma_function():
    for x in (1e-300, 0.3, 70.0):
        found = [log_rising(x, n, special.gammaln(x)) for n in range(20)]
        assert_close(found, special.gammaln(x + np.arange(20)) - special.gammaln(x), 1e-12)
    for a, x in [(2, 1e-30), (2, 3), (0.6, 30), (50, 90), (2, 1e9)]:
        assert_close(log_gammainc(a, np.log(x)), np.log(special.gammainc(a, x)), 1e-12)
