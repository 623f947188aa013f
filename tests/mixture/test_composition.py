"""The mixture inside NumPyro's handlers, beside other threads, and with the user's own code."""

import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Predictive, Trace_ELBO
from numpyro.infer.util import log_density
from scipy import special, stats

import numpyro_crm as crm
from tests.checks import assert_close, assert_mean
from tests.mixture.families import EXAMPLES

KEY = jax.random.key(0)
SLOW = pytest.mark.slow
X = EXAMPLES["normal"].x
ATOMS = {"loc": np.array([-2.0, 0, 2]), "variance": np.ones(3)}
SHARES = np.array([0.2, 0.7, 0.1])
SHORT = {"num_warmup": 100, "num_samples": 100, "num_chains": 2, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*NUTS transitions diverged", "ignore:The chains disagree", "ignore:n=. is too small"
)


def small(components=EXAMPLES["normal"].components, n=3):
    return crm.NGGPMixture(components, n=n, alpha=1, sigma=0.4)


def trace_of(model, *data):
    return handlers.trace(handlers.seed(model, 0)).get_trace(*data)


@pytest.mark.parametrize("prefix", ["", "a/"])
@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute, handlers.do])
@pytest.mark.parametrize("given", [{"weights": SHARES}, {"log_weights": np.log(3 * SHARES)}])
def test_given_weights_reach_the_data(given, handler, prefix, quick_compile):
    model = handlers.scope(small(), "a") if prefix else small()
    values = {prefix + name: value for name, value in (ATOMS | given).items()}
    site = trace_of(handler(model, data=values), X)[prefix + "x"]
    expected = np.log(stats.norm.pdf(X[:, None], ATOMS["loc"]) @ SHARES)
    assert_close(site["fn"].log_prob(X), expected, 1e-5)


def test_one_given_variance_serves_every_atom(quick_compile):
    given = ATOMS | {"variance": np.ones(1), "weights": SHARES}
    site = trace_of(handlers.condition(small(), given), X)["x"]
    assert_close(
        site["fn"].log_prob(X), np.log(stats.norm.pdf(X[:, None], ATOMS["loc"]) @ SHARES), 1e-5
    )


def test_conditioned_weights_bring_their_density(quick_compile):
    iid = crm.IID(crm.GeneralizedGammaProcess(1, 0.4), 3)
    rest = (
        np.log(stats.norm.pdf(X[:, None], ATOMS["loc"]) @ SHARES).sum()
        + stats.norm.logpdf(ATOMS["loc"], 0, 0.1**-0.5).sum()
        + 3 * stats.invgamma.logpdf(1, 2, scale=0.5)
    )
    for name, law, value in [
        ("weights", crm.Normalized(iid), SHARES),
        ("log_weights", crm.LogSpace(iid), np.log(SHARES)),
    ]:
        found = log_density(handlers.condition(small(), {name: value}), (X,), {}, ATOMS)[0]
        assert_close(found, rest + law.log_prob(value), 1e-5)


def test_predictive_takes_weights_and_bad_ones_are_refused(quick_compile):
    draws = {"weights": [0.0, 1, 0], "loc": [-50.0, 0, 50], "variance": [1.0, 1, 1]}
    x = Predictive(small(), {k: np.array([v]) for k, v in draws.items()})(KEY, m=100)["x"]
    assert np.abs(x).max() < 6
    for weights, message in [(np.ones(3), "add up to 1"), (np.ones(2) / 2, "n=3 atoms")]:
        with pytest.raises(ValueError, match=message):
            trace_of(handlers.do(small(), {"weights": weights}), X)


def pulled_atom():
    loc = numpyro.sample("loc", dist.Normal(0.0, 3.0))
    numpyro.factor("pull", -50 * (loc - 1) ** 2)
    return loc


PULLED = crm.Components(pulled_atom, lambda loc: dist.Normal(loc, 1.0))


def test_a_prior_function_keeps_its_atoms_under_scope(quick_compile):
    trace = trace_of(handlers.scope(small(PULLED), "a"), X)
    loc, weights = (trace[f"a/{name}"]["value"] for name in ("loc", "weights"))
    expected = np.log(stats.norm.pdf(X[:, None], loc) @ weights)
    assert_close(trace["a/x"]["fn"].log_prob(X), expected, 1e-5)


@SLOW
def test_svi_heeds_a_factor_in_the_prior():
    fit = small(PULLED, n=1).fit(KEY, X, method="svi", progress_bar=False)
    precision = 1 / 9 + 100 + len(X)
    # Within half a posterior standard deviation; without the factor the mean is 0.2.
    assert abs(fit.samples["loc"].mean() - (100 + X.sum()) / precision) < 0.5 / precision**0.5
    assert "pull" not in fit.samples


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_complete_prior_has_the_same_units_for_any_rows(name, quick_compile):
    example = EXAMPLES[name]

    def atoms_at_a_point(rows):
        covariates = None if example.covariates is None else example.covariates[rows]
        trace = trace_of(small(example.components), example.x[rows], covariates)
        sites = [s for s in trace.values() if s["type"] == "sample" and not s["is_observed"]]
        maps = [(dist.biject_to(site["fn"].support), site["value"].shape) for site in sites]
        return np.concatenate([f(np.full(f.inverse_shape(s), 0.5)).ravel() for f, s in maps])

    assert_close(atoms_at_a_point(slice(3)), atoms_at_a_point(slice(3, 7)), 0)


@SLOW
def test_the_guide_learns_from_the_users_own_batches():
    x = np.random.default_rng(0).normal(5, 1, (3000, 32)).astype(np.float32)
    model = small(crm.NormalComponents(0, 0.01, 2, 1), n=1)
    svi = SVI(model, model.guide, numpyro.optim.Adam(0.005), Trace_ELBO())
    state, _ = jax.lax.scan(svi.update, svi.init(KEY, x[0]), x)
    for rows in (x[0], 3 * x[1]):
        draws = Predictive(model.guide, params=svi.get_params(state), num_samples=2000)(KEY, rows)
        # The posterior after one batch of 32 has a mean variance of (1 + 16 + 0.125) / 17.
        assert_close([draws["loc"].mean() / 5, draws["variance"].mean()], 1, 0.1)


SPREAD = 1.0


def spread_kernel(loc):
    return dist.Normal(loc, SPREAD)


@SLOW
def test_a_likelihood_that_reads_a_global_follows_it(monkeypatch):
    model = small(crm.Components(dist.Normal(0.0, 1e-3), spread_kernel), n=1)
    for spread in (1.0, 3.0):
        monkeypatch.setitem(globals(), "SPREAD", spread)
        fit = model.fit(KEY, X, method="svi", num_samples=20, progress_bar=False)
        assert_close(fit.log_predictive([0.0]), stats.norm.logpdf(0, 0, spread), 1e-4)


@pytest.mark.release
def test_two_fits_at_once_are_those_made_in_turn_under_the_callers_settings(quick_compile):
    def run(model):
        with jax.enable_x64(True), jax.threefry_partitionable(False):
            return model.fit(KEY, X, method="nuts", **SHORT).samples["loc"]

    models = [small(), small(PULLED)]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(run, models))
    for model, draws in zip(models, together, strict=True):
        np.testing.assert_array_equal(run(model), draws)
        assert (draws != draws.astype(np.float32)).any()
    with jax.enable_x64(True):
        assert (small().fit(KEY, X, method="nuts", **SHORT).samples["loc"] != together[0]).any()


BETA = crm.Components(
    {"mean": dist.Beta(2.0, 2.0), "size": dist.LogNormal(3.0, 1.0)},
    lambda mean, size: dist.Beta(mean * size, (1 - mean) * size),
)


def test_data_and_kernels_that_cannot_be_fitted_are_refused_at_once(quick_compile):
    with pytest.raises(ValueError, match=r"edge of the support.* row 1"):
        small(BETA).fit(KEY, [0.3, 0.0, 0.5])
    uniform = crm.Components(dist.LogNormal(), lambda top: dist.Uniform(0.0, top))
    with pytest.raises(ValueError, match="support moves with the atom"):
        small(uniform).fit(KEY, [0.3, 0.5], method="svi")
    fixed = crm.Components(
        dist.Normal(), lambda loc: dist.TruncatedNormal(loc, 1.0, low=jnp.zeros(()), high=2.0)
    )
    assert trace_of(small(fixed), np.array([0.0, 1.0]))["x"]["is_observed"]
    fixed.check_gradients()


@pytest.mark.release
def test_a_point_that_no_component_can_produce_has_no_cluster(quick_compile):
    fit = small(BETA).fit(KEY, special.expit(X), method="svi", num_samples=20, progress_bar=False)
    assert fit.density([-0.1]).max() == 0
    for method in (fit.predict, fit.predict_proba):
        with pytest.raises(ValueError, match=r"no cluster, in row 1: -0\.1"):
            method([0.5, -0.1])


@SLOW
@pytest.mark.parametrize("rate", [3.0, 2e4, 1e8, 6e9])
def test_the_model_simulates_counts_of_any_size(rate, quick_compile):
    model = handlers.condition(
        small(crm.PoissonComponents(1, 1 / rate), n=1), {"rate": np.array([rate])}
    )
    x = np.asarray(Predictive(model, num_samples=1)(KEY, m=20_000)["x"][0], float)
    z = (x - np.float32(rate)) / rate**0.5
    assert_mean(np.column_stack([z, z**2]), [0, 1])


@pytest.mark.parametrize("name", ["normal", "multivariate", "regression"])
def test_every_matrix_product_of_the_model_asks_for_full_precision(name):
    example = EXAMPLES[name]
    model, data = small(example.components), (example.x, example.covariates)
    shapes = jax.eval_shape(Predictive(model, num_samples=1), KEY, *data)
    values = {k: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for k, x in shapes.items() if k != "x"}
    gradient = jax.grad(lambda values: log_density(model, data, {}, values)[0])
    products = re.findall(r"dot_general\[.*?preferred", str(jax.make_jaxpr(gradient)(values)), re.S)
    assert products and all("HIGHEST" in product for product in products)
