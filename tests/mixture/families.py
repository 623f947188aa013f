"""A small data set for each conjugate family, with its marginal likelihood from SciPy."""

from typing import NamedTuple

import numpy as np

import numpyro_crm as crm
from numpyro_crm.mixture.data.reading import read_dataset
from numpyro_crm.mixture.preparation import prepare_choices
from tests import exact


def prepared(components, x, covariates=None, *, any_rows=False, **options):
    return prepare_choices(
        crm.NGGPMixture(components, **options), x, covariates, None, any_rows=any_rows
    )[0]


def dataset(x, covariates=None, exposure=None, kinds=None, allow_missing=False):
    """As read, with no column judged by its values."""
    kinds = kinds or crm.TableComponents()
    return read_dataset(x, covariates, exposure, kinds, allow_missing=allow_missing, is_whole=False)


class Example(NamedTuple):
    components: object
    x: np.ndarray
    covariates: np.ndarray | None
    log_marginal: object


X = exact.SEVEN
PLANE = np.column_stack([X, [11.0, 14.5, 9.0, 8.0, 10.5, 16.0, 13.0]])
COUNTS = np.array([0.0, 1, 0, 4, 7, 15, 22])
COVARIATES = np.column_stack([[3.0, 5, 4, 7, 6, 9, 2], [0.1, -0.4, 0.3, 0.0, 0.8, -0.2, 0.5]])
NIW = np.array([0.0, 11.0]), 0.2, 4.5, np.array([[1.0, 0.4], [0.4, 3.0]])
NIG = np.array([0.5, 0.1, -1.0]), np.array([[0.2, 0.1, 0], [0.1, 2, 0], [0, 0, 0.3]]), 2.5, 0.8
COLUMNS = [
    exact.normal_marginal(PLANE[:, 0], 0, 0.2, 2, 0.5),
    exact.normal_marginal(PLANE[:, 1], 11, 0.2, 2, 1.5),
]

EXAMPLES = {
    "normal": Example(
        crm.NormalComponents(0, 0.1, 2, 0.5), X, None, exact.normal_marginal(X, 0, 0.1, 2, 0.5)
    ),
    "diagonal": Example(
        crm.DiagonalNormalComponents([0, 11], 0.2, 2, [0.5, 1.5]),
        PLANE,
        None,
        lambda block: sum(column(block) for column in COLUMNS),
    ),
    "multivariate": Example(
        crm.MultivariateNormalComponents(*NIW),
        PLANE,
        None,
        exact.multivariate_marginal(PLANE, *NIW),
    ),
    "poisson": Example(
        crm.PoissonComponents(1.5, 0.2), COUNTS, None, exact.poisson_marginal(COUNTS, 1.5, 0.2)
    ),
    "regression": Example(
        crm.RegressionComponents(*NIG),
        X,
        COVARIATES,
        exact.regression_marginal(X, np.column_stack([np.ones(7), COVARIATES]), *NIG),
    ),
}
