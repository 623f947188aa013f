"""Merged clusters, profiles, and the advice of a fit. Each remedy that a warning names is tried."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng

import numpyro_crm as crm
from numpyro_crm.mixture.results.residuals import missed_covariate
from tests.checks import assert_close, assert_mean

KEY = jax.random.key(0)
SLOW, RELEASE = pytest.mark.slow, pytest.mark.release
SHORT = {"num_warmup": 200, "num_samples": 200, "num_chains": 2, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings("ignore:The chains")


def fit(x, covariates=None, exposure=None, **options):
    return crm.NGGPMixture(n=None, **options).fit(KEY, x, covariates, exposure=exposure, **SHORT)


def agreement(partition, labels):
    """The share of pairs of rows on which they agree, adjusted for chance."""
    table = np.zeros((partition.max() + 1, labels.max() + 1))
    np.add.at(table, (partition, labels), 1)
    both, own, theirs, every = (
        (x * (x - 1)).sum() for x in (table, table.sum(0), table.sum(1), table.sum())
    )
    return (both - own * theirs / every) / ((own + theirs) / 2 - own * theirs / every)


def large_sizes(found):
    return [size for size in np.bincount(found.partition()) if size > 0.05 * len(found.partition())]


GROUP = np.arange(900) % 3
NOT_NORMAL = {
    "log-normal": lambda rng: rng.lognormal(0, 0.7, 900) + 12 * GROUP,
    "gamma": lambda rng: rng.gamma(1.5, size=(900, 2)) + 14 * (GROUP[:, None] == [1, 2]),
    "Student": lambda rng: rng.standard_t(3, (900, 3)) + 9 * np.eye(3)[GROUP],
}


@pytest.mark.parametrize(
    "name", ["log-normal", *(pytest.param(x, marks=SLOW) for x in ("gamma", "Student"))]
)
def test_groups_that_are_not_normal_are_merged(name):
    x = NOT_NORMAL[name](default_rng(0))
    merged = (whole := fit(x)).merged()
    assert agreement(merged.partition(), GROUP) > 0.95 > agreement(whole.partition(), GROUP)
    # Heavy tails make only small clusters, which the printed fit leaves out.
    assert ("merged() joins" in " ".join(str(whole).split())) == (name != "Student")
    assert "merged from" in str(merged)
    assert agreement(merged.predict(x), GROUP) > 0.95
    assert_close(merged.clusters()["share"][:3], 1 / 3, 0.03)
    assert (merged.density(x[:3]) == whole.density(x[:3])).all()
    three = whole.merged(3)
    assert three.partition().max() == 2 and agreement(three.partition(), GROUP) > 0.95
    again = crm.MixtureFit.from_arviz(three.model, three.to_arviz(pointwise=False))
    assert (again.partition() == three.partition()).all()


@SLOW
def test_two_moons_are_two_clusters_when_asked():
    rng, moon = default_rng(0), np.arange(600) % 2
    angle = rng.uniform(0, np.pi, 600)
    arc = np.column_stack([np.cos(angle), np.sin(angle)])
    x = rng.normal(np.where(moon[:, None], [1, 0.5] - arc, arc), 0.07)
    assert agreement(fit(x).merged(2).partition(), moon) > 0.95


def test_groups_that_hardly_overlap_stay_apart_and_print_as_their_table():
    found = fit(default_rng(0).normal(np.tile([0, 4, 100], 150)))
    assert len(large_sizes(found.merged())) == 3 and "merged()" not in str(found)
    assert sorted(large_sizes(found.merged(2))) == [150, 300]
    for value in found.clusters()["x"][:3]:
        assert f" {value:.4g}\n" in str(found) + "\n"
    with pytest.raises(ValueError, match="count is 30, but the partition has only"):
        found.merged(30)


@SLOW
def test_profiles_are_the_shares_of_the_levels_in_each_class():
    rng, kind = default_rng(0), np.arange(300) % 3 == 0
    answers = rng.random((300, 10)) < np.where(kind, 0.9, 0.15)[:, None]
    found = fit(pd.DataFrame(np.where(answers, "yes", "no")).add_prefix("q").astype("category"))
    table = found.profiles(0.9).xs("yes", level="level")
    for cluster, rows in enumerate((~kind, kind)):
        own, share = table.loc[cluster], answers[rows].mean(0)
        assert_close(own["probability"], share, 0.02)
        width = 2 * 1.645 * np.sqrt(share * (1 - share) / rows.sum())
        assert_close((own["probability_upper"] - own["probability_lower"]) / width, 1, 0.25)
    with pytest.raises(ValueError, match="the data have none"):
        fit(np.arange(9.0) ** 2).profiles()


@pytest.mark.parametrize("exposure", [0, 0.01, pytest.param(None, marks=SLOW)])
def test_rows_that_say_nothing_do_not_decide_the_partition(exposure):
    rates, is_silent = np.tile([2, 20], 100), np.arange(200) < 90
    exposures = np.where(is_silent, exposure or 0, 1)
    x = default_rng(0).poisson(rates * exposures).astype(float)
    if exposure is None:
        x[is_silent], exposures = np.nan, None
    table = fit(
        x, None, exposures, components=crm.PoissonComponents(), missing="marginalize"
    ).clusters()
    assert_close(np.sort(table["x"][:2]) / [2, 20], 1, 0.2)
    assert_close(table["share"][:2], 0.5, 0.1)


def test_a_regression_that_misses_its_data_says_so_and_the_joint_fit_does_not():
    rng = default_rng(0)
    frame = pd.DataFrame({"noise": rng.normal(size=150), "time": rng.uniform(0, 10, 150)})
    y = pd.Series(rng.normal(10 * (np.abs(frame.time - 5) < 2)), name="y")
    with pytest.warns(UserWarning, match=r"depend on covariate 'time'.*given="):
        fit(y, frame)
    law = fit(frame[["time"]].join(y)).distribution("y", given={"time": [1.0, 5.0, 9.0]})
    assert_close(law.predictive.quantile(0.5) - [0, 10, 0], 0, 0.6)


@RELEASE
@pytest.mark.filterwarnings("ignore:The regression misses")
def test_a_right_regression_is_accused_at_most_once_in_a_hundred():
    accused = 0
    for seed in range(300):
        rng, size = default_rng(seed), (40, 150, 400)[seed % 3]
        c = np.column_stack(
            [rng.normal(size=size), rng.exponential(size=size), rng.random(size) < 0.3]
        )
        y = rng.normal(
            np.where(rng.random(size) < 0.3 * (seed % 2), 3 - 4 * c[:, 0], c @ [2, 1, 1])
        )
        found = crm.NGGPMixture(n=None).fit(
            KEY, y, c, **SHORT | {"num_chains": 1, "num_samples": 50}
        )
        accused += missed_covariate(found._record) is not None
    assert accused <= 3


@SLOW
def test_clipped_values_are_named_and_censoring_mends_them():
    x = np.maximum(default_rng(0).normal(np.tile([0.5, 5.5], 150)), 0)
    assert "at 0 in x. If the values were clipped" in " ".join(str(fit(x)).split())
    found, points = fit(crm.Censored(np.where(x == 0, -np.inf, x), x)), np.array([0.0, 1, 5])
    assert_close(found.clusters()["size"][:2], 150, 0.03)
    assert_mean(x[:, None] <= points, found.distribution().predictive.cdf(points))


def test_a_forecast_without_singletons_warns():
    f = crm.spectrum(counts := crm.datasets.naegleria()[crm.datasets.naegleria() > 1])
    law = crm.ClusterSpectrum(crm.GeneralizedGammaProcess(46.0, 0.67), int(counts.sum()))
    with pytest.warns(UserWarning, match="singletons seem to have been removed: 57 were seen 2"):
        law.expected_new(f, 0)
