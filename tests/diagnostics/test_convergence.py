import arviz as az
import numpy as np
import pytest
from scipy import signal

from numpyro_crm.diagnostics.convergence import bulk_ess, mean_ess, rhat
from tests.checks import assert_close


@pytest.mark.parametrize("loc, scale", [(0, 1), (1, 1), (0, 0.1)])
def test_rhat_is_that_of_arviz_whether_one_chain_differs_in_centre_or_in_spread(loc, scale):
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    draws[0] = loc + scale * draws[0]
    assert_close(rhat(draws), az.rhat(draws), 1e-9)


@pytest.mark.parametrize("length", [4, 5, 7, 50, 501])
@pytest.mark.parametrize("memory", [-0.7, 0.0, 0.6, 0.99])
def test_every_diagnostic_equals_that_of_arviz(length, memory):
    noise = np.random.default_rng(length).standard_t(5, (3, length))
    for draws in (x := signal.lfilter([1], [1, -memory], noise), x.round()):
        assert_close(rhat(draws), az.rhat(draws), 1e-9)
        assert_close(bulk_ess(draws), az.ess(draws, method="bulk"), 1e-9)
        assert_close(mean_ess(draws), az.ess(draws, method="mean"), 1e-9)
