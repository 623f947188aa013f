"""The learned base measure: its priors, its updates, and rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from scipy import integrate, special, stats

import numpyro_crm as crm
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.base_measure import ScalePrior
from numpyro_crm.mixture.families.batches import (
    draw_atoms,
    log_marginals,
    log_predictives,
    weighted_statistics,
)
from numpyro_crm.mixture.families.family import sample_atoms
from numpyro_crm.mixture.gibbs.clusters import no_clusters, occupy
from numpyro_crm.mixture.gibbs.moves.base_measure import _run
from tests import exact
from tests.checks import assert_chain_mean, assert_close, assert_mean, assert_same_law
from tests.mixture.families import COUNTS, COVARIATES, EXAMPLES, PLANE, X, prepared

KEY = jax.random.key(0)
SLOW = pytest.mark.slow
LEVEL = stats.invgamma(1, scale=0.1)
LEARNED = {
    "normal": (crm.NormalComponents(), X, None),
    "diagonal": (crm.DiagonalNormalComponents(), PLANE, None),
    "multivariate": (crm.MultivariateNormalComponents(), PLANE, None),
    "poisson": (crm.PoissonComponents(), COUNTS, None),
    "regression": (crm.RegressionComponents(), X, COVARIATES),
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:n=. is too small", "ignore:.*NUTS transitions diverged"
)


@pytest.mark.parametrize("value", [0.3, [0.3, 2.0], [[0.5, 0.2], [0.2, 1.0]]], ids=np.ndim)
def test_the_scale_is_wishart_given_a_level_that_is_integrated_out(value, float64, quick_compile):
    value, shape = np.array(value), 3.0

    def given(level):
        if value.ndim == 2:
            return stats.wishart.pdf(value, 2, shape * level / 2 * np.eye(2))
        return np.prod(stats.chi2.pdf(value, 1, scale=shape * level))

    expected = integrate.quad(lambda level: given(level) * LEVEL.pdf(level), 0, np.inf)[0]
    law = ScalePrior(shape, value.shape)
    assert_close(law.log_prob(value), np.log(expected), 1e-7)
    freedom, rng = 2 if value.ndim == 2 else 1, np.random.default_rng(0)
    direct = shape * LEVEL.rvs(4000, rng) * rng.chisquare(freedom, 4000) / freedom
    assert_same_law(law.sample(KEY, (4000,)).reshape(4000, -1)[:, 0], direct)


@pytest.mark.parametrize("name", ["normal", "diagonal", "multivariate", "regression"])
def test_rounding_is_the_mean_log_density_over_a_cell(name, float64, quick_compile):
    example, step = EXAMPLES[name], 0.8
    rounded, sharp = (prepared(*example[:3], rounding=each).problem for each in (step, None))
    family, data, rng = rounded.family, rounded.data, np.random.default_rng(0)
    formulas, plain, rows = family.formulas(), sharp.family.formulas(), family.native_rows(data)
    stats = weighted_statistics(formulas, rows, np.tri(3, 7, 1))
    packed = draw_atoms(rng, plain, stats, np.zeros(40_000))
    atoms = {key: x[:2] for key, x in family.unpack(packed).items()}

    # Two Gauss nodes in each column give the mean of a quadratic over the cell.
    offsets = step / example.x.std(0) / 12**0.5
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)] if data.x.ndim == 2 else [1, -1]
    nodes = [data._replace(x=data.x + offsets * np.array(sign)) for sign in signs]
    expected = np.mean([sharp.family.log_likelihood(atoms, node) for node in nodes], 0)
    assert_close(family.log_likelihood(atoms, data), expected, 1e-10)
    assert_close(family.log_mixture(jnp.zeros(2), atoms, data), np.logaddexp(*expected), 1e-10)
    every = family.unpack(packed)
    loss = (sharp.family.log_likelihood(every, data) - family.log_likelihood(every, data))[:, 0]
    native = np.zeros(7)
    formulas.log_densities(packed, 1, rows.T.copy(), native)
    assert_close(native, expected[1], 1e-10)

    marginals = log_marginals(formulas, stats)
    assert_mean(np.exp(-2 * loss), np.exp(marginals - log_marginals(plain, stats))[0])
    prior_predictive = log_predictives(formulas, 0 * stats[:1], rows)[0]
    assert_close(family.log_prior_predictive(data), prior_predictive, 1e-10)
    cache = np.zeros((3, *formulas.shapes[1]))
    formulas.refresh(stats, cache, 2)
    gains = (
        log_predictives(formulas, stats, rows)[1, 3],
        formulas.log_predictive(rows, 3, cache, 2, 1),
    )
    assert_close(gains, marginals[2] - marginals[1], 1e-10)


def posterior_by_quadrature(x, n):
    """E[K], and the means of log λ, log(a − ½) and log b, over a grid and all partitions."""
    grids = np.linspace(-22, 4, 66), np.linspace(-5, 6, 34), np.linspace(-16, 9, 76)
    log_lambda, log_excess, log_b = np.meshgrid(*grids, indexing="ij", sparse=True)
    weight, a, b = np.exp(log_lambda), 0.5 + np.exp(log_excess), np.exp(log_b)
    # A chi-square times an inverse gamma is beta prime.
    prior = stats.chi2.pdf(weight, 1) * weight * stats.norm.pdf(log_excess, np.log(1.5))
    prior = prior * stats.betaprime.pdf(b, 0.5, 1, scale=0.2 * a) * b

    def marginal(values):
        m, mean = len(values), values.mean()
        rate = b + (m * values.var() + weight * m / (weight + m) * mean**2) / 2
        gammas = special.gammaln(a + m / 2) - special.gammaln(a) + np.log(weight / (weight + m)) / 2
        return gammas + a * log_b - (a + m / 2) * np.log(rate)

    law, total, clusters = exact.partition_law(len(x), 1, 0.4, n), 0, 0
    for blocks in exact.partitions(tuple(range(len(x)))):
        joint = prior * law(map(len, blocks)) * np.exp(sum(marginal(x[list(b)]) for b in blocks))
        total, clusters = total + joint, clusters + len(blocks) * joint.sum()
    means = [(total * y).sum() for y in (log_lambda, log_excess, log_b)]
    return np.array([clusters, *means]) / total.sum()


@pytest.mark.parametrize(
    "n, method", [(None, "gibbs"), (3, "gibbs"), pytest.param(3, "nuts", marks=SLOW)]
)
def test_the_posterior_is_that_of_quadrature(n, method):
    x = (X[:5] - X[:5].mean()) / X[:5].std()
    model = crm.NGGPMixture(n=n, alpha=1, sigma=0.4)
    fit = model.fit(KEY, x, method=method, num_samples=3000, progress_bar=False)
    draws = fit.samples
    learned = draws["base_mean_precision"], draws["base_concentration"] - 0.5, draws["base_rate"]
    found = np.stack([fit.num_clusters, *np.log(learned)], -1)
    assert_chain_mean(found, posterior_by_quadrature(x, n))


@SLOW
@pytest.mark.parametrize("name", LEARNED)
def test_the_updates_keep_the_joint_law_of_the_numpyro_model(name, float64, quick_compile):
    """Geweke's test. JAX draws the base measure and the data, and native code updates the first."""
    problem = prepared(*LEARNED[name]).problem
    family, count = problem.family.without_rounding(), 4000
    labels = np.array([0, 0, 0, 1, 1, 2, 0])

    def forward():
        atoms = sample_atoms(family.sample_base(numpyro.sample), 3)
        chosen = {key: x[labels] for key, x in atoms.items()}
        numpyro.sample("x", family.likelihood(chosen, problem.data))

    draws = jax.tree.map(np.asarray, Predictive(forward, num_samples=count)(KEY))
    before = family.base_vectors(draws, count)
    after, rng, formulas = np.empty_like(before), np.random.default_rng(0), family.formulas()
    clusters = no_clusters(formulas, 3)
    occupy(clusters, np.bincount(labels))
    for i, x in enumerate(draws["x"]):
        rows = family.native_rows(Rows(x, problem.data.covariates))
        clusters.stats[:3] = weighted_statistics(formulas, rows, labels == np.arange(3)[:, None])
        formulas.base[:] = before[i]
        _run(rng, formulas, family.rules, np.ones((1, 2)), clusters, after[i : i + 1], 0.0)

    def statistics(bases):
        spread = np.log(draws["x"].reshape(count, 7, -1)[..., -1].var(1) + 0.01)
        logs = np.log(bases[:, [0, 1, 2, -1]])
        middle = np.tanh(bases[:, -2] / np.sqrt(bases[:, 2] * bases[:, -1]))
        return np.column_stack([logs, logs**2, logs * spread[:, None], middle, middle**2])

    change = statistics(after) - statistics(before)
    assert (np.abs(change[:, 1]) > 0).mean() > 0.5
    assert_mean(change, 0)


def test_given_arguments_stay_fixed_and_learned_ones_take_values(quick_compile):
    model = crm.NGGPMixture(crm.NormalComponents(concentration=3.0), n=4, alpha=1, sigma=0.4)
    given = {"base_rate": 7.0, "variance": np.full(4, 2.0)}
    trace = handlers.trace(handlers.seed(handlers.condition(model, given), 0)).get_trace(10 * X)
    assert {name for name in trace if "base" in name} == {"base_mean_precision", "base_rate"}
    expected = stats.invgamma.logpdf(2, 3, scale=7)
    assert_close(trace["variance"]["fn"].log_prob(given["variance"]), expected, 1e-5)


def test_rounding_is_found_for_each_column_or_stated():
    values = np.random.default_rng(0).normal(size=(200, 3))
    x = pd.DataFrame({"a": values[:, 0], "b": values[:, 1].round(1), "c": 5 * values[:, 2].round()})

    def steps(rounding, components=None):
        return prepared(components, x, rounding=rounding).data.schema.rounding

    assert_close(steps("auto"), [0, 0.1, 5], 1e-9)
    assert_close(steps({"a": 2, "c": None}), [2, 0.1, 0], 1e-9)
    assert_close([steps(None), steps([1, 2, 3])], [[0, 0, 0], [1, 2, 3]], 0)
    assert not steps("auto", crm.DiagonalNormalComponents(0, 1, 2, 1)).any()
    for rounding, message in [({"d": 1}, "column 'd'"), ([1, 2], "each of 3"), (-1, "must lie in")]:
        with pytest.raises(ValueError, match=message):
            steps(rounding)
    with pytest.raises(ValueError, match="not PoissonComponents"):
        crm.NGGPMixture(crm.PoissonComponents(), rounding=1).fit(KEY, COUNTS)


def test_traced_data_have_the_units_and_the_rounding_of_concrete_ones(float64, quick_compile):
    x = np.random.default_rng(0).normal(size=(60, 2)).round(1)
    x = np.column_stack([x, x.sum(1)])
    x[0] = 9999, 0, 9999

    def found(x):
        schema = prepared(None, x).data.schema
        return schema.units.scale, schema.rounding_variance

    assert_close(found(x)[0][0], x[1:, 0].std(), 1e-12)
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-9), jax.jit(found)(x), found(x))
