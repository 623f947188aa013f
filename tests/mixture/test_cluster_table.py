"""What a fit says of its clusters and of each column."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.random import default_rng
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.mixture.preparation import Prepared
from numpyro_crm.mixture.results.record import Record
from tests.checks import Z, assert_close

KEY = jax.random.key(0)
SLOW = pytest.mark.slow
SHORT = {"num_warmup": 150, "num_samples": 250, "num_chains": 2, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings("ignore:The chains")


@pytest.fixture(scope="module")
def twins():
    x = default_rng(0).normal(np.tile([[0, 50], [8, 40]], (60, 1)))
    return crm.NGGPMixture(n=None).fit(KEY, pd.DataFrame(x, columns=["size", "b"]), **SHORT)


def test_clusters_of_equal_size_are_told_apart_however_the_atoms_are_numbered(twins):
    record, table = twins._record, twins.clusters(0.9)
    means = np.array([twins.data[twins.partition() == k].mean(0) for k in range(2)])
    assert table["size"].tolist() == [60, 60] and (table["certainty"] > 0.97).all()
    assert_close(table[["size_x", "b"]] - means, 0, 0.05)
    assert_close((table["b_upper"] - table["b_lower"]) / (2 * 1.645 / 60**0.5), 1, 0.25)
    order = default_rng(0).random(twins.samples["weights"].shape).argsort(-1)
    draws = {
        name: np.take_along_axis(x, order.reshape(order.shape + (1,) * (x.ndim - 3)), 2)
        if x.shape[:3] == order.shape
        else x
        for name, x in record.result.draws.items()
    }
    prepared = Prepared(record.problem, record.components, record.data)
    shuffled = Record(prepared, twins.strategy, record.result._replace(draws=draws), 0)
    again = crm.MixtureFit(twins.model, shuffled).clusters(0.9)
    assert_close(again.sort_values("b").to_numpy() - table.sort_values("b").to_numpy(), 0, 0.03)
    assert "certainty" in str(twins) and "smaller cluster" not in str(twins)
    with pytest.raises(ValueError, match="interval must lie in"):
        twins.clusters(90)


@SLOW
@pytest.mark.parametrize("gap", [4, 10])
def test_the_intervals_cover_the_truth(gap):
    """Four standard deviations apart, intervals for given labels would cover in about 80%."""
    covered = []
    for seed in range(100):
        rng = default_rng(seed)
        x = rng.normal(gap * (rng.random(150) < 0.35))
        fit = crm.NGGPMixture(n=None).fit(jax.random.key(seed), x, **SHORT | {"num_chains": 1})
        table = fit.clusters(0.9)[:2].sort_values("x")
        for name, truth in [("x", [0, gap]), ("share", [0.65, 0.35])] * (len(table) == 2):
            covered.append((table[f"{name}_lower"] < truth) & (truth < table[f"{name}_upper"]))
    assert len(covered) > 190 and abs(np.mean(covered) - 0.9) < Z * (0.09 / 300) ** 0.5


def test_an_outlier_is_a_small_cluster_of_its_own():
    x = np.append(default_rng(0).normal(size=100), 500)
    fit = crm.NGGPMixture(n=None).fit(KEY, x, **SHORT)
    assert fit.clusters()["certainty"][1] > 0.95 and "and 1 smaller cluster(s)" in str(fit)


@SLOW
def test_regressions_tables_and_any_components_have_their_parameters(quick_compile):
    rng, group = default_rng(0), np.arange(120) % 3 == 0
    c = pd.Series(rng.uniform(1, 3, 120), name="dose")
    lines = crm.NGGPMixture().fit(
        KEY, rng.normal(np.where(group, 20 - 2 * c, 3 * c), 0.1), c, **SHORT
    )
    assert_close(
        lines.clusters()[["intercept", "dose"]][:2].to_numpy() - [[0, 3], [20, -2]], 0, 0.25
    )
    frame = pd.DataFrame(
        {"kind": pd.Categorical(np.where(group, "u", "v")), "x": rng.normal(9 * group)}
    )
    assert crm.NGGPMixture().fit(KEY, frame, **SHORT).clusters()["kind"].tolist() == ["v", "u"]
    kernel = crm.Components({"loc": dist.Normal(0.0, 10.0)}, lambda loc: dist.Laplace(loc, 1.0))
    fit = crm.NGGPMixture(kernel, n=None).fit(
        KEY, rng.laplace(20 * group), method="svi", progress_bar=False
    )
    assert_close(fit.clusters()["loc"][:2] - [0, 20], 0, 0.7)


@pytest.mark.slow
def test_the_marginal_density_integrates_the_other_columns_out(twins):
    across = np.linspace(-30, 40, 701)
    joint = twins.density(np.column_stack([across, np.full(701, 49.0)]))
    marginal = twins.density(49.0, columns="b")[..., 0]
    assert_close(np.median(np.trapezoid(joint, across) / marginal), 1, 1e-3)
    assert_close(marginal.mean(), stats.norm.pdf(1) / 2, 0.04)
    frame = pd.DataFrame({"b": [49.0], "size": [0.3]})
    assert_close(twins.density(frame, columns=["b"])[..., 0], marginal, 1e-12)
    assert_close(twins.density([[49.0, 0.3]], columns=[1, 0]), twins.density(frame), 1e-12)
    with pytest.raises(ValueError, match="lacks 'b'"):
        twins.density(frame[["size"]], columns="b")
    for columns, message in [("c", "columns"), (["b", 1], "each once")]:
        with pytest.raises(ValueError, match=message):
            twins.density([1.0], columns=columns)


def test_the_pictures_show_each_marginal_and_the_blocks(twins):
    main, _ = twins.plot()
    below = main.figure.axes[2:]
    assert [ax.get_xlabel() for ax in below] == ["size", "b"] and all(x.collections for x in below)
    ax = crm.diagnostics.plot_coclustering(twins, most_rows=50)
    together = ax.images[0].get_array()
    assert together.shape == (50, 50) and "50 of 120" in ax.get_xlabel()
    assert together[:15, :15].min() > 0.8 and together[:15, -15:].max() < 0.01
    plt.close("all")
