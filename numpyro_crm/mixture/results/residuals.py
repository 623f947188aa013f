"""Whether a mixture of regressions follows its data along each covariate."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtrc

from numpyro_crm.diagnostics.convergence import mid_ranks
from numpyro_crm.mixture.problem import mixing_order
from numpyro_crm.mixture.results.column_law import law_of_own_column, log_tail
from numpyro_crm.mixture.results.record import Record

# The most that a right model is accused, over all its covariates.
_LEVEL = 0.002
# With fewer rows the statistic is not yet chi-squared, and more would show misfits of no account.
_LEAST_ROWS, _MOST_ROWS, _DRAWS = 30, 2000, 32


def missed_covariate(record: Record) -> str | None:
    """By Kallenberg and Ledwina's (1999) smooth rank test of independence.

    Under a right model, a row's place in its own predictive law is uniform whatever its covariates.
    The test sees a centre or a spread that moves with one, as a polynomial of up to degree 4.
    """
    header, chosen = record.schema.covariates, mixing_order(record.rows.size)
    chosen = chosen[~np.isnan(record.rows.matrix[chosen, 0])][:_MOST_ROWS]
    if header is None or len(chosen) < _LEAST_ROWS or record.problem.sharded:
        return None
    residuals, tails = _polynomials(_places(record, chosen), 2), []
    for j in range(len(header)):
        trends = _polynomials(header.values_in(record.data.rows.covariates[chosen], j), 4)
        products = trends.T @ residuals
        tails.append(
            chdtrc(products.size, (len(chosen) - 1) * (products**2).sum()) if products.size else 1.0
        )
    if min(tails) * len(header) > _LEVEL:
        return None
    label = header[int(np.argmin(tails))].label
    return (
        f"The regression misses its data: the residuals still depend on covariate {label!r}. A "
        "mixture of regressions has the same weights at every value of a covariate. Fit the "
        "response and the covariates together as the columns of x, and use "
        "fit.distribution(column, given=...), in which the weights depend on the given values."
    )


def _places(record: Record, chosen: np.ndarray) -> np.ndarray:
    """Each row's probability integral transform; for an interval, a random one inside it."""
    rows = record.data.rows.take(chosen)
    law = law_of_own_column(record.posterior.subset(_DRAWS), record.rows.take(chosen), 0)
    half, law = record.schema.rounding / 2 * rows.is_exact, replace(law, is_pooled=True)
    lower, upper = rows.bounds or (rows.x, rows.x)
    ends = (record.units.to_standard(x) for x in (lower - half, upper + half))
    low, high = (
        np.exp(law.evaluate(partial(log_tail, False), np.arange(rows.size), x)[0]) for x in ends
    )
    return low + (high - low) * np.random.default_rng([record.seed, 8]).random(rows.size)


def _polynomials(values: np.ndarray, degree: int) -> np.ndarray:
    """Orthonormal ones in the ranks, without the constant."""
    degree = min(degree, len(np.unique(values)) - 1)
    return np.linalg.qr(np.vander(mid_ranks(values) / len(values) - 0.5, degree + 1, True))[0][
        :, 1:
    ]
