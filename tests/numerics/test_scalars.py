import mpmath
import numpy as np
import pytest

from numpyro_crm._runtime.native import entry
from numpyro_crm.numerics.scalars import (
    gamma_ratio,
    invert_log_betainc,
    log_betainc,
    relative_exp,
    vector_exp,
)
from numpyro_crm.numerics.truncated import add_log_intervals
from tests.checks import assert_close


@pytest.mark.parametrize("a", [0.05, 1.0, 2.0, 3.7, 200.0])
@pytest.mark.parametrize("b", [-0.999, -0.4, 0.0, 1e-9, 0.6, 1.0, 30.6, 1e4])
def test_the_log_incomplete_beta_and_its_inverse(a, b):
    for logit in (-50.0, -2.0, 0.1, 3.0, 6.0, 100.0):
        if a + b <= 0:
            continue
        with mpmath.workdps(80):
            x = 1 / (1 + mpmath.exp(-logit))
            whole = b > 1 and b * mpmath.log(1 - x) < -2000
            expected = mpmath.log(mpmath.beta(a, b) if whole else mpmath.betainc(a, b, 0, x))
        found = log_betainc(a, b, logit)
        assert_close(found, float(expected), 1e-11)
        root = invert_log_betainc(a, b, found - 0.5, min(logit, np.log(a / b) if b > 0 else logit))
        assert_close(log_betainc(a, b, root), found - 0.5, 1e-10)


def test_the_vector_exponential():
    x = np.linspace(-700, 700, 2001)
    assert_close([vector_exp(each) for each in x] / np.exp(x), 1, 1e-13)
    assert vector_exp(-701.0) == 0 and relative_exp(-63.0) == vector_exp(-63.0)
    assert relative_exp(-np.inf) == relative_exp(-65.0) == 0 and np.isnan(relative_exp(np.nan))


@pytest.mark.parametrize("a", [1e-9, 0.3, 2.0, 11.99, 12.0, 50.0, 1e12])
def test_the_ratio_of_gamma_functions_half_a_step_apart(a):
    with mpmath.workdps(40):
        assert_close(float(gamma_ratio(a) / mpmath.rf(a, 0.5)), 1, 1e-14)


@pytest.mark.parametrize("closed", [0, 2, 20])
def test_normal_intervals_whether_few_or_most_have_two_ends(closed):
    lowers = np.r_[np.linspace(-9, 40, 20), np.full(6, -np.inf)]
    uppers = np.r_[lowers[:closed] + 0.5, np.full(21 - closed, np.inf), -40, -3, 0, 2, 9]
    found = np.zeros(len(lowers))
    entry(add_log_intervals)(lowers, uppers, np.inf, found)
    with mpmath.workdps(400):
        ends = zip(lowers, uppers, strict=True)
        expected = [float(mpmath.log(mpmath.ncdf(b) - mpmath.ncdf(a))) for a, b in ends]
    assert_close(found, expected, 1e-12)
