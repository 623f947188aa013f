"""`NGGPMixture().fit` on the data that a fixed base measure gets wrong."""

import re

import jax
import numpy as np
import pytest
from numpy.random import default_rng
from scipy import stats

import numpyro_crm as crm
from tests.checks import assert_close

SLOW = pytest.mark.slow
SHORT = {"num_warmup": 300, "num_samples": 400, "num_chains": 2}
pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains disagree", "ignore:.*NUTS transitions diverged"
)


def fit(x, components=None, **settings):
    model = crm.NGGPMixture(components)
    return model.fit(jax.random.key(0), x, progress_bar=False, **SHORT | settings)


def sizes(found):
    return np.bincount(found.partition()).tolist()


def assert_density_near(found, points, truth):
    """The truth lies within four posterior standard deviations."""
    draws = found.density(points)
    assert (np.abs(draws.mean((0, 1)) - truth) < 4 * draws.std((0, 1))).all()
    assert (draws.std((0, 1)) < 0.2 * np.max(truth)).all()


@SLOW
def test_one_normal_sample_is_one_group():
    found = [sizes(fit(default_rng(seed).normal(3, 1, 200))) for seed in range(12)]
    assert found.count([200]) >= 11


@pytest.mark.parametrize("method", ["gibbs", pytest.param("svi", marks=SLOW)])
def test_four_narrow_groups_are_found_from_every_seed(method):
    centres = np.repeat([-3, -1, 1, 3], 50)
    for seed in range(5):
        x = default_rng(seed).normal(centres, 0.2)
        labels = fit(x, method=method).partition()
        # The learned scale is the true one, under which a point far out may stand apart.
        near = np.abs(x - centres) < 2.5 * 0.2
        assert (
            len(set(zip(labels[near], centres[near], strict=True))) == 4 == len(set(labels[near]))
        )


def test_an_outlier_does_not_set_the_units():
    found = fit(np.append(default_rng(0).normal(np.repeat([10, 20], [100, 99])), 9999))
    assert sizes(found) == [100, 99, 1]
    assert_density_near(found, [10, 20], 0.2)
    assert found.density(15).mean() < 1e-3


@pytest.mark.parametrize(
    "method", ["gibbs", *(pytest.param(m, marks=pytest.mark.release) for m in ("nuts", "svi"))]
)
def test_rounded_values_are_one_smooth_group(method):
    found = fit(default_rng(0).normal(3, 1, 200).round(), method=method)
    assert sizes(found) == [200] and "rounded to 1" in repr(found)
    assert_close(np.exp(found.log_predictive([3, 3.5])), [0.39, 0.35], 0.03)
    grid = np.linspace(-30, 36, 1321)
    assert_close(np.trapezoid(np.exp(found.log_predictive(grid)), grid), 1, 2e-3)


@pytest.mark.release
def test_many_rounded_values_give_two_groups_from_either_start():
    x = default_rng(0).normal(np.repeat([20, 32], [3000, 2000]), np.repeat([2, 3], [3000, 2000]))
    found = fit(x.round())
    assert sum(sizes(found)[:2]) > 4990
    assert_close(found.density([20, 20.5, 26, 32]).mean(1), [0.118, 0.115, 0.008, 0.053], 0.005)


def test_copies_of_one_value_are_a_group():
    assert sizes(fit(np.append(default_rng(0).normal(size=180), [4.0] * 20))) == [180, 20]


@pytest.mark.parametrize("shift, expected", [(2, [20, 20]), (0, [40])])
def test_forty_rows_of_a_hundred_columns(shift, expected):
    x = default_rng(0).normal(size=(40, 100)) + np.repeat([0, shift], 20)[:, None]
    assert sizes(fit(x, num_samples=100)) == expected


@pytest.mark.release
@pytest.mark.parametrize("method", ["gibbs", "svi"])
def test_a_column_that_is_the_sum_of_two_others(method):
    x = default_rng(0).normal(np.repeat([[0, 0], [6, 6]], 100, 0))
    found = fit(np.column_stack([x, x.sum(1)]), method=method)
    assert sizes(found) == [100, 100]
    assert re.search(
        "column 0, column 1, column 2 is set .* by a floor", " ".join(str(found).split())
    )


@SLOW
def test_counts_learn_their_base_measure():
    x = default_rng(0).poisson(np.repeat([2, 300], 100))
    found = fit(x, crm.PoissonComponents())
    assert sizes(found) == [100, 100] and "base_rate" in found.samples
    assert_density_near(found, [2, 300], stats.poisson.pmf([2, 300], [2, 300]) / 2)


def test_a_prior_that_leaves_every_row_alone_is_named_as_the_cause():
    x, narrow = (
        default_rng(0).normal(size=(40, 100)),
        crm.DiagonalNormalComponents(0, 0.05, 2, 0.05),
    )
    with pytest.warns(UserWarning, match="alone in their clusters.* a larger n would not help"):
        fit(x, narrow, num_samples=20)
