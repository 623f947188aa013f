"""Each of ArviZ's tools gives the right answer on a fit, or a refusal that the manual lists."""

import functools
import re
from pathlib import Path

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import integrate, special, stats

import numpyro_crm as crm
from tests.checks import assert_close

IS_OLD = az.__version__.startswith("0.")
MANUAL = (Path(__file__).parents[2] / "docs/arviz.md").read_text(encoding="utf-8")
RNG, BLANK = np.random.default_rng(0), np.isin(np.arange(40), [3, 17])
VALUES = np.where(BLANK, np.nan, RNG.normal(np.tile([10, 40], 20), 3))
COUNTS = np.where(BLANK, np.nan, RNG.poisson(np.tile([4, 15], 20)))
TABLE = pd.DataFrame({"size": VALUES, "visits": COUNTS[::-1]})
PAIR = pd.DataFrame({"size": VALUES, "depth": RNG.normal(size=40)})
# The components and the data.
FITS = {
    "values": (None, VALUES),
    "fixed": (crm.NormalComponents(25, 0.05, 2, 9), VALUES),
    "counts": (crm.PoissonComponents(), COUNTS),
    "pair": (crm.DiagonalNormalComponents(), PAIR),
    "table": (crm.TableComponents(counts="visits"), TABLE),
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains disagree",
    "ignore:Estimated shape parameter",
    "ignore:For one or more samples the posterior variance",
    "ignore::DeprecationWarning",
    "ignore::FutureWarning",
)


@functools.cache
def fitted(name):
    fixed = {"alpha": 1, "sigma": 0.3} if name == "fixed" else {}
    model = crm.NGGPMixture(FITS[name][0], n=None, missing="marginalize", **fixed)
    length = {"num_warmup": 200, "num_samples": 500, "num_chains": 2}
    return model.fit(jax.random.key(0), FITS[name][1], progress_bar=False, **length)


@functools.cache
def exported(kind):
    """The fit, its export and the values shown, for a name like `table.size`."""
    name, _, column = kind.partition(".")
    x = FITS[name][1][column] if column else FITS[name][1]
    return fitted(name), fitted(name).to_arviz(column=column or None), np.asarray(x)


def plain_loo(fit, x):
    """The rows that have a value, their log densities, and plain importance weights."""
    rows = np.flatnonzero(~np.isnan(x)) if x.ndim == 1 else np.arange(len(x))
    logs = np.log(fit.density(fit.data)).reshape(-1, len(x))[:, rows]
    return rows, logs, special.softmax(-logs, 0)


def summary(fit, data, x):
    assert_close(float(az.summary(data).loc["sigma", "mean"]), fit.samples["sigma"].mean(), 0.01)


def convergence(fit, data, x):
    assert 0.99 < az.rhat(data)["sigma"] < 1.05 and az.ess(data)["sigma"] > 100
    assert az.mcse(data)["sigma"] < fit.samples["sigma"].std() / 10


def hdi(fit, data, x):
    low, high = az.hdi(data, **{"hdi_prob" if IS_OLD else "prob": 0.9})["sigma"].values
    assert_close(
        ((low <= fit.samples["sigma"]) & (fit.samples["sigma"] <= high)).mean(), 0.9, 0.005
    )


def loo(fit, data, x):
    _, logs, weights = plain_loo(fit, x)
    found = az.loo(data, pointwise=True)
    each = np.asarray(found.loo_i if IS_OLD else found.elpd_i)
    # Smoothing moves only the rows whose weights have a long tail.
    assert np.median(np.abs(each - np.log((weights * np.exp(logs)).sum(0)))) < 0.01


def compare(fit, data, x):
    assert_close(az.compare({"a": data, "b": data})["elpd_diff"].astype(float), 0, 1e-9)


def loo_pit(fit, data, x):
    found = np.asarray(az.loo_pit(data, y="x") if IS_OLD else az.loo_pit(data)["x"])
    rows, _, weights = plain_loo(fit, x)
    assert data["observed_data"]["observation"].values.tolist() == rows.tolist()
    assert found.shape == (38,) and found.min() > 0
    is_count = np.nanmax(x % 1) == 0
    if is_count and IS_OLD:
        # It interpolates integers between neighbouring rows first.
        return
    # Where there are several measurements, the first is the one shown.
    draws = {k: x[..., 0] if x.ndim > 3 else x for k, x in fit.samples.items()}
    draws = {name: x.reshape(1000, 1, -1) for name, x in draws.items()}
    if is_count:
        law = stats.poisson(draws["rate"])
    else:
        law = stats.norm(draws["loc"], np.sqrt(draws["variance"]))
    below, above = (
        (weights * (law.cdf(at[:, None]) * draws["weights"]).sum(-1)).sum(0)
        for at in (x[rows] - is_count, x[rows])
    )
    # Four standard errors of a weighted share of replicates; the remainder may lie on either side.
    error, rest = 2 * np.sqrt((weights**2).sum(0)), draws["residual_weight"].ravel() @ weights
    assert (below - error < found).all() and (found < above + rest + error).all()


def psense(fit, data, x):
    """Two clusters say little of α, so it follows its own prior more than σ does."""

    assert np.isfinite((az.psens if IS_OLD else az.psense)(data)["density"]).all()
    if x.ndim > 1:
        # The table's sensitivity is 0.06, and it takes this many draws to bring its error to 0.002.
        longer = fit.model.fit(jax.random.key(0), TABLE, num_samples=6000, progress_bar=False)
        data = longer.to_arviz(pointwise=False)

    def to(*names):
        if IS_OLD:
            return az.psens(data, component_var_names=list(names), var_names=["alpha", "sigma"])
        return az.psense(data, group_var_names=list(names), var_names=["alpha", "sigma"])

    assert to("alpha")["alpha"] > max(0.05, to("alpha")["sigma"])


def rootogram(fit, data, x):
    drawn = az.plot_ppc_rootogram(data).viz["observed_markers"]["x"].item().get_offsets()
    found = {int(count): int(times) for count, times in drawn if times}
    assert found == pd.Series(x).value_counts().to_dict()


def psense_picture(fit, data, x):
    with pytest.raises(ValueError, match="alpha already exists"):
        az.plot_psense_dist(data)
    data = data.copy()
    data["posterior"] = data["posterior"].to_dataset().rename(alpha="mass")
    assert az.plot_psense_dist(data, var_names=["mass", "sigma"]) is not None


def picture(old, new, **old_arguments):
    def draw(fit, data, x):
        name, arguments = (old, old_arguments) if IS_OLD else (new, {})
        assert getattr(az, name)(data, **arguments) is not None

    return draw


ONE_COLUMN = ("values", "counts", "table.size", "table.visits")
SHAPES = "must have the same shape" if IS_OLD else "could not be broadcast"
# A tool, the exports that it serves, and the words with which it refuses others.
TOOLS = {
    "summary": (summary, ["values", "table"], {}),
    "rhat": (convergence, ["values"], {}),
    "hdi": (hdi, ["values"], {}),
    "loo": (loo, [*ONE_COLUMN, "table"], {}),
    "compare": (compare, ["values", "table"], {}),
    "loo_pit": (loo_pit, [*ONE_COLUMN, "pair.size"], {"pair": SHAPES, "table": SHAPES}),
    "psense": (psense, ["values", "counts", "table"], {"fixed": "log prior not found"}),
    "plot_trace": (picture("plot_trace", "plot_trace"), ["table"], {}),
    "plot_rank": (picture("plot_rank", "plot_rank"), ["values"], {}),
    "plot_forest": (picture("plot_forest", "plot_forest"), ["table"], {}),
    "plot_dist": (picture("plot_posterior", "plot_dist"), ["values"], {}),
    "plot_ppc_dist": (picture("plot_ppc", "plot_ppc_dist", num_pp_samples=9), ONE_COLUMN[::2], {}),
    "plot_loo_pit": (
        picture("plot_loo_pit", "plot_loo_pit", y="x"),
        ONE_COLUMN[::2],
        {"table": SHAPES if IS_OLD else "out of bounds"},
    ),
    "plot_energy": (picture("plot_energy", "plot_energy"), [], {"values": "energy"}),
}
if not IS_OLD:
    TOOLS |= {
        "plot_prior_posterior": (picture(None, "plot_prior_posterior"), [], {"values": "prior"}),
        "plot_ppc_rootogram": (rootogram, ONE_COLUMN[1::2], {"table": "are continuous"}),
        "plot_ppc_pit": (picture(None, "plot_ppc_pit"), ONE_COLUMN, {}),
        "plot_ppc_tstat": (picture(None, "plot_ppc_tstat"), ONE_COLUMN, {}),
        "plot_psense_dist": (psense_picture, ["values"], {}),
    }


def cell(tool, kind):
    marks = [pytest.mark.slow] * kind.startswith("table")
    marks += [pytest.mark.release] * (tool.startswith("plot_") and "rootogram" not in tool)
    return pytest.param(tool, kind, marks=marks)


@pytest.mark.parametrize(
    "tool, kind",
    [cell(tool, kind) for tool, (_, *kinds) in TOOLS.items() for kind in (*kinds[0], *kinds[1])],
)
def test_a_tool_is_right_or_refuses(tool, kind):
    check, _, refused = TOOLS[tool]
    assert f"`{tool}`" in MANUAL
    if kind in refused:
        assert refused[kind] in MANUAL
        with pytest.raises(Exception, match=re.escape(refused[kind])) as caught:
            check(*exported(kind))
        assert caught.type is not AssertionError
    else:
        check(*exported(kind))
    plt.close("all")


@pytest.mark.slow
def test_the_pits_of_a_censored_column_are_uniform():
    times, ends = np.random.default_rng(1).lognormal(size=(2, 300))
    x = crm.Censored(np.minimum(times, ends), np.where(times > ends, np.inf, times))
    model = crm.NGGPMixture(n=None, transform="log")
    fit = model.fit(jax.random.key(0), x, num_warmup=200, num_samples=500, progress_bar=False)

    def p_value(data):
        pits = az.loo_pit(data, y="x") if IS_OLD else az.loo_pit(data)["x"]
        return stats.kstest(np.asarray(pits), "uniform").pvalue

    data = fit.to_arviz(column=0)
    assert min(p_value(data), p_value(fit.to_arviz())) > 1e-3
    shown = data["observed_data"]["x"].values
    assert np.array_equal(shown > x.lower, times > ends) and (shown <= x.upper).all()
    restored = crm.MixtureFit.from_arviz(model, data).to_arviz(pointwise=False)
    assert np.array_equal(restored["constant_data"]["lower"], x.lower)


@pytest.mark.slow
def test_the_log_prior_is_that_of_scipy():
    fit, data, _ = exported("table")
    draw = {name: x[1, 7] for name, x in fit.samples.items()}
    variance, mean = np.nanvar(VALUES), np.nanmean(COUNTS)
    shape, count_shape = draw["base_concentration"], draw["base_count_concentration"]

    def given_scale(w):
        rate = stats.gamma.pdf(draw["base_rate"], 0.5, scale=2 * w * shape * variance)
        return rate * stats.invgamma.pdf(w, 1, scale=0.1)

    laws = {
        "alpha": stats.gamma(2, scale=0.5),
        "sigma": stats.beta(1.5, 4.5),
        "base_mean_precision": stats.gamma(0.5, scale=2),
        "base_concentration": stats.lognorm(1, 0.5, 1.5),
        "base_count_concentration": stats.lognorm(1, 0.1, 1),
        "base_count_rate": stats.gamma(2, scale=count_shape / mean / 2),
    }
    expected = {name: law.logpdf(draw[name]) for name, law in laws.items()}
    expected["base_rate"] = np.log(integrate.quad(given_scale, 0, np.inf)[0])
    assert set(data["log_prior"].data_vars) == set(expected)
    for name, value in expected.items():
        assert_close(data["log_prior"][name][1, 7], value, 1e-6)


@pytest.mark.slow
def test_the_log_prior_of_a_matrix_and_of_a_pitman_yor_process():
    x = RNG.normal(size=(30, 2)) * [3, 50]
    model = crm.NGGPMixture.pitman_yor(n=None, concentration=dist.Gamma(2.0), discount=0.3)
    fit = model.fit(jax.random.key(0), x, num_warmup=20, num_samples=10, progress_bar=False)
    found, draw = fit.to_arviz()["log_prior"], {name: x[1, 7] for name, x in fit.samples.items()}

    def given_scale(w):
        scale = np.diag(x.var(0)) * w * draw["base_df"] / 2
        return stats.wishart.pdf(draw["base_scale_matrix"], 2, scale) * stats.invgamma.pdf(
            w, 1, scale=0.1
        )

    expected = np.log(integrate.quad(given_scale, 0, np.inf, epsabs=0)[0])
    assert_close(found["base_scale_matrix"][1, 7], expected, 1e-6)
    assert_close(found["concentration"][1, 7], stats.gamma.logpdf(draw["concentration"], 2), 1e-6)
    assert "mass_score" not in found


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pair", "table"])
def test_the_log_prior_is_that_of_the_model(kind, float64):
    fit, data, _ = exported(kind)
    draw = {name: x[1, 7] for name, x in fit.samples.items() if name.startswith("base_")}
    model = handlers.substitute(handlers.seed(fit.model, 0), draw)
    sites = handlers.trace(model).get_trace(FITS[kind][1])
    for name, value in draw.items():
        assert_close(data["log_prior"][name][1, 7], sites[name]["fn"].log_prob(value), 1e-6)
