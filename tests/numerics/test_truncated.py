import mpmath
import numpy as np
import pytest
from scipy import stats

from numpyro_crm.numerics.truncated import (
    draw_truncated,
    log_interval,
    log_tail,
    truncated_quantile,
)
from tests.checks import assert_close, assert_uniform

DFS = [0.3, 1.0, 3.3, 19.0, 39.9, 40.0, 2000.0, np.inf]
INTERVALS = [(-0.3, 0.1), (-np.inf, -1.5), (-0.2, np.inf), (40.0, np.inf), (-40.01, -40.0)]


def tail(t, df):
    """In mpmath's precision."""
    t = mpmath.mpf(t)
    if df == np.inf:
        return mpmath.ncdf(-t)
    outer = mpmath.betainc(df / 2, 0.5, 0, df / (df + t * t), regularized=True) / 2
    return outer if t > 0 else 1 - outer


@pytest.mark.parametrize("df", DFS)
def test_tails_and_intervals_are_right_far_out(df):
    with mpmath.workdps(40):
        for t in (-30, -1.7, 0, 1e-9, 0.3, 1.7, 1.8, 6, 30, 40, 1e4):
            assert_close(log_tail(t, df), mpmath.log(tail(t, df)), 1e-8)
        for lower, width in [(-0.5, 2), (0.7, 1e-9), (3, 1e-3), (40, 1e-7), (40, 5)]:
            upper = lower + width
            expected = mpmath.log(tail(lower, df) - tail(upper, df))
            assert_close(log_interval(lower, upper, df), expected, 1e-8)
            assert_close(log_interval(-upper, -lower, df), expected, 1e-8)


@pytest.mark.parametrize("lower, upper", [(-1, 2), (3, 9), (-5, np.inf), (30, 31)])
def test_normal_quantiles_are_right_in_any_interval(lower, upper):
    for share in (1e-6, 0.01, 0.5, 0.99, 1 - 1e-6):
        expected = stats.truncnorm.ppf(share, lower, upper)
        assert_close(truncated_quantile(share, lower, upper, np.inf), expected, 1e-7)
        assert_close(truncated_quantile(share, -upper, -lower, np.inf), -expected, 1e-7)


@pytest.mark.parametrize("lower, upper", INTERVALS)
@pytest.mark.parametrize("df", [0.7, 5.0, 300.0, np.inf])
def test_truncated_draws_have_their_law(df, lower, upper):
    rng, law = np.random.default_rng(0), stats.norm() if df == np.inf else stats.t(df)
    draws = np.array([draw_truncated(rng, lower, upper, df) for _ in range(600)])
    assert ((lower <= draws) & (draws <= upper)).all()
    outward, inner, outer = (law.logcdf, upper, lower) if upper < 0 else (law.logsf, lower, upper)
    assert_uniform(
        np.expm1(outward(draws) - outward(inner)) / np.expm1(outward(outer) - outward(inner))
    )
