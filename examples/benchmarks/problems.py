"""Generated problems whose groups nobody could doubt, over wide ranges of size and scale."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

import numpyro_crm as crm


class Problem(NamedTuple):
    labels: np.ndarray
    x: Any
    covariates: Any = None
    components: Any = None
    missing: str = "error"


def between(rng: Generator, low: float, high: float) -> float:
    """Uniform on the log scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def in_turn(rng: Generator, groups: int, least: int, most: int) -> np.ndarray:
    """Shuffled labels, with the same number of rows for each group."""
    return rng.permutation(np.repeat(np.arange(groups), int(between(rng, least, most + 1))))


def in_any_units(rng: Generator, x: np.ndarray) -> np.ndarray:
    scale = np.exp(rng.uniform(-7, 7, x.shape[1:]))
    return scale * (x + rng.normal(0, 100, x.shape[1:]))


def apart(rng: Generator, groups: int, width: int, gap: float) -> np.ndarray:
    """Random centres, of which the nearest two lie `gap` apart."""
    centres = rng.normal(size=(groups, width))
    distances = np.linalg.norm(centres - centres[:, None], axis=2)
    return centres * gap / distances[np.triu_indices(groups, 1)].min()


def sharp_peaks(rng: Generator) -> Problem:
    z = in_turn(rng, int(between(rng, 15, 120)), 6, 30)
    centres = between(rng, 50, 5000) * rng.uniform(0.6, 1.4, z.max() + 1).cumsum()
    return Problem(z, in_any_units(rng, rng.normal(centres[z])))


def sharp_spots(rng: Generator) -> Problem:
    z = in_turn(rng, int(between(rng, 10, 60)), 8, 30)
    centres = apart(rng, z.max() + 1, rng.integers(2, 5), between(rng, 15, 500))
    return Problem(z, in_any_units(rng, rng.normal(centres[z])))


def groups_within_groups(rng: Generator) -> Problem:
    outer, inner, width = rng.integers(2, 6), rng.integers(2, 5), rng.integers(1, 4)
    z, gap = in_turn(rng, outer * inner, 15, 100), between(rng, 12, 60)
    near = np.vstack([apart(rng, inner, width, gap) for _ in range(outer)])
    far = apart(rng, outer, width, np.ptp(near) * between(rng, 10, 300))
    return Problem(z, in_any_units(rng, rng.normal(far[z // inner] + near[z])))


def peaks_beside_noise(rng: Generator) -> Problem:
    z = in_turn(rng, int(between(rng, 2, 16)), 25, 80)
    x = rng.normal(size=(len(z), rng.integers(3, 12)))
    x[:, rng.integers(x.shape[1])] += between(rng, 15, 300) * z
    return Problem(z, in_any_units(rng, x))


def parallel_planes(rng: Generator) -> Problem:
    z = in_turn(rng, rng.integers(2, 6), 40, 300)
    c = rng.uniform(-1, 1, (len(z), rng.integers(1, 6)))
    y = c @ rng.normal(0, between(rng, 30, 1e5), c.shape[1]) + between(rng, 12, 60) * z
    return Problem(z, in_any_units(rng, rng.normal(y)), in_any_units(rng, c))


def crossing_planes(rng: Generator) -> Problem:
    z = in_turn(rng, rng.integers(2, 6), 50, 300)
    c = rng.normal(size=(len(z), rng.integers(1, 5)))
    slopes = apart(rng, z.max() + 1, c.shape[1] + 1, between(rng, 300, 1e4))[z]
    y = slopes[:, 0] + (slopes[:, 1:] * c).sum(1)
    return Problem(z, in_any_units(rng, rng.normal(y)), in_any_units(rng, c))


def uncentred_polynomials(rng: Generator) -> Problem:
    z, degree = in_turn(rng, rng.integers(2, 4), 60, 300), rng.integers(2, 4)
    t, powers = rng.uniform(0, 1, len(z)), np.arange(1, degree + 1)
    # Each curve lies above the one before.
    curves = np.abs(rng.normal(0, 30, (z.max() + 1, degree))).cumsum(0) + rng.normal(0, 60, degree)
    y = 10 * z + (curves[z] * t[:, None] ** powers).sum(1)
    years = between(rng, 100, 2000) + 20 * t
    return Problem(z, in_any_units(rng, rng.normal(y)), years[:, None] ** powers)


def wide_and_correlated(rng: Generator) -> Problem:
    z, width = in_turn(rng, rng.integers(2, 5), 35, 80), int(between(rng, 15, 66))
    factors = rng.integers(1, 5)
    x = rng.normal(size=(len(z), factors)) @ rng.normal(0, 2, (factors, width))
    return Problem(z, in_any_units(rng, rng.normal(x + rng.normal(0, 5, (z.max() + 1, width))[z])))


def wide_and_independent(rng: Generator) -> Problem:
    z, width = in_turn(rng, rng.integers(2, 7), 15, 60), int(between(rng, 20, 300))
    return Problem(z, in_any_units(rng, rng.normal(rng.normal(0, 2, (z.max() + 1, width))[z])))


def parallel_cigars(rng: Generator) -> Problem:
    """The groups differ along the direction in which the data vary least."""
    z, width = in_turn(rng, rng.integers(2, 5), 60, 300), rng.integers(2, 9)
    x = rng.normal(size=(len(z), width)) * np.append(1, np.full(width - 1, between(rng, 50, 1000)))
    x[:, 0] += between(rng, 12, 40) * z
    return Problem(z, in_any_units(rng, x @ np.linalg.qr(rng.normal(size=(width, width)))[0]))


def unlike_widths(rng: Generator) -> Problem:
    z = in_turn(rng, rng.integers(3, 10), 30, 300)
    scales = np.exp(rng.uniform(-np.log(between(rng, 10, 1000)), 0, z.max() + 1))
    centres = 8 * (2 * scales.cumsum() - scales)
    return Problem(z, in_any_units(rng, rng.normal(centres[z], scales[z])))


def unequal_sizes(rng: Generator) -> Problem:
    sizes = np.geomspace(between(rng, 200, 5000), 8, rng.integers(3, 8)).astype(int)
    z = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    centres = apart(rng, len(sizes), rng.integers(1, 6), between(rng, 10, 40))
    return Problem(z, in_any_units(rng, rng.normal(centres[z])))


def counts(rng: Generator) -> Problem:
    z, width = in_turn(rng, int(between(rng, 2, 30)), 12, 100), rng.integers(1, 5)
    # The square root of a count has a standard deviation of a half.
    roots = apart(rng, z.max() + 1, width, between(rng, 5, 30))
    x = rng.poisson((roots - roots.min(0) + between(rng, 1, 300))[z] ** 2)
    return Problem(z, x, components=crm.PoissonComponents())


def _answers(rng: Generator, z: np.ndarray, width: int) -> pd.DataFrame:
    levels = rng.integers(3, 7)
    usual = rng.integers(levels, size=(z.max() + 1, width))[z]
    x = np.where(rng.random(usual.shape) < 0.1, rng.integers(levels, size=usual.shape), usual)
    return pd.DataFrame(np.array(list("abcdef"))[x]).add_prefix("q").astype("category")


def categories(rng: Generator) -> Problem:
    z = in_turn(rng, int(between(rng, 2, 20)), 15, 150)
    return Problem(z, _answers(rng, z, rng.integers(15, 40)))


def incomplete_table(rng: Generator) -> Problem:
    z = in_turn(rng, int(between(rng, 2, 12)), 25, 100)
    x = rng.normal(rng.normal(0, between(rng, 15, 300), (z.max() + 1, rng.integers(3, 7)))[z])
    x[rng.random(x.shape) < 0.1] = np.nan
    table = _answers(rng, z, 3).join(pd.DataFrame(in_any_units(rng, x)).add_prefix("x"))
    return Problem(z, table, missing="marginalize")


def single_group(rng: Generator) -> Problem:
    size, width = int(between(rng, 50, 5000)), int(between(rng, 1, 20))
    x = rng.normal(size=(size, width)) @ rng.normal(size=(width, width))
    return Problem(np.zeros(size, int), in_any_units(rng, x))


KINDS: tuple[Callable[[Generator], Problem], ...] = (
    *(sharp_peaks, sharp_spots, groups_within_groups, peaks_beside_noise, parallel_planes),
    *(crossing_planes, uncentred_polynomials, wide_and_correlated, wide_and_independent),
    *(parallel_cigars, unlike_widths, unequal_sizes, counts, categories, incomplete_table),
    single_group,
)


def problems(seed: int, each: int = 4) -> Iterator[tuple[str, Problem]]:
    for index, kind in enumerate(KINDS):
        for copy in range(each):
            yield f"{kind.__name__} {copy}", kind(np.random.default_rng([seed, index, copy]))
