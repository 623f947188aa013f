from pathlib import Path

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.mixture.preparation import prepare
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.runs import Result
from tests.checks import assert_close
from tests.mixture.families import COVARIATES, X

KEY = jax.random.key(0)
GALAXIES = pd.Series(crm.datasets.galaxies(), name="velocity")
SETTINGS = {"num_warmup": 200, "num_samples": 500, "num_chains": 2, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains disagree",
    "ignore:.*NUTS transitions diverged",
    "ignore:Estimated shape parameter",
)


@pytest.fixture(scope="module")
def fit():
    return crm.NGGPMixture(n=50, labels="enumerate").fit(KEY, GALAXIES, **SETTINGS)


@pytest.fixture(scope="module")
def data(fit):
    return fit.to_arviz()


def test_groups_and_dimensions(fit, data):
    assert set(data["posterior"].data_vars) == {
        "alpha",
        "sigma",
        "num_clusters",
        "density",
        "base_mean_precision",
        "base_concentration",
        "base_rate",
    }
    assert data["atoms"]["loc"].dims == ("chain", "draw", "component")
    assert data["posterior_predictive"]["x"].dims == ("chain", "draw", "observation")
    assert data["sample_stats"]["truncation_log_weight"].shape == (2, 500)
    loc, variance, weights = (fit.samples[name][1, 7] for name in ("loc", "variance", "weights"))
    expected = np.log(stats.norm.pdf(GALAXIES.values[:, None], loc, np.sqrt(variance)) @ weights)
    assert_close(data["log_likelihood"]["x"][1, 7], expected, 1e-5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_arviz_functions_work(data):
    assert {"alpha", "sigma", "num_clusters"} <= set(az.summary(data).index)
    loo = az.loo(data)
    assert -220 < (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) < -205
    assert az.plot_trace(data, var_names=["alpha"]) is not None
    plt.close("all")


def test_relabelled_chains_look_the_same(fit):
    def mirrored(x):
        return np.stack([x[0], x[0, :, ::-1] if x.ndim == 3 else x[0]])

    result = Result(
        jax.tree.map(mirrored, fit._record.result.draws), {}, mirrored(fit.cluster_sizes)
    )
    record = Record(prepare(fit.model, fit.data), fit.strategy, result, 0)
    posterior = crm.MixtureFit(fit.model, record).to_arviz()["posterior"]
    for draws in posterior.data_vars.values():
        assert_close(draws[0], draws[1], 1e-6)


def test_a_saved_fit_predicts_the_same(fit, data, tmp_path):
    data.to_netcdf(str(tmp_path / "fit.nc"))
    for source in (tmp_path / "fit.nc", az.from_netcdf(str(tmp_path / "fit.nc"))):
        restored = crm.MixtureFit.from_arviz(crm.NGGPMixture(n=50), source)
        assert_close(restored.density([10, 20, 33]), fit.density([10, 20, 33]), 1e-6)
    assert (restored.partition() == fit.partition()).all() and restored.columns == ("velocity",)
    assert str(restored.truncation_report()) == str(fit.truncation_report())


@pytest.mark.parametrize(
    "arguments, part",
    [
        ({"n": 40}, "its n is 40"),
        ({"alpha": 1.0}, "its alpha"),
        ({"sigma": dist.Beta(2.0, 2.0)}, "prior of sigma"),
        ({"arrival": crm.ExponentialArrival()}, "its arrival"),
        ({"components": crm.NormalComponents(rate=3.0)}, "base measure"),
        ({"rounding": 0.5}, "its rounding"),
        ({"components": crm.NormalComponents(mean=3.0)}, "base measure"),
        ({"components": crm.PoissonComponents()}, "its components"),
    ],
)
def test_another_model_is_refused(data, arguments, part):
    with pytest.raises(ValueError, match=part):
        crm.MixtureFit.from_arviz(crm.NGGPMixture(**{"n": 50} | arguments), data)


@pytest.mark.parametrize(
    "path",
    sorted((Path(__file__).parents[1] / "reference").glob("fit_*.nc")),
    ids=lambda path: path.stem,
)
def test_stored_fits_of_every_format_open(path):
    model = crm.NGGPMixture(n=8)
    restored, stored = crm.MixtureFit.from_arviz(model, path), az.from_netcdf(str(path))
    assert restored.columns == ("eruptions", "waiting")
    assert_close(np.log(restored.density(restored.data)), stored["log_likelihood"]["x"], 1e-4)
    assert (
        ("base_df" in restored.samples) == restored.rounding.any() == ("format1" not in path.stem)
    )
    again = crm.MixtureFit.from_arviz(model, restored.to_arviz(pointwise=False))
    for name, draws in stored["atoms"].data_vars.items():
        assert_close(again.samples.get(name, again.cluster_sizes), draws, 1e-9)


def test_plots_draw_what_they_say(fit):
    main, side = fit.plot()
    grid, mean = main.lines[0].get_data()
    assert main.get_xlabel() == "velocity"
    assert_close(np.log(mean), fit.log_predictive(grid), 1e-5)
    assert_close(sum(bar.get_height() for bar in side.patches), 1, 1e-9)
    ax = plt.subplots()[1]
    assert crm.diagnostics.plot_goodness_of_fit(fit, ax=ax) is ax
    predicted, observed = ax.lines[1].get_data()
    assert np.median(np.abs(predicted - observed)) < 0.3
    with pytest.raises(ValueError, match=r"names the column 'speed'.*'velocity'"):
        crm.diagnostics.plot_goodness_of_fit(fit, column="speed")
    plt.close("all")


@pytest.mark.release
def test_the_plot_of_clusters_has_four_laws(fit):
    lines = crm.diagnostics.plot_num_clusters(fit).lines
    assert_close([line.get_ydata().sum() for line in lines], [1] * 4, 1e-6)
    plt.close("all")


@pytest.mark.slow
def test_fits_of_different_kinds_can_be_compared(data):
    others = {
        "infinite": crm.NGGPMixture(n=None).fit(KEY, GALAXIES, **SETTINGS),
        "svi": crm.NGGPMixture(n=30, arrival=crm.ExponentialArrival()).fit(
            KEY, GALAXIES, method="svi", progress_bar=False
        ),
    }
    exported = {name: other.to_arviz() for name, other in others.items()}
    assert set(az.compare(exported | {"finite": data}).index) == {"finite", "infinite", "svi"}
    for name, other in others.items():
        restored = crm.MixtureFit.from_arviz(other.model, exported[name])
        assert_close(restored.log_predictive([5, 20]), other.log_predictive([5, 20]), 1e-6)


@pytest.mark.slow
def test_a_censored_regression_is_saved_whole(tmp_path):
    model = crm.NGGPMixture(n=12, alpha=0.5, sigma=0.1)
    covariates = pd.DataFrame(COVARIATES + np.array([1e9, 0]), columns=["time", "dose"])
    fit = model.fit(KEY, crm.Censored(X, np.where(X > 2, np.inf, X)), covariates, **SETTINGS)
    data = fit.to_arviz()
    assert list(data["atoms"]["coefficient"].values) == ["intercept", "time", "dose"]
    data.to_netcdf(str(tmp_path / "fit.nc"))
    restored = crm.MixtureFit.from_arviz(model, tmp_path / "fit.nc")
    assert_close(
        restored.log_predictive(X, covariates[["dose", "time"]]),
        fit.log_predictive(X, covariates),
        1e-4,
    )
