import jax
import numpy as np
import pytest
from scipy import special

from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from tests.checks import assert_mean, assert_uniform


@pytest.mark.parametrize("bits", [32, pytest.param(64, marks=pytest.mark.slow)], indirect=True)
def test_draws_and_pathwise_gradients_are_unbiased(bits):
    shapes = np.array([0.001, 0.3, 1.6, 200.0, 1e5])

    def draw(shapes):
        return sample_log_gamma(jax.random.key(0), shapes, (50_000, len(shapes)))

    draws, gradients = jax.jvp(draw, (jax.numpy.asarray(shapes),), (jax.numpy.ones(5),))
    assert_mean(draws, special.digamma(shapes), slack=1e-6)
    assert_mean(draws[:, 0], -1000.5756)
    assert_mean(gradients / special.polygamma(1, shapes), 1, slack=1e-3 * (bits == 32))
    for shape, column in zip(shapes[1:], np.asarray(draws, float).T[1:], strict=True):
        assert_uniform(special.gammainc(shape, np.exp(column)))
