"""Assertions shared by the tests. Statistical ones fail by chance about once in 100,000 runs."""

import re

import numpy as np
from scipy import special, stats

Z = 4.5
LEAST_EFFECTIVE_SIZE = 100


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
    assert error.size and np.isfinite(error).all(), "the draws give no finite error"
    assert np.all(np.abs(draws.mean(0) - expected) <= Z * error + slack), (
        f"{draws.mean(0)} ± {error} is not {expected}"
    )


def assert_uniform(values):
    assert stats.kstest(np.asarray(values, float).ravel(), "uniform").pvalue > 1e-5


def assert_same_law(first, second):
    assert stats.ks_2samp(np.asarray(first), np.asarray(second)).pvalue > 1e-5


def chain_error(draws):
    """The Monte Carlo error of the mean of (chain, draw) values, by NumPyro's effective size.

    A chain that hardly moves has so large an error that any mean would pass, so it is refused.
    """
    from numpyro.diagnostics import effective_sample_size

    draws = np.asarray(draws, float)
    assert draws.size and np.isfinite(draws).all(), "the draws are not finite"
    assert np.all(np.ptp(draws, (0, 1)) > 0), "the draws are constant"
    size = effective_sample_size(draws)
    assert np.all(size >= LEAST_EFFECTIVE_SIZE), f"the effective size is only {size}"
    return draws.std((0, 1)) / np.sqrt(size)


def assert_chain_mean(draws, expected, slack=0.0):
    mean, error = np.mean(np.asarray(draws, float), (0, 1)), chain_error(draws)
    assert np.all(np.abs(mean - expected) <= Z * error + slack), (
        f"{mean} ± {error} is not {expected}"
    )


def assert_no_nan(output):
    """In printed text, however it is spelt or bracketed."""
    found = re.search(r".*\bnan\b.*", output, re.IGNORECASE)
    assert not found, found[0]


def assert_weights_sum_out_u(log_weights, infinite, finite):
    """All three are on a grid of log u. The last two are the joint densities with a partition."""
    ratio = special.logsumexp(infinite) - special.logsumexp(finite)
    near = finite > finite.max() - 20
    mean = special.logsumexp((log_weights + finite)[near]) - special.logsumexp(finite)
    assert_close(mean, ratio, 1e-4)
    assert np.abs(log_weights[near] - ratio).max() < 0.1 < np.ptp((infinite - finite)[near])
