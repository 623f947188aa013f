"""Passes over draws and observations, in standard units and in chunks of bounded memory."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm.mixture.components.conjugate import as_conjugate
from numpyro_crm.mixture.components.family import Family
from numpyro_crm.mixture.data.observations import Observations
from numpyro_crm.mixture.data.rows import draw_categories, map_rows
from numpyro_crm.mixture.emission import simulate
from numpyro_crm.mixture.prior import Values
from numpyro_crm.numerics.pytree import Pytree
from numpyro_crm.numerics.staging import staged
from numpyro_crm.numerics.uniforms import open_uniform, split

_VALUES_PER_CHUNK = 2**22
_MOST_DRAWS_PER_CHUNK = 256


class Measure(Pytree):
    """One draw of the mixing measure, or a stack of them.

    A draw of the infinite model has one more weight than atoms. It is that of all the atoms too
    small to list, whose mixture is the prior predictive law.
    """

    def __init__(self, weights: Any, atoms: Values, seed: Any) -> None:
        self.weights, self.atoms, self.seed = weights, atoms, seed

    @property
    def listed(self) -> int:
        return len(next(iter(self.atoms.values())))

    @property
    def key(self) -> Array:
        """Each draw has its own key, so every summary sees the same labels."""
        return jax.random.wrap_key_data(self.seed, impl="threefry2x32")

    def logits(self, family: Family, rows: Observations) -> Array:
        table = family.log_likelihood(self.atoms, rows)
        if len(self.weights) > self.listed:
            table = jnp.concatenate([table, as_conjugate(family).log_prior_predictive(rows)[None]])
        return jnp.log(self.weights)[:, None] + table


Summary = Callable[[Measure, Family, Observations], Array]


def log_densities(measure: Measure, family: Family, data: Observations) -> Array:
    return map_rows(lambda rows: jax.nn.logsumexp(measure.logits(family, rows), 0), data)


def drawn_labels(
    measure: Measure, family: Family, data: Observations, *, sharded: bool = False
) -> Array:
    uniforms = open_uniform(measure.key, (data.size,))
    return map_rows(
        lambda rows: draw_categories(measure.logits(family, rows[0]), rows[1]),
        (data, uniforms),
        sharded=sharded,
    )


def likeliest_labels(measure: Measure, family: Family, data: Observations) -> Array:
    return map_rows(lambda rows: measure.logits(family, rows)[: measure.listed].argmax(0), data)


def cluster_sizes(
    measure: Measure, family: Family, data: Observations, *, sharded: bool = False
) -> Array:
    labels = drawn_labels(measure, family, data, sharded=sharded)
    return jnp.zeros(len(measure.weights), jnp.int32).at[labels].add(1)


sharded_cluster_sizes = partial(cluster_sizes, sharded=True)


def responsibilities(measure: Measure, family: Family, data: Observations) -> Array:
    return map_rows(lambda rows: jax.nn.softmax(measure.logits(family, rows), 0).T, data)


def replicates(measure: Measure, family: Family, data: Observations) -> Array:
    label_key, atom_key, value_key = split(jax.random.fold_in(measure.key, 1), 3)
    labels = jax.random.choice(label_key, len(measure.weights), (data.size,), p=measure.weights)
    atoms = measure.atoms
    if len(measure.weights) > measure.listed:
        family = as_conjugate(family)
        empty = family.no_moments(family.features(data), data.size)
        fresh = family.sample_posterior(atom_key, empty)
        atoms = jax.tree.map(lambda *parts: jnp.concatenate(parts), atoms, fresh)
        labels = jnp.where(labels == measure.listed, measure.listed + jnp.arange(data.size), labels)
    return simulate(value_key, family, atoms, labels, data.covariates)


class Posterior:
    """All the draws of the mixing measure, with chains and draws along one axis."""

    def __init__(self, family: Family, measures: Measure) -> None:
        self.family, self.measures = family, measures
        self.size, self.components = measures.weights.shape
        self.listed = next(iter(measures.atoms.values())).shape[1]

    def subset(self, count: int) -> "Posterior":
        """At most `count` evenly spaced draws."""
        chosen = np.unique(np.linspace(0, self.size - 1, count).astype(int))
        return Posterior(self.family, jax.tree.map(lambda x: x[chosen], self.measures))

    def reseeded(self, seed: int) -> "Posterior":
        seeds = np.column_stack([np.full(self.size, seed, np.uint32), self.measures.seed[:, 1]])
        return Posterior(self.family, Measure(self.measures.weights, self.measures.atoms, seeds))

    def chunks(self, summary: Summary, data: Observations, width: int = 1) -> Iterator[np.ndarray]:
        """A summary for each draw. `width` is the number of values that it gives for each row."""
        length = int(np.clip(_VALUES_PER_CHUNK // (data.size * width), 1, _MOST_DRAWS_PER_CHUNK))
        data = jax.tree.map(jnp.asarray, data)
        for first in range(0, self.size, length):
            # A last short chunk is padded, so that it does not compile again.
            index = np.minimum(first + np.arange(length), self.size - 1)
            measures = jax.tree.map(lambda x, index=index: x[index], self.measures)
            count = min(length, self.size - first)
            chunk = _for_each(summary, measures, np.asarray(count), self.family, data)
            yield np.asarray(chunk)[:count]

    def stack(self, summary: Summary, data: Observations) -> np.ndarray:
        return np.concatenate(list(self.chunks(summary, data)))


@staged
def _for_each(
    summary: Summary, measures: Measure, count: Any, family: Family, data: Observations
) -> Array:
    def one(index: Any) -> Array:
        return summary(jax.tree.map(lambda x: x[index], measures), family, data)

    example = jax.eval_shape(one, 0)
    results = jnp.zeros((len(measures.weights), *example.shape), example.dtype)
    return jax.lax.fori_loop(0, count, lambda i, results: results.at[i].set(one(i)), results)
