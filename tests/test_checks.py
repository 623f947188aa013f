"""The shared assertions can fail."""

import numpy as np
import pytest

from tests.checks import assert_chain_mean, assert_mean, assert_no_nan

NOISE = np.random.default_rng(0).normal(size=(2, 1000))


@pytest.mark.parametrize(
    "draws",
    [
        NOISE.cumsum(1),
        np.array([[-5.0], [5.0]]) + NOISE / 100,
        np.zeros((2, 1000)),
        np.stack([NOISE, np.full_like(NOISE, 0.0)], -1),
        np.where(NOISE > 3, np.nan, NOISE),
        NOISE + 0.2,
    ],
    ids=["wandering", "stuck apart", "constant", "one constant", "nan", "biased"],
)
def test_a_bad_chain_fails(draws):
    assert_chain_mean(NOISE, 0)
    with pytest.raises(AssertionError):
        assert_chain_mean(draws, 0)


def test_draws_without_a_finite_error_fail():
    with np.errstate(over="ignore"), pytest.raises(AssertionError):
        assert_mean([1e200, 1.0, 2.0], 0)


@pytest.mark.parametrize("output", ["nan", "[nan]", "[1. nan]", "Array(nan, dtype)", "x=NaN,"])
def test_a_printed_nan_is_found(output):
    assert_no_nan("the dominant resonance")
    with pytest.raises(AssertionError):
        assert_no_nan(f"first line\n{output}")
