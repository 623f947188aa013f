"""The law of one column: against closed forms, the integral of `density`, and simulated data."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.random import default_rng
from scipy import integrate, special, stats

import numpyro_crm as crm
from tests.checks import Z, assert_close
from tests.mixture.families import EXAMPLES, PLANE, X

KEY = jax.random.key(0)
SLOW = pytest.mark.slow
FEW = {"num_warmup": 20, "num_samples": 3, "num_chains": 2, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings("ignore:The chains", "ignore:n=. is too small")


def few_draws(components, *data, n=None, missing="error", **arguments):
    model = crm.NGGPMixture(components, n=n, alpha=2, sigma=0.4, missing=missing)
    return model.fit(KEY, *data, **FEW | arguments)


@pytest.fixture(scope="module")
def normal():
    return few_draws(EXAMPLES["normal"].components, X)


def closed_form(fit, function, x):
    """Of SciPy's laws, with the remainder's."""
    draws, x = fit.samples, np.array(x)[:, None, None]
    held = getattr(stats.norm(draws["loc"], draws["variance"] ** 0.5), function)(x[..., None])
    rest = getattr(stats.t(4, scale=2.75**0.5), function)(x) * draws.get("residual_weight", 0)
    return np.moveaxis((held * draws["weights"]).sum(-1) + rest, 0, -1)


def test_every_function_has_its_closed_form(normal):
    law, x, draws = normal.distribution(), [-30.0, -1, 0.3, 2, 50], normal.samples
    pdf, cdf, sf = (closed_form(normal, name, x) for name in ("pdf", "cdf", "sf"))
    for found, expected in [(law.density, pdf), (law.cdf, cdf), (law.survival, sf)]:
        assert_close(found(x) / expected, 1, 1e-10)
    assert_close(law.hazard(x) * sf / pdf, 1, 1e-10)
    assert_close(law.predictive.hazard(x) * sf.mean((0, 1)) / pdf.mean((0, 1)), 1, 1e-10)
    mean = (draws["weights"] * draws["loc"]).sum(-1)
    square = (draws["weights"] * (draws["loc"] ** 2 + draws["variance"])).sum(-1)
    square += 5.5 * draws["residual_weight"]
    assert_close([law.mean(), law.std()], [mean, np.sqrt(square - mean**2)], 1e-10)
    assert_close(law.predictive.std(), np.sqrt(square.mean() - mean.mean() ** 2), 1e-10)
    assert law.cdf(0.0).shape == (2, 3) and law.predictive.cdf(0.0).shape == ()
    assert_close(law.cdf([-np.inf, np.inf]), [0, 1], 1e-12)


def test_quantiles_invert_the_cdf_far_into_both_tails(normal):
    p = np.array([1e-200, 1e-9, 0.03, 0.5, 0.8, 1 - 2.0**-40])
    for fit in (normal, few_draws(EXAMPLES["normal"].components, X, n=4)):
        law = fit.distribution()
        each, pooled = law.quantile(p)[1, 2], law.predictive.quantile(p)
        tails = np.minimum(law.cdf(each), law.survival(each))[1, 2]
        assert_close(tails / np.minimum(p, 1 - p), 1, 1e-7)
        tails = np.minimum(law.cdf(pooled).mean((0, 1)), law.survival(pooled).mean((0, 1)))
        assert_close(tails / np.minimum(p, 1 - p), 1, 1e-7)


def test_a_tail_forty_standard_deviations_out_keeps_its_digits():
    fit = few_draws(crm.NormalComponents(0, 1e18, 1e18, 1e18), X, n=1)
    assert_close(fit.log_predictive(crm.Censored(40.0, np.inf)), -804.608442, 1e-8)
    assert_close(fit.distribution().hazard(40.0), 40.0249688, 1e-7)


@pytest.mark.parametrize(
    "name", ["multivariate", pytest.param("diagonal", marks=SLOW), pytest.param(None, marks=SLOW)]
)
def test_a_conditional_is_the_joint_density_over_the_marginal(name):
    fit = few_draws(name and EXAMPLES[name].components, PLANE)
    law, y = fit.distribution(0, given={1: [9.0, 30.0, np.nan]}), np.array([-1.0, 0.5, 7.0])
    joint = fit.density([[value, given] for value in y for given in (9.0, 30.0)]).reshape(
        2, 3, 3, 2
    )
    marginal, found = fit.density([9.0, 30.0], columns=1)[:, :, None], law.density(y[:, None])
    assert_close(found[..., :2] * marginal / joint, 1, 1e-8)
    assert_close(found[..., 2] / fit.density(y, columns=0), 1, 1e-8)
    pooled = law.predictive.density(y[:, None])[:, :2]
    assert_close(pooled * marginal.mean((0, 1)) / joint.mean((0, 1)), 1, 1e-8)
    area = integrate.quad_vec(law.density, -1, 0.5)[0]
    assert_close(law.cdf(0.5) - law.cdf(-1.0), area, 1e-8)
    assert_close(fit.density(crm.Censored([-1.0], 0.5), columns=0)[..., 0], area[..., 2], 1e-8)
    assert_close(law.predictive.cdf(law.predictive.quantile([[0.1], [0.9]])), [[0.1], [0.9]], 1e-9)


def test_a_regression_has_a_law_at_each_covariate():
    example = EXAMPLES["regression"]
    fit = few_draws(*example[:3])
    law = fit.distribution(covariates=example.covariates)
    assert_close(law.density(X) / fit.density(X, example.covariates), 1, 1e-9)
    with pytest.raises(ValueError, match="needs covariates"):
        fit.distribution()
    fit = few_draws(None, X, example.covariates[:, 0])
    assert_close(fit.density(X, 10.0), fit.density(X, [10.0] * 7), 0)
    assert_close(fit.distribution(covariates=10.0).density(X), fit.density(X, 10.0), 1e-9)


def test_counts_have_their_probabilities_at_any_exposure():
    fit = few_draws(*EXAMPLES["poisson"][:2], exposure=np.linspace(1, 2, 7))
    law, counts = fit.distribution(exposure=3.0), np.arange(3000.0)
    pmf = fit.density(counts, exposure=3.0)
    assert_close(law.density(counts), pmf, 1e-10)
    assert_close(law.cdf([-1, 4.5]), np.dstack([0 * pmf[..., 0], pmf[..., :5].sum(-1)]), 1e-10)
    assert_close(law.survival(400) / pmf[..., 401:].sum(-1), 1, 1e-8)
    assert_close(law.hazard(5), pmf[..., 5] / pmf[..., 5:].sum(-1), 1e-9)
    assert_close(
        [law.mean(), law.std() ** 2 + law.mean() ** 2], [pmf @ counts, pmf @ counts**2], 1e-9
    )
    for p in (0.001, 0.3, 0.999):
        assert (law.quantile(p) == (pmf.cumsum(-1) < p).sum(-1)).all()
    with pytest.raises(ValueError, match="pass exposure="):
        fit.distribution()


@SLOW
def test_a_table_is_classified_by_bayes_rule():
    frame = pd.DataFrame(
        {"x": X, "kind": pd.Categorical(list("aabbbcc")), "k": [0, 1, 3, 2, 5, 9, 7]}
    )
    model = crm.TableComponents(counts=["k"])
    fit = few_draws(model, frame)
    joint = np.stack([fit.density(frame.assign(kind=level)) for level in "abc"], -1)
    law = fit.distribution("kind", given=frame)
    assert_close(law.probabilities(), joint / joint.sum(-1, keepdims=True), 1e-9)
    pooled = joint.mean((0, 1))
    assert_close(law.predictive.probabilities(), pooled / pooled.sum(-1, keepdims=True), 1e-9)
    again = crm.MixtureFit.from_arviz(fit.model, fit.to_arviz(pointwise=False))
    given = {"kind": "b", "x": 0.0}
    assert_close(*(each.distribution("k", given=given).mean() for each in (fit, again)), 1e-9)
    for call, message in [
        (fit.distribution, "say which one"),
        (lambda: law.cdf(0), "Use probabilities"),
        (lambda: fit.distribution("x").probabilities(), "not a category"),
        (lambda: fit.distribution("x", given={"kind": "z"}), "a level that the data did not have"),
        (lambda: fit.distribution("x", given={"size": 1}), "names the column 'size'"),
        (lambda: fit.distribution("x", given={"x": 1}), "whose law is asked for"),
        (lambda: fit.distribution("x", given={"k": [1, 2]}).cdf([0, 1, 2]), "add an axis"),
        (lambda: fit.distribution("x").quantile(1), r"p must lie in \(0, 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@SLOW
def test_a_kernel_of_the_users_has_its_law_or_a_refusal(quick_compile):
    gamma = crm.Components(dist.LogNormal(0.0, 0.5), lambda rate: dist.Gamma(3.0, rate))
    fit = crm.NGGPMixture(gamma, n=None, atoms=4).fit(KEY, np.exp(X / 2), method="svi", **FEW)
    law = fit.distribution()
    assert_close(law.density([-1.0, 2.0]), fit.density([-1.0, 2.0]), 1e-5)
    assert_close(law.predictive.cdf(law.predictive.quantile([1e-6, 0.7])) / [1e-6, 0.7], 1, 1e-7)
    rates, weights = fit.samples["atom"], fit.samples["weights"]
    mean = (3 * weights / rates).sum(-1) + 3 * np.exp(0.125) * fit.samples["residual_weight"]
    assert_close(law.mean(), mean, 1e-3)
    fit = few_draws(
        crm.Components(dist.Normal(), lambda x: dist.VonMises(x, 2.0)), X, n=2, method="svi"
    )
    with pytest.raises(ValueError, match="VonMises has no cdf"):
        fit.distribution().cdf(0.0)


@SLOW
def test_the_intervals_cover_the_truth():
    covered, truth = [], special.ndtr([1.0, -4.0]) @ [0.7, 0.3]
    for seed in range(100):
        rng = default_rng(seed)
        x = rng.normal(5 * (rng.random(150) < 0.3))
        fit = crm.NGGPMixture(n=None).fit(
            jax.random.key(seed),
            x,
            **FEW | {"num_warmup": 100, "num_samples": 300, "num_chains": 1},
        )
        law = fit.distribution()
        for draws, value in [(law.cdf(1.0), truth), (law.quantile(truth), 1), (law.mean(), 1.5)]:
            covered.append(0.05 < np.mean(draws < value) < 0.95)
    assert abs(np.mean(covered) - 0.9) < Z * (0.09 / 150) ** 0.5


def test_the_pictures_draw_the_law_beside_the_data(normal):
    for kind in ("density", "cdf", "survival", "hazard"):
        lines = normal.distribution().plot(kind).lines
        grid, curve = next(x for x in lines if "posterior mean" in x.get_label()).get_data()
        assert_close(curve, getattr(normal.distribution(), kind)(grid).mean((0, 1)), 1e-9)
    fit = few_draws(EXAMPLES["multivariate"].components, pd.DataFrame(PLANE, columns=["a", "b"]))
    law = fit.distribution("a", given={"b": np.linspace(8, 16, 12)})
    ax = law.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    assert_close(ax.lines[1].get_ydata(), law.quantile(0.5).mean((0, 1)), 1e-9)
    assert_close(ax.collections[0].get_offsets(), PLANE[:, ::-1], 0)
    plt.close("all")
