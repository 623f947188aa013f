"""The likelihood that NUTS evaluates, against the plain one."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import handlers

import numpyro_crm as crm
from numpyro_crm.mixture.methods.condensed import Condensed
from numpyro_crm.mixture.methods.sketch import sketch
from numpyro_crm.mixture.preparation import prepare
from tests.checks import assert_chain_mean, assert_close
from tests.mixture.families import EXAMPLES

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")
INF, SLOW = np.inf, pytest.mark.slow


def problem_of(name, x, n=None, **others):
    sizes = {"n": n} if n else {"n": None, "atoms": 3}
    model = crm.NGGPMixture(
        EXAMPLES[name].components, alpha=1, sigma=0.4, missing="marginalize", **sizes
    )
    return prepare(model, x, **others).problem


def likelihood(values, problem):
    given = handlers.substitute(handlers.seed(problem.model, 0), values)
    return handlers.trace(given).get_trace()["x"]["fn"].log_factor


def assert_same_density_and_gradient(problem):
    atoms = jax.jit(lambda key: problem.family.fresh_atoms(key, 3))(jax.random.key(1))
    found, expected = (
        ravel_pytree(jax.jit(jax.value_and_grad(likelihood))(atoms, x))[0]
        for x in (Condensed(problem), problem)
    )
    assert np.isfinite(expected).all()
    assert_close(found, expected, 1e-9)


@pytest.mark.parametrize("width", [1.0, 1e-4])
def test_a_sketch_has_nearly_the_sums_of_its_values(width):
    rng = np.random.default_rng(0)
    x = rng.normal(3 * rng.integers(20, size=5000), width)
    nodes, weights = sketch(x)
    for power in range(4):
        assert_close(weights @ nodes**power, (x**power).sum(), 1e-10)
    # As a likelihood would be, of components as narrow as the clusters.
    own, whole = (np.cos((y - 3 * np.round(y / 3)) / width) for y in (nodes, x))
    assert weights @ own == pytest.approx(whole.sum(), rel=0.02)
    assert sketch(x[:100]) is None


@pytest.mark.release
@pytest.mark.usefixtures("full_compile")
def test_nuts_is_exact_however_poor_the_sketch(monkeypatch):
    x = np.random.default_rng(0).normal(size=50)
    poor = np.array([-1.0, 1.0]) * x.std() + x.mean() + 0.12, np.array([25.0, 25.0])
    monkeypatch.setattr("numpyro_crm.mixture.methods.condensed.sketch", lambda _: poor)
    model = crm.NGGPMixture(crm.NormalComponents(0, 1, 2, 1), n=1, alpha=1, sigma=0)
    with pytest.warns(UserWarning, match="too small"):
        fit = model.fit(jax.random.key(0), x, method="nuts", num_samples=3000, progress_bar=False)
    assert_chain_mean(fit.samples["loc"][..., 0], x.sum() / 51)


def test_rows_are_equal_only_if_their_exposures_and_missing_values_are():
    x = np.tile([[3, 1], [3, 1], [3, np.nan], [0, 1], [3, 1], [7, 2]], (5, 1))
    exposure = np.tile([[1, 1], [1, 1], [1, 1], [1, 1], [1, 2], [1, 1]], (5, 1))
    rows, counts = Condensed(problem_of("poisson", x, exposure=exposure)).exact
    assert rows.size == 8
    assert sorted(counts) == [0, 0, 0, 5, 5, 5, 5, 10]


@SLOW
@pytest.mark.parametrize("name", ["poisson", "regression", "multivariate"])
def test_repeated_rows_keep_their_weight(name):
    example = EXAMPLES[name]
    rows = np.random.default_rng(0).integers(5, size=40)
    covariates = None if example.covariates is None else example.covariates[rows]
    assert_same_density_and_gradient(problem_of(name, example.x[rows], covariates=covariates))


@SLOW
@pytest.mark.parametrize(
    ("name", "n", "far", "has_groups"),
    [("normal", None, 60.0, False), ("normal", None, 0.5, True), ("regression", 3, 0.5, False)],
)
def test_censored_rows_keep_their_probability(name, n, far, has_groups):
    ends = [[-INF, -2], [1, 1], [0.1, INF], [0.1, INF], [0, 1], [far, INF], [-INF, -far], [2, 2]]
    x = crm.Censored(*np.tile(ends, (2, 1)).T)
    covariates = EXAMPLES[name].covariates
    covariates = None if covariates is None else covariates[np.arange(16) % 3]
    groups = np.arange(16) // 6 if has_groups else None
    assert_same_density_and_gradient(problem_of(name, x, n, covariates=covariates, groups=groups))
