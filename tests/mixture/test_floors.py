"""No floor, rounding or choice of units overrules good data, and one that binds says so."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import default_rng

import numpyro_crm as crm
from numpyro_crm.mixture.data.rounding import grid_steps
from tests.checks import assert_close
from tests.mixture.families import prepared

SLOW = pytest.mark.slow
SHORT = {"num_warmup": 300, "num_samples": 300, "num_chains": 2, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree.* but agree on the density")


def fit(x, covariates=None, **options):
    return crm.NGGPMixture(**options).fit(jax.random.key(0), x, covariates, **SHORT)


def groups(found):
    """A point far out in a tail may stand apart, so this leaves out the clusters of one."""
    sizes = np.bincount(found.partition())
    return sizes[sizes > 1].tolist()


def printed(found):
    return " ".join(str(found).split())


def density(found, points):
    return np.exp(found.log_predictive(points))


@SLOW
@pytest.mark.parametrize("lines", [1, 2])
def test_precise_lines_keep_their_precision(lines):
    c = default_rng(0).uniform(0, 10, 200)
    y = default_rng(1).normal(1000 * c + 2 * (np.arange(200) % lines), 0.1)
    found = crm.NGGPMixture().fit(jax.random.key(0), y, c, progress_bar=False)
    assert groups(found) == [200 // lines] * lines
    assert abs(found.log_predictive(y, c).mean() - 0.88 + np.log(lines)) < 4.5 * (0.5 / 200) ** 0.5


def test_tight_groups_beside_a_wide_one():
    found = fit(default_rng(0).normal(*np.repeat([[0, 0.02, 1e5], [1e-3, 1e-3, 1e4]], 100, 1)))
    assert_close(np.array(groups(found)) / 100, [1, 1, 1], 0.03)
    assert_close(density(found, [0, 0.01, 0.02]) / 133, [1, 0, 1], 0.3)


def test_three_prices_are_three_groups_until_their_step_is_stated():
    x = pd.Series(np.repeat([9.99, 49.99, 99.99], 100), name="price")
    found = fit(x)
    assert "100 at 9.99 in price" in printed(found)
    assert groups(found) == [100] * 3 and found.rounding == 0
    assert groups(fit(x, rounding=0.01)) == [100] * 3


def test_an_amount_is_not_grouped_with_the_zeros():
    assert groups(fit(np.r_[np.zeros(396), 120, 950, 3000, 10_000])) == [396]


@pytest.mark.parametrize("coded", [30, 400])
def test_a_code_for_unknown_does_not_set_the_units(coded):
    x = np.r_[default_rng(0).normal(np.repeat([20, 26], 150)), [999_999_999] * coded]
    found = fit(x)
    # One row in 700 lies nearer to the other mean.
    assert_close(np.sort(groups(found)) / np.sort([150, 150, coded]), 1, 0.02)
    assert_close(density(found, [20, 23, 26]) * len(x) / 150 / 0.4, [1, 0.02, 1], 0.25)


def test_a_pile_at_an_end_is_named():
    x = np.r_[default_rng(0).normal(20, 2, 200).round(), np.zeros(100)]
    assert "100 at 0 in x" in printed(fit(x))


def test_a_floor_that_sets_a_width_is_named():
    parts = default_rng(0).normal(size=(100, 2))
    assert "or by a floor" in printed(fit(np.column_stack([parts, parts.sum(1)])))


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_repeated_rows_are_named():
    rows = default_rng(0).normal(np.repeat(6 * np.eye(3), 10, 0))
    with pytest.warns(UserWarning, match="rows are repeated: only 30 of 150"):
        fit(np.repeat(rows, 5, 0))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_total_that_varies_in_its_last_bit_is_constant(dtype):
    total = default_rng(0).dirichlet(np.ones(5), 200).astype(dtype).sum(1)
    assert np.ptp(total) > 0
    with pytest.raises(ValueError, match="Column 1 of x is constant"):
        fit(np.column_stack([default_rng(0).normal(size=200), total]))


@SLOW
@pytest.mark.parametrize("seed", range(2))
def test_answers_from_one_to_five_are_two_groups_from_every_start(seed):
    x = default_rng(seed).normal(np.tile([2, 4], 200)[:, None], 0.9, (400, 5)).round().clip(1, 5)
    found = fit(x)
    assert_close(np.array(groups(found)[:2]) / 200, [1, 1], 0.05)
    assert (np.sort(found.cluster_sizes, -1)[..., -2].mean(1) > 150).all()


def test_counts_past_their_limit_are_named():
    rng = default_rng(0)
    with pytest.raises(ValueError, match=r"past the limit of 1e\+13"), jax.enable_x64(True):
        prepared(crm.PoissonComponents(), rng.poisson(1e15, 100))
    with pytest.warns(UserWarning, match="past the limit"), jax.enable_x64(True):
        prepared(crm.PoissonComponents(), rng.poisson(1e12, 100))


@pytest.mark.parametrize(
    "values, step",
    [
        (np.repeat([10.0, 20, 30], 50), 0),
        (np.repeat([1.0, 2, 3], 50), 1),
        (np.r_[default_rng(0).normal(size=180), [4.0] * 20], 0),
        (default_rng(0).normal(size=40).round(2).repeat(2), 0.01),
        (np.r_[5 * default_rng(0).normal(0, 4, 200).round(), 0.3, 11.2], 5),
        (crm.datasets.faithful()[:, 0], 1 / 60),
    ],
)
def test_a_step_needs_evidence_of_a_grid(values, step):
    assert grid_steps(np.sort(values)) == pytest.approx(step, rel=0.05)


@settings(max_examples=15)
@given(
    sizes=st.lists(st.integers(20, 60), min_size=2, max_size=3),
    gap=st.sampled_from([15.0, 1e3, 1e5]),
    step=st.sampled_from([0, 0.01, 0.5, 1]),
    shift=st.sampled_from([0, -7.3, 1e6]),
    scale=st.sampled_from([1, 1e-9, -37.0]),
    seed=st.integers(0, 100),
)
def test_simple_groups_are_found_wherever_they_lie(sizes, gap, step, shift, scale, seed):
    rng = default_rng(seed)
    labels = rng.permutation(np.repeat(range(len(sizes)), sizes))
    x = rng.normal(gap * labels)
    x = step * (x / step).round() if step else x
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "The chains disagree.* but agree")
        found = fit((x + shift) * scale).partition()
    is_grouped = np.bincount(found)[found] > 1
    pairs = set(zip(found[is_grouped], labels[is_grouped], strict=True))
    assert len(pairs) == len(set(found[is_grouped])) == len(sizes) and is_grouped.mean() > 0.95
