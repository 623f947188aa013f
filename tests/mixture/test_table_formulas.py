"""The formulas for categories and missing values. As plain Python, they run here uncompiled."""

from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.util import log_likelihood
from scipy import integrate, special, stats

import numpyro_crm as crm
from numpyro_crm.mixture.data.rows import Rows
from tests.checks import assert_close, assert_mean
from tests.mixture.families import prepared
from tests.mixture.tables import CROSSED, TABLES, frame, without

# Numba's arithmetic gives NaN for what is never used, such as the chance of leaving no rows.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(autouse=True)
def logs_that_do_not_raise(monkeypatch):
    monkeypatch.setattr("math.log", np.log)


class Cluster:
    def __init__(self, name, rounding=None):
        components, x, covariates, self.expected = TABLES[name]
        problem, _, data = prepared(
            components, x, covariates, rounding=rounding, missing="marginalize"
        )
        self.units = data.schema.units
        self.family, self.data = problem.family, problem.data
        self.formulas, self.rows = self.family.formulas(), self.family.native_rows(self.data)
        self.left_out = self.units.log_jacobian(self.data) + self.family.log_carrier(self.data)

    def of(self, block):
        stats, cache, _ = (np.zeros((1, *shape)) for shape in self.formulas.shapes)
        for row in block:
            self.formulas.add_row(self.rows, row, 1.0, stats, 0)
        self.formulas.refresh(stats, cache, 0)
        return stats, cache


@pytest.mark.parametrize("name", TABLES)
def test_a_row_is_predicted_by_what_it_has(name):
    cluster, others = Cluster(name), (0, 4)
    for row in (1, 2, 3, 5, 6):
        expected = (
            cluster.expected((*others, row)) - cluster.expected(others) - cluster.left_out[row]
        )
        joining = cluster.formulas.log_predictive(cluster.rows, row, cluster.of(others)[1], 0, 0)
        staying = cluster.formulas.log_predictive(
            cluster.rows, row, cluster.of((*others, row))[1], 0, 1
        )
        assert_close(np.array([joining, staying]), expected, 1e-7)
    whole = cluster.formulas.log_marginal(cluster.of(others)[0], 0)
    assert_close(whole + cluster.left_out[[0, 4]].sum(), cluster.expected(others), 1e-10)


@pytest.mark.parametrize("row, column", [(1, 1), (5, 0)])
def test_rounded_missing_values_are_integrated_out_and_drawn_from_the_marginal_likelihood(
    row, column
):
    cluster, others = Cluster("incomplete table", [1.5, 0, 3.0]), (0, 2, 3, 6 - row)
    formulas, rows, (before, cache) = cluster.formulas, cluster.rows, cluster.of(others)

    def gain(value):
        rows[row, column], stats = value, before.copy()
        formulas.add_row(rows, row, 1.0, stats, 0)
        return np.exp(formulas.log_marginal(stats, 0) - formulas.log_marginal(before, 0))

    def mass(function):
        return integrate.quad(lambda y: gain(y) * function(y), -np.inf, np.inf)[0]

    total = mass(np.ones_like)
    centre = mass(lambda y: y) / total
    rng, draws = np.random.default_rng(0), []
    for _ in range(12_000):
        formulas.fill_by_cluster(rng, rows, row, cache, 0)
        draws.append(rows[row, column])
    assert_mean(np.array(draws), centre)

    def spread(y):
        """The tails are too heavy for a variance to show a wrong degree of freedom."""
        return np.log(0.1 + (y - centre) ** 2)

    assert_mean(spread(np.array(draws)), mass(spread) / total)
    assert_close(formulas.log_predictive(rows, row, cache, 0, 0), np.log(total), 1e-7)
    assert_close(
        formulas.log_predictive(rows, row, cluster.of((*others, row))[1], 0, 1), np.log(total), 1e-7
    )


@pytest.mark.parametrize("name", TABLES)
def test_native_densities_are_those_of_jax(name, float64, quick_compile):
    cluster = Cluster(name, 0.0 if name in ("categories", "poisson") else 0.7)
    family, formulas = cluster.family, cluster.formulas
    packed, found = np.zeros((2, *formulas.shapes[2])), np.zeros((2, 7))
    for k, block in enumerate([(), (0, 2, 4)]):
        formulas.draw_atom(np.random.default_rng(k), cluster.of(block)[0], 0, packed, k)
        formulas.log_densities(packed, k, cluster.rows.T, found[k])
        found[k] += family.log_carrier(cluster.data)
    atoms = family.unpack(packed)
    jax.tree.map(partial(assert_close, tolerance=1e-12), family.unpack(family.pack(atoms)), atoms)
    alone = [
        formulas.log_predictive(cluster.rows, row, cluster.of(())[1], 0, 0) for row in range(7)
    ]

    def prior_predictive(family):
        each = family.log_prior_predictive(cluster.data)
        return each.sum(), each

    slopes, each = jax.jit(jax.grad(prior_predictive, has_aux=True))(family)
    assert_close(each, np.array(alone) + family.log_carrier(cluster.data), 1e-9)
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))
    assert_close(found, jax.jit(family.log_likelihood)(atoms, cluster.data), 1e-9)


def test_many_missing_values_give_the_marginal_and_the_conditional_normal(float64, quick_compile):
    rng = np.random.default_rng(0)
    x = np.where(rng.random((12, 5)) < 0.4, np.nan, rng.normal(size=(12, 5)))
    family = prepared(crm.MultivariateNormalComponents(), x, None, missing="marginalize")[0].family
    family, data = family.without_rounding(), Rows(x)
    factor, loc = np.tril(rng.normal(size=(5, 5)), -1) + np.eye(5), rng.normal(size=5)
    atoms, covariance = {"scale_tril": factor[None], "loc": loc[None]}, factor @ factor.T
    expected = [
        stats.multivariate_normal.logpdf(row[seen], loc[seen], covariance[seen][:, seen])
        for row, seen in zip(x, ~np.isnan(x), strict=True)
    ]
    formulas, rows, found = family.formulas(), family.native_rows(data), np.zeros(12)
    formulas.log_densities(family.pack(atoms), 0, rows.T, found)
    assert_close(found, np.array(expected), 1e-10)
    assert_close(jax.jit(family.log_likelihood)(atoms, data)[0], np.array(expected), 1e-10)

    row = np.flatnonzero(np.isnan(x).sum(1) == 2)[0]
    gap, draws = np.isnan(x[row]), np.zeros((2000, 5))
    for out in draws:
        formulas.draw_row(rng, family.pack(atoms), 0, rows, row, out)
    slopes = np.linalg.solve(covariance[~gap][:, ~gap], covariance[~gap][:, gap])
    residuals = draws[:, gap] - loc[gap] - (x[row] - loc)[~gap] @ slopes
    assert_mean(residuals, 0)
    spread = covariance[gap][:, gap] - covariance[gap][:, ~gap] @ slopes
    assert_mean(residuals[:, None] * residuals[..., None], spread)


def test_the_model_counts_what_each_row_has_in_the_units_of_the_data(quick_compile):
    x = frame(without(1000 * CROSSED, (0, 0)))
    model = crm.NGGPMixture(n=2, alpha=1, sigma=0, rounding=None, missing="marginalize")
    factor = np.array([[2000.0, 0], [500, 3000]])
    values = {
        "weights": np.array([0.3, 0.7]),
        "loc": np.array([[0, 1e4], [1000, 12_000]]),
        "scale_tril": np.array([factor, 2 * factor]),
        "probs_colour": np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]]),
    }

    def of_atom(k, row, code):
        seen, root = ~np.isnan(row), values["scale_tril"][k]
        law = values["loc"][k, seen], (root @ root.T)[seen][:, seen]
        normal = stats.multivariate_normal.logpdf(row[seen], *law) if seen.any() else 0.0
        return normal + np.log(values["probs_colour"][k, code]) * (code >= 0)

    table = [
        [of_atom(k, *each) for k in (0, 1)]
        for each in zip(x[["u", "v"]].values, x.colour.cat.codes, strict=True)
    ]

    def pointwise(values):
        return log_likelihood(handlers.seed(model, 0), values, x, batch_ndims=0)["x"]

    found, slopes = jax.jit(lambda v: (pointwise(v), jax.grad(lambda v: pointwise(v).sum())(v)))(
        values
    )
    assert_close(found, special.logsumexp(table, 1, values["weights"]), 1e-5)
    assert all(np.isfinite(slope).all() for slope in slopes.values())


def test_a_kernel_of_ones_own_integrates_out_independent_entries(quick_compile):
    prior = dist.LogNormal(np.zeros(2))
    x = np.array([[1.0, np.nan], [np.nan, np.nan], [2, 3]])
    independent = crm.Components(prior, lambda rate: dist.Gamma(2.0, rate).to_event(1))
    problem = prepared(independent, x, None, missing="marginalize").problem
    found = jax.jit(problem.family.log_likelihood)({"atom": np.array([[0.5, 2]])}, problem.data)
    assert_close(found[0], np.nansum(stats.gamma.logpdf(x, 2, scale=[2, 0.5]), 1), 1e-5)
    joint = crm.Components(prior, lambda loc: dist.MultivariateNormal(loc, np.eye(2)))
    with pytest.raises(ValueError, match="cannot be integrated out of MultivariateNormal"):
        crm.NGGPMixture(joint, n=2, missing="marginalize").fit(jax.random.key(0), x)
