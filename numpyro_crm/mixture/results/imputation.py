"""Draws of the missing values of rows, in standard units."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.schema import Header
from numpyro_crm.mixture.results.posterior import Posterior
from numpyro_crm.mixture.results.replicates import draw_given_labels
from numpyro_crm.mixture.results.scan import DRAWN_LABEL

_MOST_ROWS_DRAWN = 4_000_000
_LEAST_DRAWS, _MOST_DRAWS = 200, 4000


def draw_missing(seed: int, posterior: Posterior, data: Rows, count: int) -> Iterator[np.ndarray]:
    """(draw, row, column) for `count` evenly spaced draws, in parts. Only missing cells count."""
    spaced = posterior.take(np.arange(count) * posterior.size // count)
    spaced = replace(
        spaced, family=spaced.family.for_rows(data), seed=seed, numbers=np.arange(count)
    )
    rng = np.random.default_rng([seed, 5])
    for part in spaced.parts(data.x.size):
        drawn = draw_given_labels(rng, part, part.stack(DRAWN_LABEL, data), data)
        yield drawn.reshape(part.size, data.size, -1).astype(float)


def best_guesses(seed: int, posterior: Posterior, data: Rows, header: Header) -> np.ndarray:
    """(row, column): the mean of many draws, or for a category their commonest level."""
    count = int(np.clip(_MOST_ROWS_DRAWN // data.size, _LEAST_DRAWS, _MOST_DRAWS))
    votes = {j: np.zeros((data.size, len(header[j].levels or ()))) for j in header.categories}
    means = np.zeros(data.matrix.shape)
    for drawn in draw_missing(seed, posterior, data, count):
        means += drawn.sum(0) / count
        for j, tally in votes.items():
            np.add.at(tally, (np.arange(data.size), drawn[..., j].astype(int)), 1)
    for j, tally in votes.items():
        means[:, j] = tally.argmax(1)
    return means
