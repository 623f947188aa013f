"""Clustering by the likelihood alone: choose the components from a pool of drawn atoms.

All that it sees is `table`, the log likelihood of each row (columns) under each draw (rows).
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_FIRST_STEPS = 200
_REFIT_STEPS = 10


class Choice(NamedTuple):
    """For each component, its place in the pool and the number of observations that it explains."""

    places: Array
    counts: Array


def choose(table: Array, n: int, data_size: int) -> tuple[Choice, Array]:
    """The `n` draws that the data use most, largest first, with needless ones emptied; and their
    penalised log likelihood.
    """
    pool_size, rows = table.shape
    table = jnp.nan_to_num(table, nan=-1e30, neginf=-1e30)

    def em_step(_: Array, counts: Array) -> Array:
        # Under this floor a starved draw comes back for rows that the others explain badly.
        return _responsibilities(table, counts, floor=0.1).sum(1)

    counts = jax.lax.fori_loop(0, _FIRST_STEPS, em_step, np.full(pool_size, 10.0))
    places = jnp.argsort(-counts)[:n]
    # The evidence pays log(pool_size) for each component that it picks from the pool.
    price = math.log(pool_size) * rows / data_size
    (places, counts), score = _prune(table, Choice(places, counts[places]), price)
    order = jnp.argsort(-counts)
    return Choice(places[order], counts[order] * data_size / counts.sum()), score


def _responsibilities(table: Array, counts: Array, floor: float) -> Array:
    # The digamma function starves components that others can stand in for.
    return jax.nn.softmax(jax.scipy.special.digamma(counts + floor)[:, None] + table, 0)


def _refit(table: Array, choice: Choice) -> Choice:
    """EM, in which a component moves to the draw that best explains its rows."""

    def step(_: Array, choice: Choice) -> Choice:
        alive = jnp.where(choice.counts[:, None] > 0, table[choice.places], -jnp.inf)
        responsibilities = _responsibilities(alive, choice.counts, floor=1e-3)
        counts = responsibilities.sum(1)
        return Choice(
            jnp.where(counts > 0, (responsibilities @ table.T).argmax(1), choice.places), counts
        )

    return jax.lax.fori_loop(0, _REFIT_STEPS, step, choice)


def _log_terms(table: Array, choice: Choice) -> Array:
    return jnp.log(choice.counts / choice.counts.sum())[:, None] + table[choice.places]


def _without_least_needed(table: Array, choice: Choice) -> Choice:
    responsibilities = jax.nn.softmax(_log_terms(table, choice), 0)
    weights = choice.counts / choice.counts.sum()
    loss = (jnp.log1p(-weights)[:, None] - jnp.log1p(-responsibilities)).sum(1)
    least = jnp.where(choice.counts > 0, jnp.nan_to_num(loss), jnp.inf).argmin()
    return _refit(table, choice._replace(counts=choice.counts.at[least].set(0)))


def _prune(table: Array, choice: Choice, price: float) -> tuple[Choice, Array]:
    """Empty one component at a time, and keep the best choice on the way.

    A group that lies in many pieces loses by each removal but the last, so it goes on to the end.
    """

    def used(choice: Choice) -> Array:
        return (choice.counts > 0).sum()

    def score(choice: Choice) -> Array:
        return jax.nn.logsumexp(_log_terms(table, choice), 0).sum() - price * used(choice)

    def remove(state: tuple[Choice, Choice]) -> tuple[Choice, Choice]:
        latest, best = _without_least_needed(table, state[0]), state[1]
        is_better = score(latest) > score(best)
        return latest, jax.tree.map(partial(jnp.where, is_better), latest, best)

    best = jax.lax.while_loop(lambda state: used(state[0]) > 1, remove, (choice, choice))[1]
    return best, score(best)
