"""Tied values make no clusters of their own, on a grid or off it."""

import jax
import numpy as np
import pytest
from numpy.random import default_rng
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.mixture.data.ties import resolution_of
from tests.checks import assert_close

pytestmark = pytest.mark.slow


def fit(x, **options):
    return crm.NGGPMixture(**options).fit(jax.random.key(0), x, progress_bar=False)


def large_sizes(found):
    sizes = np.bincount(found.partition())
    return sizes[sizes > 0.05 * sizes.sum()]


def test_titres_are_two_groups():
    steps = default_rng(0).normal(np.tile([2, 7], 200), np.tile([0.9, 1], 200)).round()
    assert_close(large_sizes(fit(10 * 2.0**steps, transform="log")) / 200, [1, 1], 0.05)


def test_heaped_ages_are_two_groups_unless_a_finer_step_is_stated():
    ages = default_rng(0).normal(np.repeat([30, 62], 300), 6)
    ages = np.where(np.arange(600) % 2, ages.round(), 5 * (ages / 5).round())
    assert_close(large_sizes(fit(ages)) / 300, [1, 1], 0.05)
    with pytest.warns(UserWarning) as caught:
        fit(ages, rounding=0.01)
    assert any("finer than its ties" in str(each.message) for each in caught)


def test_logs_of_counts_have_no_cluster_of_one_value_but_the_zeros():
    x = np.log1p(default_rng(0).poisson(np.tile([4, 400], 150)))
    labels = (found := fit(x)).partition()
    assert_close(large_sizes(found) / 150, [1, 1], 0.1)
    for cluster in np.flatnonzero(np.bincount(labels) >= 5):
        assert np.ptp(x[labels == cluster]) > 0 or not x[labels == cluster].any()


def test_scores_off_any_grid_are_one_group():
    """Marks that were turned into normal scores, as those of exams are."""
    marks = default_rng(0).gamma(8, 4, 2000).round()
    assert large_sizes(fit(stats.norm.ppf(stats.rankdata(marks) / 2001)))[0] > 1900


def test_a_narrow_group_at_an_end_of_a_column_does_not_blur_it():
    """Like the eicosenoic acid of olive oils: a trace in half of them, and else a wide spread."""
    wide = np.repeat(np.arange(10, 40), np.minimum(np.arange(1, 31), np.arange(30, 0, -1)))
    x = np.r_[np.repeat([1.0, 2.0, 3.0], [54, 94, 46]), wide]
    assert resolution_of(np.sort(x), np.ones(len(x))) < 3
