"""Assertions shared by the tests. Statistical ones fail by chance about once in 100,000 runs."""

import numpy as np
from scipy import stats

Z = 4.5


def assert_close(actual, expected, tolerance):
    """Within `tolerance` of max(1, |expected|)."""
    actual, expected = np.broadcast_arrays(np.asarray(actual, float), np.asarray(expected, float))
    error = np.abs(actual - expected) / np.maximum(1, np.abs(expected))
    worst = np.argmax(np.nan_to_num(error, nan=np.inf))
    assert error.flat[worst] <= tolerance, (
        f"element {worst}: {actual.flat[worst]!r} is not {expected.flat[worst]!r}"
    )


def assert_mean(draws, expected, slack=0.0):
    """The mean of independent draws is `expected`, within its Monte Carlo error."""
    draws = np.asarray(draws, float)
    error = draws.std(0, ddof=1) / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(0) - expected) <= Z * error + slack), (
        f"{draws.mean(0)} ± {error} is not {expected}"
    )


def assert_uniform(values):
    assert stats.kstest(np.asarray(values, float).ravel(), "uniform").pvalue > 1e-5


def assert_same_law(first, second):
    assert stats.ks_2samp(np.asarray(first), np.asarray(second)).pvalue > 1e-5


def chain_error(draws):
    """The Monte Carlo error of the mean of (chain, draw) values, by NumPyro's effective size."""
    from numpyro.diagnostics import effective_sample_size

    draws = np.asarray(draws, float)
    return draws.std((0, 1)) / np.sqrt(effective_sample_size(draws))


def assert_chain_mean(draws, expected, slack=0.0):
    mean, error = np.mean(np.asarray(draws, float), (0, 1)), chain_error(draws)
    assert np.all(np.abs(mean - expected) <= Z * error + slack), (
        f"{mean} ± {error} is not {expected}"
    )
