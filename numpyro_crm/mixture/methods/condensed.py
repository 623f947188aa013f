"""The same posterior with a cheaper likelihood, for a sampler that evaluates it at every step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm.distributions.censoring import log_normal_mixture_beyond, log_student_beyond
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.family import Family
from numpyro_crm.mixture.families.normal import InverseGammaFamily
from numpyro_crm.mixture.measure import Measure
from numpyro_crm.mixture.methods.sketch import sketch
from numpyro_crm.mixture.problem import Problem

SHORTFALL = "_shortfall"
"""The site of what the model's log density lacks of the true one."""

Tally = tuple[Rows, Array]
"""Rows, and how many of the data's each stands for."""


class Condensed(Problem):
    """Equal rows are scored once. Exact rows, those beyond one bound, and the other censored ones
    are scored apart, so that none pays for another's density.

    Many values of one column give way to a `sketch` of them. The sampler must then test each of its
    moves against the `SHORTFALL`.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.prior, problem.family, jax.tree.map(jnp.asarray, problem.data))
        rows = jax.tree.map(np.asarray, problem.data)
        is_censored = rows.is_censored.reshape(rows.matrix.shape).any(1)
        is_normal = isinstance(problem.family, InverseGammaFamily) and rows.x.ndim == 1
        is_beyond = is_censored & np.isinf(rows.ends).any((0, 2)) & is_normal
        self.exact = _tally(rows._replace(bounds=None), ~is_censored)
        self.between = _tally(rows, is_censored & ~is_beyond)
        self.beyond = _tally(rows, is_beyond)
        self.sketch = _sketched(problem.family, rows)

    def model(self, batch: Rows | None = None) -> None:
        measure = self.sample_measure({})

        def total(
            tally: Tally | None, log_density: Callable[..., Array] = Measure.log_density
        ) -> Real:
            return 0.0 if tally is None else (tally[1] * log_density(measure, tally[0])).sum()

        of_exact = total(self.sketch or self.exact)
        if self.sketch:
            numpyro.deterministic(SHORTFALL, total(self.exact) - of_exact)
        of_censored = total(self.between) + total(self.beyond, _log_probability_beyond)
        numpyro.factor("x", of_exact + of_censored)


def _log_probability_beyond(measure: Measure, rows: Rows) -> Array:
    family, held = measure.family, len(measure.log_weights)
    assert isinstance(family, InverseGammaFamily) and rows.bounds
    law = family.likelihood(jax.tree.map(lambda x: x[:, None], measure.atoms), rows)
    log_weights = jnp.atleast_2d(measure.log_weights_of(rows)).T
    total = log_normal_mixture_beyond(log_weights[:held], law, *rows.bounds)
    if measure.log_remainder is None:
        return total
    rest = log_student_beyond(family.student(rows), *rows.bounds)
    return jnp.logaddexp(total, log_weights[-1] + rest)


def _tally(rows: Rows, is_chosen: np.ndarray) -> Tally | None:
    rows = rows.take(np.flatnonzero(is_chosen))
    if not rows.size:
        return None
    table = np.hstack([x.reshape(rows.size, -1) for x in jax.tree.leaves(rows)], dtype=float)
    # By their bits, so that missing values are equal.
    _, first, counts = np.unique(table.view(np.int64), True, return_counts=True, axis=0)
    return _padded(rows.take(first), counts, rows.size)


def _sketched(family: Family, rows: Rows) -> Tally | None:
    if rows.x.ndim > 1 or jax.tree.leaves((rows.covariates, rows.exposure, rows.groups)):
        return None
    if family.is_discrete or (found := sketch(rows.x[rows.is_exact])) is None:
        return None
    nodes, weights = found
    return _padded(family.annotated(Rows(nodes.astype(rows.x.dtype))), weights, rows.size)


def _padded(rows: Rows, counts: np.ndarray, most: int) -> Tally:
    """Rows that count for nothing round the size up, so that like data share compiled programs."""
    step = 1 << max(rows.size.bit_length() - 3, 2)
    spare = min(-rows.size % step, most - rows.size)
    taken, counts = np.pad(np.arange(rows.size), (0, spare), "edge"), np.pad(counts, (0, spare))
    return jax.tree.map(jnp.asarray, rows.take(taken)), jnp.asarray(counts, float)
