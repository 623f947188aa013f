"""Draws of the missing and the censored values of rows."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.schema import Header
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.laws.mixture import Mixture
from numpyro_crm.mixture.results.column_law import law_of_own_column, log_tail
from numpyro_crm.mixture.results.posterior import Posterior
from numpyro_crm.mixture.results.replicates import draw_given_labels
from numpyro_crm.mixture.results.scan import DRAWN_LABEL

# The mean of the least number of draws has a squared error that is 0.5% over the exact mean's.
_LEAST_DRAWS, _MOST_DRAWS = 200, 4000


def draws_for_a_guess(posterior: Posterior, rows: Rows) -> int:
    return posterior.draws_for(rows, _LEAST_DRAWS, _MOST_DRAWS)


def draw_missing(seed: int, posterior: Posterior, data: Rows, count: int) -> Iterator[np.ndarray]:
    """(draw, row, column) in standard units, for `count` evenly spaced draws, in parts. Exact
    cells do not count.
    """
    spaced = posterior.take(np.arange(count) * posterior.size // count)
    spaced = replace(
        spaced, family=spaced.family.for_rows(data), seed=seed, numbers=np.arange(count)
    )
    rng = np.random.default_rng([seed, 5])
    for part in spaced.parts(data.x.size):
        if data.bounds and not isinstance(part.family, ConjugateFamily):
            drawn = _by_inversion(rng, part, data)
        else:
            drawn = draw_given_labels(rng, part, part.stack(DRAWN_LABEL, data), data, True)
        yield drawn.reshape(part.size, data.size, -1).astype(float)


def _by_inversion(rng: Generator, posterior: Posterior, data: Rows) -> np.ndarray:
    """For one column, under a likelihood of the user's."""

    def draw(mixture: Mixture, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        low, high = (np.exp(log_tail(False, mixture, end)) for end in (lower, upper))
        p = np.clip(low + (high - low) * rng.random(low.shape), 1e-300, 1 - 1e-16)
        return np.clip(mixture.quantile(p, *typical), lower, upper)

    lower, upper = (end[:, 0] for end in data.ends)
    is_missing, known = np.isnan(lower), np.nan_to_num(data.x)
    ends = np.where(is_missing, -np.inf, lower), np.where(is_missing, np.inf, upper)
    typical = known.mean(), known.std() or 1.0
    return law_of_own_column(posterior, data, 0).evaluate(draw, np.arange(data.size), *ends)


def best_guesses(parts: Iterable[np.ndarray], size: int, header: Header) -> np.ndarray:
    """(row, column): the mean of the draws, or for a category their commonest level."""
    votes = {j: np.zeros((size, len(header[j].levels or ()))) for j in header.categories}
    totals, count = np.zeros((size, len(header))), 0
    for drawn in parts:
        totals, count = totals + drawn.sum(0), count + len(drawn)
        for j, tally in votes.items():
            np.add.at(tally, (np.arange(size), drawn[..., j].astype(int)), 1)
    means = totals / count
    for j, tally in votes.items():
        means[:, j] = tally.argmax(1)
    return means
