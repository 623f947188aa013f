"""The adaptive quadrature and the root finder, on problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from numpyro_crm.distributions.gamma import GammaSize
from numpyro_crm.distributions.standardized import Standardized
from numpyro_crm.numerics.inversion import invert_increasing
from numpyro_crm.numerics.panels import log_integral
from numpyro_crm.numerics.roots import solve_increasing, with_slope
from tests.checks import assert_close

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")


def test_integrals_need_no_useful_landmark():
    shape, shift = np.array([1e-3, 1.0, 1e6]), np.array([500.0, -3000.0, 77.0])

    def log_gamma(shape):
        return log_integral(lambda y: shape * (y - shift) - jnp.exp(y - shift), [0.0], (3,))

    value, slope = jax.jit(lambda shape: with_slope(log_gamma, shape))(shape)
    assert_close(value, special.gammaln(shape), 1e-11)
    assert_close(slope, special.digamma(shape), 1e-9)


def test_failures_are_not_plausible_numbers():
    assert jax.jit(lambda: log_integral(lambda y: -jnp.exp(y), [0.0], ()))() == np.inf
    assert np.isnan(
        jax.jit(lambda: log_integral(lambda y: 5 * jnp.sin(1e4 * y) - y**2, [0.0], ()))()
    )
    assert np.isnan(
        solve_increasing(lambda x, _: with_slope(jnp.tanh, x), None, 2.0, jnp.zeros(()))
    )


def test_roots_have_second_derivatives():
    def root(scale):
        return solve_increasing(
            lambda x, s: with_slope(lambda x: s * jnp.exp(x), x), scale, 3.0, jnp.asarray(-40.0)
        )

    assert_close(
        [root(2.5), jax.grad(root)(2.5), jax.hessian(root)(2.5)], [np.log(1.2), -0.4, 0.16], 1e-12
    )


@pytest.mark.parametrize("sharpness", [1.0, 1e3])
def test_many_targets_are_inverted_whether_or_not_interpolation_converges(sharpness):
    def function(x):
        return x + jax.nn.softplus(sharpness * x) / sharpness

    target = jnp.linspace(-5, 9, 2000)
    root = invert_increasing(lambda x, _: with_slope(function, x), None, target, jnp.zeros_like)
    assert_close(function(root), target, 1e-10)


def test_a_root_is_found_however_its_residual_is_rounded():
    """Unoptimised code can round one of these residuals to both signs."""
    law, log_w = Standardized(GammaSize(1.0)), np.linspace(-8, 2.5, 500_000, dtype=np.float32)
    assert_close(law.to_log_weight(law.from_log_weight(log_w)), log_w, 1e-5)
