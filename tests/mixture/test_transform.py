"""A fit with transform="log" against the fit of the logs, taken back by hand."""

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, log_likelihood
from numpyro.infer.util import log_density
from scipy import integrate, stats

import numpyro_crm as crm
from numpyro_crm.mixture.laws.scalars import Normal
from numpyro_crm.mixture.preparation import prepare, prepare_choices
from tests.checks import assert_close

KEY, SETTINGS = jax.random.key(0), {"num_samples": 100, "num_chains": 2, "progress_bar": False}
X = np.exp(np.random.default_rng(0).normal(np.tile([0.0, 3.0], 30), 0.5))
MODEL = crm.NGGPMixture(n=None, transform="log")
pytestmark = pytest.mark.filterwarnings("ignore:.*(mixed|effective|disagree)")


@pytest.fixture(scope="module")
def fits():
    return MODEL.fit(KEY, X, **SETTINGS), crm.NGGPMixture(n=None).fit(KEY, np.log(X), **SETTINGS)


def test_answers_are_in_the_datas_units(fits):
    (fit, logs), points = fits, np.array([0.3, 2.0, 40.0])
    assert_close(fit.samples["loc"], logs.samples["loc"], 1e-9)
    assert_close(fit.density(points), logs.density(np.log(points)) / points, 1e-9)
    law, of_logs = fit.distribution(), logs.distribution()
    assert_close(law.density(points), fit.density(points), 1e-7)
    assert_close(law.survival(points), of_logs.survival(np.log(points)), 1e-9)
    assert_close(law.quantile([0.1, 0.9]), np.exp(of_logs.quantile([0.1, 0.9])), 1e-7)
    assert_close(np.log(fit.simulate()), np.clip(logs.simulate(), -700, 700), 1e-7)
    found, expected = (x.to_arviz().log_likelihood["x"].values for x in fits)
    assert_close(found, expected - np.log(X), 1e-9)
    means = sorted(fit.clusters()["x"][:2])
    assert_close(np.log(means), np.log([X[::2].mean(), X[1::2].mean()]), 0.1)


def test_there_is_no_mass_at_or_below_zero(fits):
    fit, points = fits[0], np.array([-1.0, 0.0])
    assert not fit.density(points).any() and not fit.distribution().cdf(points).any()
    assert not fit.distribution().density(points).any()
    with pytest.raises(ValueError, match="points has a value at or below 0 in row 0"):
        fit.predict(points)


@pytest.mark.parametrize("loc, scale", [(0.0, 0.5), (2.0, 3.0), (9.0, 1.0), (0.0, 1e3)])
def test_restricted_moments(loc, scale):
    def moment(power):
        law = stats.norm(loc, scale)
        below = integrate.quad(lambda y: np.exp(power * y) * law.pdf(y), -40, np.log(50))[0]
        return below + 50**power * law.sf(np.log(50))

    found = Normal(np.array(loc), np.array(scale)).restricted_exp_moments(50.0)
    assert_close(found, [moment(1), moment(2) - moment(1) ** 2], 1e-7)


def test_a_saved_fit_needs_the_same_transform(fits):
    saved = fits[0].to_arviz(pointwise=False)
    assert_close(crm.MixtureFit.from_arviz(MODEL, saved).density(X), fits[0].density(X), 1e-9)
    with pytest.raises(ValueError, match=r"transform takes the log of the columns \[\], and not"):
        crm.MixtureFit.from_arviz(crm.NGGPMixture(n=None), saved)


@pytest.mark.slow
def test_the_plain_model_has_the_jacobian():
    with_log, plain = crm.NGGPMixture(n=3, transform="log"), crm.NGGPMixture(n=3)
    sites = handlers.trace(handlers.seed(plain, 0)).get_trace(np.log(X))
    values = {k: x["value"] for k, x in sites.items() if x["type"] == "sample" and k != "x"}
    found = jax.jit(lambda x: log_density(with_log, (x,), {}, values)[0])(X)
    assert_close(found, log_density(plain, (np.log(X),), {}, values)[0] - np.log(X).sum(), 1e-4)


def test_a_coarse_step_becomes_an_interval_and_a_fine_one_a_variance():
    days = np.repeat([1.0, 2, 3, 4, 5, 300, 301, 302], 3)
    (found,) = prepare_choices(MODEL, days)
    units, bounds = found.data.schema.units, found.problem.data.bounds
    assert_close(units.from_standard(bounds.lower), days - 0.5 * (days < 10), 1e-12)
    assert_close(units.from_standard(bounds.upper), days + 0.5 * (days < 10), 1e-12)
    assert_close(found.data.schema.rounding_variance * units.scale**2 * 301**2, 1 / 12, 1e-4)


def test_a_fit_with_mass_below_zero_suggests_the_transform(fits):
    assert "transform" not in repr(fits[0]) + repr(fits[1])
    fit = crm.NGGPMixture(n=None).fit(KEY, np.random.default_rng(0).gamma(0.7, size=40), **SETTINGS)
    assert 'transform="log"' in repr(fit)


TABLE = pd.DataFrame({"a": X, "b": X - 1, "c": pd.Categorical(np.tile(["u", "v"], 30))})


@pytest.mark.parametrize(
    "options, x, message",
    [
        ({"transform": "log"}, [1.0, 2.0, 0.0], r"at or below 0 in row 2: 0.0.*Censored"),
        ({"transform": "log"}, TABLE, r"at or below 0 in row \d+, column 'b'"),
        ({"transform": "log"}, crm.Censored([1.0, -3], [2.0, -1]), "at or below 0 in row 1"),
        ({"transform": {"c": "log"}}, TABLE, "column 'c' is a count or a category"),
        ({"transform": {"d": "log"}}, TABLE, "transform"),
        ({"transform": "sqrt"}, X, 'transform must be "log"'),
        ({"transform": "log", "components": crm.PoissonComponents()}, [1, 2], "normal or regr"),
    ],
)
def test_bad_input_is_named(options, x, message):
    with pytest.raises(ValueError, match=message):
        prepare(crm.NGGPMixture(**options), x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:n=3 is too small")
def test_every_entry_point_fits_whole_numbers_as_intervals():
    """Beside a fit of the intervals themselves, whose probabilities are exact."""
    days = np.repeat([1.0, 2, 3, 4], [9, 5, 2, 1])
    components = crm.NormalComponents(0, 0.1, 2, 0.5)
    model = crm.NGGPMixture(components, n=3, alpha=1, sigma=0.4, transform="log", rounding=1)
    mcmc = MCMC(crm.MixtureGibbs(model), num_warmup=200, num_samples=3000, progress_bar=False)
    mcmc.run(KEY, days)
    draws = jax.tree.map(np.asarray, mcmc.get_samples())

    def cdf(x):
        scores = (np.log(x)[:, None, None] - draws["loc"]) / np.sqrt(draws["variance"])
        return (stats.norm.cdf(scores) * draws["weights"]).sum(-1).T

    cells = crm.Censored(days - 0.5, days + 0.5)
    exact = model.fit(KEY, cells, progress_bar=False).distribution().cdf(1.1)
    found = cdf(np.array([1.1])).T
    error = np.hypot(*(float(az.mcse(x)) for x in (found, exact)))
    assert abs(found.mean() - exact.mean()) < 4.5 * error
    of_cells = np.log(cdf(cells.upper) - cdf(cells.lower))
    assert_close(log_likelihood(model, draws, days)["x"], of_cells, 1e-3)
