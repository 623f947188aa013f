"""Small tables with categories and missing values, and their marginal likelihoods."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import numpyro_crm as crm
from tests import exact
from tests.mixture.families import COUNTS, COVARIATES, NIG, NIW, PLANE, Example, X

COLOUR = np.array([0, 0, 1, np.nan, 1, 2, 2])
FLAG = np.array([1, 1, 0, 0, np.nan, 1, 0])
CODES = np.column_stack([COLOUR, FLAG])
COLOURS = pd.Categorical.from_codes(np.nan_to_num(COLOUR, nan=-1).astype(int), ["r", "g", "b"])


def without(x, *cells):
    x = np.array(x, float)
    for cell in cells:
        x[cell] = np.nan
    return x


# Row 3 is empty, row 1 lacks the second column, and row 5 the first.
CROSSED = without(PLANE, (1, 1), 3, (5, 0))


def over_present(log_marginal, column):
    def of_block(block):
        present = tuple(row for row in block if not np.isnan(column[row]))
        return log_marginal(present) if present else 0.0

    return of_block


def category_marginal(codes, levels, concentration):
    def log_marginal(block):
        counts = np.bincount(codes[list(block)].astype(int), minlength=levels)
        orders = special.gammaln(len(block) + 1) - special.gammaln(counts + 1).sum()
        return (
            stats.dirichlet_multinomial.logpmf(counts, [concentration] * levels, len(block))
            - orders
        )

    return over_present(log_marginal, codes)


def normal_marginal(column, *prior):
    return over_present(exact.normal_marginal(column, *prior), column)


def log_student(y, design, mean, precision, concentration, rate):
    """`exact.regression_marginal` for a stack of data sets, with any missing y left out."""
    present = ~np.isnan(y[0])
    residual, design, size = (y - design @ mean)[:, present], design[:, present], present.sum()
    shape = 2 * np.pi * rate * (np.eye(size) + design @ np.linalg.solve(precision, design.mT))
    squares = np.pi * (residual * np.linalg.solve(shape, residual[..., None])[..., 0]).sum(1)
    gammas = special.gammaln(concentration + size / 2) - special.gammaln(concentration)
    return gammas - np.linalg.slogdet(shape)[1] / 2 - (concentration + size / 2) * np.log1p(squares)


def crossed_marginal(x, mean, mean_precision, df, scale):
    """The first column alone, times the regression of the second on it. Row 5 lacks the first,
    which is integrated out on a grid.
    """
    angles, weights = np.polynomial.legendre.leggauss(48)
    weights = weights * np.pi / np.cos(angles * np.pi / 2) ** 2
    filled, slope = np.repeat(x[None], 48, 0), scale[0, 1] / scale[0, 0]
    filled[:, 5, 0] = 2 * np.tan(angles * np.pi / 2)
    alone = mean[:1], [[mean_precision]], (df - 1) / 2, scale[0, 0] / 2
    precision, rate = (
        np.diag([mean_precision, scale[0, 0]]),
        (scale[1, 1] - slope * scale[0, 1]) / 2,
    )

    def log_marginal(block):
        u, v = np.moveaxis(filled[: 48 if 5 in block else 1, list(block)], 2, 0)
        design = np.stack([np.ones_like(u), u - mean[0]], 2)
        logs = log_student(u, design[..., :1], *alone)
        logs += log_student(v, design, [mean[1], slope], precision, df / 2, rate)
        return special.logsumexp(logs, b=weights) if 5 in block else logs[0]

    return log_marginal


def product(*marginals):
    return cache(lambda block: sum(each(block) for each in marginals))


def frame(x):
    return pd.DataFrame({"u": x[:, 0], "colour": COLOURS, "v": x[:, 1]})


_COLOUR = category_marginal(COLOUR, 3, 0.6)
_TABLE = crm.TableComponents(normal=crm.MultivariateNormalComponents(*NIW), concentration=0.6)
_RESPONSE, _COUNTS = without(X, 2, 6), without(COUNTS, 1, 5)
_DESIGN = np.column_stack([np.ones(7), COVARIATES])

TABLES = {
    "categories": Example(
        crm.CategoricalComponents(0.6),
        CODES,
        None,
        product(_COLOUR, category_marginal(FLAG, 2, 0.6)),
    ),
    "table": Example(
        _TABLE, frame(PLANE), None, product(_COLOUR, exact.multivariate_marginal(PLANE, *NIW))
    ),
    "incomplete table": Example(
        _TABLE, frame(CROSSED), None, product(_COLOUR, crossed_marginal(CROSSED, *NIW))
    ),
    "multivariate": Example(
        crm.MultivariateNormalComponents(*NIW), CROSSED, None, crossed_marginal(CROSSED, *NIW)
    ),
    "diagonal": Example(
        crm.DiagonalNormalComponents([0, 11], 0.2, 2, [0.5, 1.5]),
        CROSSED,
        None,
        product(
            normal_marginal(CROSSED[:, 0], 0, 0.2, 2, 0.5),
            normal_marginal(CROSSED[:, 1], 11, 0.2, 2, 1.5),
        ),
    ),
    "poisson": Example(
        crm.PoissonComponents(1.5, 0.2),
        _COUNTS,
        None,
        over_present(exact.poisson_marginal(_COUNTS, 1.5, 0.2), _COUNTS),
    ),
    "regression": Example(
        crm.RegressionComponents(*NIG),
        _RESPONSE,
        COVARIATES,
        over_present(exact.regression_marginal(_RESPONSE, _DESIGN, *NIG), _RESPONSE),
    ),
}


def fitted_rows(example, with_empty_rows=False):
    """Those that have a value, and the marginal likelihood of a block of their places."""
    rows = np.flatnonzero(pd.DataFrame(example.x).notna().any(axis=1) | with_empty_rows).tolist()
    return rows, lambda block: example.log_marginal(tuple(rows[i] for i in block))
