import jax
import numpy as np
import pytest

from numpyro_crm.numerics.running_sums import log_running_sum
from tests.checks import assert_close


@pytest.mark.parametrize("size", [1, 8513])
def test_running_sums_and_their_gradient_keep_their_digits_over_any_range(size, bits):
    rng = np.random.default_rng(0)
    terms = np.float32(np.linspace(-3000, 500, size).clip(max=100) + rng.normal(0, 3, size))
    terms[: size // 100] = -1e15
    exact = np.logaddexp.accumulate(terms.astype(np.longdouble))
    place = 9 * size // 10

    @jax.jit
    def both(terms):
        return log_running_sum(terms), jax.grad(lambda x: log_running_sum(x)[place])(terms)

    found, gradient = both(terms.astype(float))
    tolerance = 1e-14 if bits == 64 else 1e-6
    assert_close(found, exact, tolerance)
    assert_close(gradient[: place + 1], np.exp(terms[: place + 1] - exact[place]), tolerance)
    assert not gradient[place + 1 :].any()
