"""A sweep inside a JAX callback, for a kernel whose EPPF only JAX can evaluate.

JAX can hang if it is called from its own callback. So the sweep stops at the first point where it
lacks the EPPF, JAX evaluates it there, and the sweep starts again with the same random numbers.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.host import on_host, shaped
from numpyro_crm.mixture.gibbs.moves.hyperparameters import NEW_POINTS
from numpyro_crm.mixture.gibbs.plan import plan_for
from numpyro_crm.mixture.weights.bound_eppf import log_clusters
from numpyro_crm.mixture.weights.prior import WeightPrior


class Answers:
    """The EPPF at the first `known` points that are asked for, and a stand-in after them."""

    def __init__(self, tables: np.ndarray, known: int) -> None:
        self.tables, self.known = tables, known
        self.asked: dict[tuple[float, ...], int] = {}

    def __call__(self, point: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        index = self.asked.setdefault(tuple(point), len(self.asked))
        if index >= self.known:
            return np.zeros(len(sizes))
        return self.tables[index].take(sizes, mode="clip")


def replayed(
    sweep: Callable[..., Any], like: Any, prior: WeightPrior, m: int, *arguments: Any
) -> Any:
    """`on_host(sweep, like, *arguments)`, where `sweep` takes `Answers` as its last argument."""

    def attempt(tables: Any, known: Any, *arguments: Any) -> Any:
        answers = Answers(np.asarray(tables), int(known))
        result, points = sweep(*arguments, answers), list(answers.asked)
        return result, len(points) > known, np.array(points[min(known, len(points) - 1)])

    def again(state: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
        _, _, tables, known = state
        shapes = like, shaped(dtype=bool), shaped(4)
        result, unfinished, point = on_host(attempt, shapes, tables, known, *arguments)
        table = log_clusters(prior, point, jnp.arange(m + 2.0))
        return result, unfinished, tables.at[known].set(table, mode="drop"), known + 1

    plan = plan_for(m)
    tables = jnp.zeros((1 + plan.rounds * plan.hyperparameters * NEW_POINTS, m + 2))
    start = jax.tree.map(jnp.zeros_like, like), jnp.asarray(True), tables, jnp.asarray(0)
    return jax.lax.while_loop(lambda state: state[1], again, start)[0]
