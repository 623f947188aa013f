import arviz as az
import numpy as np
import pytest

from numpyro_crm.diagnostics.convergence import rhat


@pytest.mark.parametrize("loc, scale", [(0, 1), (1, 1), (0, 0.1)])
def test_rhat_is_that_of_arviz_whether_one_chain_differs_in_centre_or_in_spread(loc, scale):
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    draws[0] = loc + scale * draws[0]
    # The two take normal scores of slightly different quantiles.
    assert rhat(draws)[0] == pytest.approx(float(az.rhat(draws)), abs=1e-3)
