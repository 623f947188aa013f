import jax
import mpmath as mp
import numpy as np
import pytest

import numpyro_crm as crm
from tests import exact
from tests.checks import assert_close, assert_mean
from tests.definitions import GGP, SBP


def moments(pmf):
    k = np.arange(len(pmf))
    return pmf @ k, np.sqrt(pmf @ (k - pmf @ k) ** 2)


@pytest.mark.parametrize(
    "n, expected",
    [
        (20, 11.256),
        pytest.param(50, 13.4865, marks=pytest.mark.slow),
        pytest.param(200, 14.305, marks=pytest.mark.slow),
        (None, 14.427),
    ],
)
def test_reference_means(n, expected):
    pmf = crm.num_clusters_prior(GGP(1, 0.4), 82, n)
    assert abs(pmf.sum() - 1) < 1e-9 and abs(moments(pmf)[0] - expected) < 5e-4


@pytest.mark.parametrize("n", [4, None])
def test_against_a_sum_over_all_partitions(n):
    expected = exact.clusters_pmf(*exact.exact_posterior(lambda block: 0.0, 7, n)[:2])
    assert_close(crm.num_clusters_prior(GGP(1, 0.4), 7, n), expected, 1e-8)


@pytest.mark.parametrize("alpha", [0.01, 2.5, 1e4])
def test_the_dirichlet_process_has_its_closed_form(alpha):
    expected = [
        float(abs(mp.stirling1(82, k)) * mp.mpf(alpha) ** k / mp.rf(alpha, 82)) for k in range(83)
    ]
    assert_close(crm.num_clusters_prior(crm.GammaProcess(alpha), 82), expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "alpha, sigma, n", [(0.03, 0.0, 3), (300, 0.9, 2), (1, 0.5, 1), (5, 0.99, 82)]
)
def test_extreme_finite_priors_sum_to_one(alpha, sigma, n, quick_compile):
    assert abs(crm.num_clusters_prior(GGP(alpha, sigma), 82, n).sum() - 1) < 1e-7


@pytest.mark.release
@pytest.mark.parametrize(
    "process, m, n",
    [(GGP(2, 0.6), 1000, 300), (crm.StableProcess(1, 0.5), 30, 20), (SBP(2, 0.3, 1.5), 30, None)],
)
def test_against_simulation(process, m, n):
    shares = np.asarray(
        crm.Normalized(crm.IID(process, n or 3000)).sample(jax.random.key(0), (3000,)), float
    )
    clusters = (
        np.random.default_rng(0).multinomial(m, shares / shares.sum(1, keepdims=True)) > 0
    ).sum(1)
    mean, std = moments(crm.num_clusters_prior(process, m, n))
    assert_mean(clusters, mean)
    assert_mean((clusters - mean) ** 2, std**2)


def test_calibration_meets_its_targets():
    process = crm.calibrate_process(82, 14.427, sigma=0.4)
    assert_close(process.alpha, 1, 2e-4)
    assert_close(
        moments(crm.num_clusters_prior(crm.calibrate_process(82, 10, std=4), 82)), [10, 4], 1e-6
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: crm.calibrate_process(82, 5, sigma=0.6), "expect at least"),
        (lambda: crm.calibrate_process(82, 10, std=0.5), "std must lie in"),
        (lambda: crm.calibrate_process(82, 90, sigma=0.2), "mean must lie in"),
        (lambda: crm.calibrate_process(82, 10), "exactly one of sigma and std"),
        (lambda: crm.num_clusters_prior(GGP(1, 0.4), 10**6), "limited to m=5,000"),
        (lambda: crm.num_clusters_prior(GGP([1, 2], 0.4), 10), "scalar parameters"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
