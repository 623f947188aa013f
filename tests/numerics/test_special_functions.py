import json
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from numpyro_crm.numerics.bessel import log_bessel_k
from numpyro_crm.numerics.incomplete_beta import log_betainc
from numpyro_crm.numerics.incomplete_gamma import log_gammainc, log_gammaincc, log_upper_gamma
from numpyro_crm.numerics.student_tail import log_student_tails
from tests.checks import assert_close

pytestmark = pytest.mark.usefixtures("quick_compile")

TABLE = json.loads((Path(__file__).parents[1] / "reference/special_functions.json").read_text())
ARITY = {log_betainc: 3, log_gammainc: 2, log_gammaincc: 2, log_upper_gamma: 2, log_bessel_k: 2}
# Value, gradient, Hessian.
TOLERANCES = {64: (1e-12, 1e-10, 1e-8), 32: (1e-4, 1e-3, 2e-2)}


def reference(function):
    rows, k = np.array(TABLE[function.__name__]), ARITY[function]
    return (
        rows[:, :k],
        rows[:, k],
        rows[:, k + 1 : 2 * k + 1],
        rows[:, 2 * k + 1 :].reshape(-1, k, k),
    )


def assert_matches(function, points, expected, bits):
    def orders(point):
        return function(point), jax.grad(function)(point), jax.hessian(function)(point)

    found = jax.jit(jax.vmap(orders))(points)
    for actual, wanted, tolerance in zip(found, expected, TOLERANCES[bits], strict=True):
        assert_close(actual, wanted, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("function", ARITY, ids=lambda function: function.__name__)
def test_values_and_two_derivatives_match_mpmath(function, bits):
    points, *expected = reference(function)
    assert_matches(lambda point: function(*point), points, expected, bits)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1.0, 2.0])
@pytest.mark.parametrize("function", [log_betainc, log_gammainc, log_gammaincc])
def test_closed_forms_match_mpmath(function, order, bits):
    points, value, gradient, hessian = reference(function)
    rows = points[:, 0] == order
    expected = value[rows], gradient[rows, 1:], hessian[rows, 1:, 1:]
    assert_matches(lambda point: function(order, *point), points[rows, 1:], expected, bits)


def test_far_tails_and_known_derivatives(bits):
    tolerance = 1e-9 if bits == 64 else 1e-5
    assert_close(log_gammainc(200.0, 0.0), -864.2269998, tolerance)
    assert_close(log_gammaincc(0.5, np.log(800)), -803.9152948, tolerance)
    gradient = jax.grad(log_betainc, (0, 1))(2.0, -0.4, np.log(3))
    assert_close(gradient, [-0.599941396165, -0.920782146343], tolerance)
    found = jax.vmap(jax.value_and_grad(log_bessel_k))(
        jnp.array([1, 0, 200, 0.3]), jnp.log(jnp.array([2, 2, 0.001, 1e4]))
    )
    assert_close(
        found[0], [-1.96707130256, -2.17248820498, 2377.42101455, -10004.3793868], tolerance
    )
    assert_close(found[1], [0.407153879382, 0, 12.8967177428, 2.99985e-5], tolerance)


@pytest.mark.parametrize("a", [0.05, 1.0, 2.0, 200.0])
def test_lower_gamma_is_flat_where_its_argument_overflows(a, bits):
    assert jax.value_and_grad(lambda log_x: log_gammainc(a, log_x))(1000.0) == (0, 0)


def test_large_arrays_are_chunked_without_changing_values(float64):
    logit_x = np.linspace(-5, 5, 20_001)
    assert_close(
        log_betainc(1.5, -0.4, logit_x)[::500], log_betainc(1.5, -0.4, logit_x[::500]), 1e-14
    )


def test_students_tails_and_their_gradient_match_mpmath(bits):
    def exact(log_df, log_size):
        df, square = mp.exp(log_df), mp.exp(2 * log_size)
        return mp.log(mp.betainc(df / 2, 0.5, 0, df / (df + square), regularized=True))

    grid = np.meshgrid([0.01, 1, 2.5, 40, 1e4], [1e-8, 0.1, 1.5, 10, 1e4, 1e25])
    points = np.log(grid).reshape(2, -1).T
    with mp.workdps(60):
        orders = (0, 0), (1, 0), (0, 1)
        expected = [[float(mp.diff(exact, x, n, h=1e-12)) for n in orders] for x in points]
    in_logs = jax.value_and_grad(lambda point: log_student_tails(*jnp.exp(point)))
    found = np.column_stack(jax.jit(jax.vmap(in_logs))(points))
    assert_close(found, expected, 1e-12 if bits == 64 else 2e-5)
