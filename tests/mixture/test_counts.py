"""Several columns of counts, counts in a table, and exposure."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, Predictive, log_likelihood
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.mixture.preparation import prepare
from tests import exact
from tests.checks import assert_chain_mean, assert_close, assert_mean
from tests.mixture.families import COUNTS, X
from tests.mixture.tables import COLOUR, COLOURS, category_marginal, product

KEY = jax.random.key(0)
SLOW, RELEASE = pytest.mark.slow, pytest.mark.release
PAIRS = np.column_stack([COUNTS, [3, np.nan, 0, 2, 9, 1, 40]])
EXPOSURE = np.column_stack([[1, 2, 0, 0.5, 3, 4, 9], [2, 1, 1, 1, 5, 0.3, 12]])
POISSON = crm.PoissonComponents(1.5, [0.4, 0.7])
FRAME = pd.DataFrame({"b": PAIRS[:, 1], "x": X, "colour": COLOURS, "a": PAIRS[:, 0]})
TABLE = crm.TableComponents(
    counts=["a", "b"],
    normal=crm.NormalComponents(0, 0.1, 2, 0.5),
    concentration=0.6,
    poisson=POISSON,
)
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*NUTS transitions diverged", "ignore:n=. is too small"
)


def counts_marginal(block):
    """By the chain rule, one negative binomial at a time."""
    total = 0.0
    for x, exposure, rate in zip(PAIRS.T, EXPOSURE.T, [0.4, 0.7], strict=True):
        shape = 1.5
        for row in (row for row in block if not np.isnan(x[row])):
            total += stats.nbinom.logpmf(x[row], shape, rate / (rate + exposure[row]))
            shape, rate = shape + x[row], rate + exposure[row]
    return total


CASES = {
    "counts": (POISSON, PAIRS, counts_marginal),
    "table": (
        TABLE,
        FRAME,
        product(
            counts_marginal,
            exact.normal_marginal(X, 0, 0.1, 2, 0.5),
            category_marginal(COLOUR, 3, 0.6),
        ),
    ),
}


def mixture(components, n=None):
    return crm.NGGPMixture(components, n=n, alpha=1, sigma=0.4, missing="marginalize")


@pytest.mark.parametrize(
    "name, n, method",
    [
        ("counts", None, "gibbs"),
        ("counts", 4, "gibbs"),
        pytest.param("table", None, "gibbs", marks=SLOW),
        pytest.param("table", None, "nuts", marks=SLOW),
        pytest.param("counts", 5, "nuts", marks=RELEASE),
        pytest.param("table", None, "svi", marks=RELEASE),
        pytest.param("counts", 5, "svi", marks=RELEASE),
    ],
)
def test_the_posterior_is_exact_and_is_restored(name, n, method, tmp_path):
    components, x, marginal = CASES[name]
    model = mixture(components, n)
    fit = model.fit(KEY, x, exposure=EXPOSURE, method=method, progress_bar=False)
    pmf = exact.clusters_pmf(*exact.exact_posterior(marginal, 7, n)[:2])
    mean = pmf @ np.arange(len(pmf))
    if method == "svi":
        # It is no exact method, so it is held to the benchmarks' floor for new rows.
        gibbs = model.fit(KEY, x, exposure=EXPOSURE, progress_bar=False)
        new, exposure = np.vstack(gibbs.simulate(100)), np.tile(EXPOSURE, (100, 1))
        if name == "table":
            new = pd.DataFrame(new, columns=x.columns)
            new["colour"] = COLOURS.categories[new["colour"].astype(int)]
        gap = np.subtract(*(f.log_predictive(new, exposure=exposure) for f in (gibbs, fit)))
        assert gap.mean() < 0.1 + 0.04 * x.shape[1]
    else:
        assert_chain_mean(fit.num_clusters, mean, slack=0.01 * mean * bool(fit.atoms))
    fit.to_arviz().to_netcdf(tmp_path / "fit.nc")
    again = crm.MixtureFit.from_arviz(model, tmp_path / "fit.nc")
    assert_close(*(f.log_predictive(x, exposure=2 * EXPOSURE) for f in (again, fit)), 1e-6)
    pd.testing.assert_frame_equal(again.clusters(), fit.clusters(), rtol=1e-5)


@pytest.fixture(scope="module")
def fitted():
    return mixture(POISSON).fit(KEY, PAIRS, exposure=EXPOSURE, progress_bar=False)


def test_the_plain_model_has_the_densities_and_the_counts_of_the_fit(fitted):
    draws = {name: x[0, :50] for name, x in fitted.samples.items()}
    found = log_likelihood(fitted.model, draws, PAIRS, exposure=EXPOSURE)["x"]
    assert_close(found, np.log(fitted.density(PAIRS, exposure=EXPOSURE)[0, :50]), 1e-4)
    one = {"weights": np.ones((1, 1)), "rate": np.array([[[2.0, 30.0]]])}
    exposure = np.tile([0.5, 4.0], 2000)
    x = Predictive(mixture(POISSON, 1), one)(KEY, exposure=exposure)["x"][0]
    assert_mean(np.reshape(x, (2000, 4)), [1, 15, 8, 120])
    unstated = Predictive(mixture(crm.PoissonComponents(1, 1), 1), one)
    assert unstated(KEY, exposure=np.ones((4000, 2)))["x"].shape == (1, 4000, 2)
    with pytest.raises(ValueError, match="exposure with a column for each"):
        unstated(KEY, exposure=[1.0, 100.0])


def test_replicates_and_marginals_are_for_each_rows_exposure(fitted):
    for column, row in [(0, 3), (1, 4)]:
        pmf = fitted.density(range(600), exposure=EXPOSURE[row, column], columns=column)
        assert_close(pmf.sum(-1), 1, 1e-3)
        assert_mean((fitted.simulate()[:, row, column] <= 3) - pmf[..., :4].sum(-1).ravel(), 0)
    assert not fitted.simulate()[:, 2, 0].any()
    assert fitted.impute(np.array([[4, np.nan]]), exposure=[[1, 100]])[0, 1] > 50


@SLOW
def test_each_column_learns_its_own_base_measure():
    rng, exposure = np.random.default_rng(0), np.geomspace(10, 1000, 120)
    rates = np.tile([[0.01, 50], [0.1, 20]], (60, 1))
    x = rng.poisson(rates * exposure[:, None])
    kernel = crm.MixtureGibbs(crm.NGGPMixture(crm.PoissonComponents(), n=20))
    table = kernel.model.fit(KEY, x, exposure=exposure, progress_bar=False).clusters(0.9999)
    table = table.sort_values(0)
    assert table["size"].tolist() == [60, 60]
    for j in range(2):
        assert (table[f"{j}_lower"] < rates[:2, j]).all() and (
            rates[:2, j] < table[f"{j}_upper"]
        ).all()
    mcmc = MCMC(kernel, num_warmup=100, num_samples=100, progress_bar=False)
    mcmc.run(KEY, x, exposure=exposure)
    first, second = np.median(mcmc.get_samples()["base_rate"], 0)
    assert 100 < first / second < 5000


@pytest.mark.parametrize(
    "exposure, message",
    [
        ([1, 1, -1, 1, 1, 1, 1], "exposure has a negative value in row 2"),
        ([1, np.nan, 1, 1, 1, 1, 1], "exposure has a missing value in row 1"),
        (pd.Series([1, 1, 1, None, 1, 1, 1], dtype="Int64"), "missing value in row 3"),
        ([1, 1, 1, 0, 1, 1, 1], "positive count with no exposure in row 3, column 'b'"),
        ([1, 1], "for each of 7 row"),
        (np.ones((7, 3)), r"2 count\(s\)"),
    ],
)
def test_a_bad_exposure_is_named(exposure, message):
    with pytest.raises(ValueError, match=message):
        mixture(TABLE).fit(KEY, FRAME, exposure=exposure)


def test_exposure_goes_by_name_and_only_where_it_belongs(fitted):
    named = pd.DataFrame(EXPOSURE[:, ::-1], columns=["b", "a"])
    for exposure in (named, EXPOSURE):
        cells = prepare(mixture(TABLE), FRAME, None, exposure).data.rows.exposure
        assert (cells[:, [3, 0]] == EXPOSURE).all() and (cells[:, 1:3] == 1).all()
    assert_close(
        *(fitted.density(x, exposure=e) for x, e in [([1, 2], [3, 4]), ([[1, 2]], [[3, 4]])]), 0
    )
    for call, message in [
        (lambda: prepare(mixture(TABLE), FRAME, None, named.rename(columns={"a": "c"})), "not 'a'"),
        (lambda: fitted.predict(PAIRS), "new points need one too"),
        (lambda: mixture(None).fit(KEY, X, exposure=X**2), "exposure is for counts"),
        (
            lambda: mixture(crm.TableComponents(counts="x")).fit(KEY, FRAME),
            "negative count in row 0, column 'x'",
        ),
        (
            lambda: mixture(crm.TableComponents(counts="colour")).fit(KEY, FRAME),
            "'colour'.*not a real number",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
