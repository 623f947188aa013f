"""The Gibbs sampler as two pure functions, `init` and `sweep`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_crm.mixture.clustering import seed_labels
from numpyro_crm.mixture.components.conjugate import as_conjugate
from numpyro_crm.mixture.gibbs.blocked import blocked_update
from numpyro_crm.mixture.gibbs.collapsed import collapsed_update
from numpyro_crm.mixture.gibbs.hyperparameters import (
    Hyperparameters,
    initial_hyperparameters,
    unpack,
    update_hyperparameters,
)
from numpyro_crm.mixture.gibbs.measure import sample_weights
from numpyro_crm.mixture.gibbs.split_merge import split_merge
from numpyro_crm.mixture.prior import Values
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.numerics.uniforms import split

_MOST_ROWS_ALL_COLLAPSED = 512
_VISITS = 192
_SPLIT_MERGE_TRIES = 4


class Chain(NamedTuple):
    key: Array
    labels: Array
    hyperparameters: Hyperparameters
    warmup_left: Array


def check_problem(problem: Problem) -> None:
    if not problem.is_conjugate:
        cause = type(problem.family).__name__ if problem.data.bounds is None else "censored data"
        raise ValueError(
            f"Gibbs sampling needs conjugate components and exact data, got {cause}. Use "
            'method="nuts" or "svi", with a finite n.'
        )
    if problem.sharded and problem.prior.n is None:
        raise ValueError("Sharded data need a finite n, since n=None updates rows one at a time.")


def is_large(problem: Problem) -> bool:
    """Whether labels are updated all at once, and not only one at a time."""
    return problem.data.size > _MOST_ROWS_ALL_COLLAPSED or problem.sharded


def init(key: Array, problem: Problem, clusters: Array, num_warmup: Array) -> Chain:
    """A chain whose rows are divided among about that many clusters."""
    key, label_key, hyper_key = split(key, 3)
    labels = seed_labels(label_key, as_conjugate(problem.family).features(problem.data), clusters)
    hyperparameters = initial_hyperparameters(hyper_key, problem.prior, clusters)
    return Chain(key, labels, hyperparameters, num_warmup)


def sweep(problem: Problem, slots: int, chain: Chain) -> tuple[Chain, Values]:
    """The next state, and a posterior draw, in standard units, that goes with `chain.labels`.

    `slots` is n, or for the infinite model the most clusters that there is room for.
    """
    prior, family, labels = problem.prior, as_conjugate(problem.family), chain.labels
    keys = split(chain.key, 6 + _SPLIT_MERGE_TRIES)
    features = family.features(problem.data)
    moments = family.moments_by_label(features, labels, slots)

    rate = jnp.where(chain.warmup_left > 0, jnp.minimum(chain.warmup_left / 500, 0.3), 0.0)
    hyperparameters = update_hyperparameters(
        keys[1], prior, chain.hyperparameters, moments.count, rate
    )
    values, log_u = unpack(prior, hyperparameters.position)
    law = prior.partition_law(values)
    weights = sample_weights(keys[2], prior, values, moments.count, log_u)
    atoms = family.sample_posterior(keys[3], moments)
    draw = values | weights | atoms | {"cluster_sizes": moments.count.astype(jnp.int32)}

    large = is_large(problem)
    if large:
        labels = blocked_update(keys[4], problem, labels, weights["log_weights"], atoms)
        moments = family.moments_by_label(features, labels, slots)
    # The anchored move keeps K fixed, so the infinite model always needs some collapsed visits.
    if not large or prior.n is None:
        visits = _VISITS if large else max(_VISITS, problem.data.size)
        labels = collapsed_update(keys[5], family, features, labels, moments, law, log_u, visits)
    # Large clusters part and join through this move alone. Across devices each try costs latency.
    tries = _SPLIT_MERGE_TRIES if large and not problem.sharded else 1
    labels, _ = jax.lax.scan(
        lambda labels, key: (split_merge(key, problem, labels, slots, law, log_u), None),
        labels,
        keys[6 : 6 + tries],
    )
    return Chain(keys[0], labels, hyperparameters, jnp.maximum(chain.warmup_left - 1, 0)), draw
