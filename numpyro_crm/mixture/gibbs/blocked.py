"""An update of all labels at once, given the weights and atoms."""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_crm.mixture.components.family import Atoms
from numpyro_crm.mixture.data.observations import Observations
from numpyro_crm.mixture.data.rows import draw_categories, map_rows
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.numerics.uniforms import open_uniform, random_words, split


def blocked_update(
    key: Array, problem: Problem, labels: Array, log_weights: Array, atoms: Atoms
) -> Array:
    """With a finite n, any label may go to any atom.

    The infinite model has too many atoms for that. There the rows are put in a random order, and
    the first row of each cluster is held fixed. Given those anchors the other labels are
    independent, each among the clusters whose anchor comes before it, so the move is exact.
    """
    m = len(labels)
    order_key, uniform_key = split(key)
    anchored = problem.prior.n is None
    # An odd multiplier permutes the 32-bit integers; any order that ignores the labels will do.
    multiplier, offset = random_words(order_key, (2,))
    rank = (multiplier | 1) * jnp.arange(m, dtype=jnp.uint32) + offset
    anchors = jax.ops.segment_min(rank, labels, len(log_weights))

    def draw(rows: tuple[Observations, Array, Array]) -> Array:
        data, rank, uniform = rows
        logits = log_weights[:, None] + problem.family.log_density(atoms, data)
        if anchored:
            logits = jnp.where(anchors[:, None] < rank, logits, -jnp.inf)
        return draw_categories(logits, uniform)

    rows = problem.data, rank, open_uniform(uniform_key, (m,))
    drawn = map_rows(draw, rows, sharded=problem.sharded)
    return jnp.where(anchors[labels] == rank, labels, drawn) if anchored else drawn
