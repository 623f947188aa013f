"""Geweke's joint-distribution test: a move on draws of (parameters, data) must keep their law."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import numpyro_crm as crm
from numpyro_crm.mixture.data.observations import Observations, Units
from numpyro_crm.mixture.gibbs.blocked import blocked_update
from numpyro_crm.mixture.gibbs.collapsed import collapsed_update
from numpyro_crm.mixture.gibbs.hyperparameters import (
    Hyperparameters,
    unpack,
    update_hyperparameters,
)
from numpyro_crm.mixture.gibbs.measure import sample_weights
from numpyro_crm.mixture.gibbs.split_merge import split_merge
from numpyro_crm.mixture.problem import Problem
from tests.checks import assert_mean

M, SLOTS, DRAWS = 6, 8, 12_000
FAMILY = crm.NormalComponents(0, 0.3, 2, 1).standardized(Units(), Units())


def forward_simulation(n):
    """σ, α, u, the labels and the data, straight from the model's definition."""
    rng = np.random.default_rng(0)
    alpha, sigma = rng.gamma(4, 0.4, DRAWS), rng.uniform(0, 0.45, DRAWS)
    if n is None:
        # The size-biased series, long enough that under 1e-3 of the mass is left out.
        counts = rng.exponential(size=(DRAWS, 1000)).cumsum(1)
        log_rate = np.log1p(sigma[:, None] * counts / alpha[:, None]) / sigma[:, None]
        w = rng.gamma(1 - sigma[:, None], size=counts.shape) * np.exp(-log_rate)
    else:
        w = np.asarray(
            crm.IID(crm.GeneralizedGammaProcess(alpha, sigma), n).sample(jax.random.key(1)), float
        )
    total = w.sum(1)
    atoms = (w.cumsum(1)[:, None] < rng.random((DRAWS, M, 1)) * total[:, None, None]).sum(2)
    labels = atoms if n else (atoms[:, :, None] == atoms[:, None]).argmax(2)
    variance = 1 / rng.gamma(2, size=(DRAWS, SLOTS))
    loc = rng.normal(size=variance.shape) * np.sqrt(variance / 0.3)
    x = rng.normal(*(np.take_along_axis(p, labels, 1) for p in (loc, np.sqrt(variance))))
    exponent = alpha * np.expm1(sigma * np.log1p(rng.gamma(M, size=DRAWS) / total)) / sigma
    return (
        np.column_stack([np.log(alpha), np.log(sigma / (0.45 - sigma)), np.log(exponent)]),
        labels,
        x,
    )


def statistics(position, labels, x):
    together = labels[:, :, None] == labels[:, None]
    closeness = np.exp(-np.abs(x[:, :, None] - x[:, None]))
    clusters, largest = (1 / together.sum(2)).sum(1), together.sum(2).max(1)
    by_pairs = [(together * weight).sum((1, 2)) for weight in (1, closeness)]
    return np.column_stack(
        [
            clusters,
            largest,
            *by_pairs,
            together[:, 0, 1],
            position,
            position**2,
            position * clusters[:, None],
        ]
    )


@pytest.mark.parametrize("move", ["collapsed", "blocked", "split_merge", "hyperparameters"])
@pytest.mark.parametrize("n", [pytest.param(SLOTS, marks=pytest.mark.slow), None])
def test_each_move_keeps_the_joint_law(n, move):
    prior = crm.NGGPMixture(n=n, alpha=dist.Gamma(4.0, 2.5), sigma=dist.Uniform(0.0, 0.45)).prior

    def step(state, key):
        position, labels, x = state
        problem, (values, log_u) = Problem(prior, FAMILY, Observations(x)), unpack(prior, position)
        law, moments = (
            prior.partition_law(values),
            FAMILY.moments_by_label(x[:, None], labels, SLOTS),
        )
        if move == "collapsed":
            labels = collapsed_update(key, FAMILY, x[:, None], labels, moments, law, log_u, 3)
        elif move == "blocked":
            keys = jax.random.split(key, 3)
            log_weights = sample_weights(keys[0], prior, values, moments.count, log_u)[
                "log_weights"
            ]
            labels = blocked_update(
                keys[1], problem, labels, log_weights, FAMILY.sample_posterior(keys[2], moments)
            )
        elif move == "split_merge":
            labels = split_merge(key, problem, labels, SLOTS, law, log_u)
        else:
            start = Hyperparameters(position, jnp.zeros(3))
            position = update_hyperparameters(key, prior, start, moments.count, 0.0).position
        return (position, labels, x), None

    before = forward_simulation(n)
    keys = jax.random.split(jax.random.key(0), (DRAWS, 2 if move == "hyperparameters" else 12))
    after, _ = jax.jit(jax.vmap(lambda state, keys: jax.lax.scan(step, state, keys)))(before, keys)
    change = statistics(*map(np.asarray, after)) - statistics(*before)
    assert (np.abs(change).max(1) > 1e-3).mean() > 0.3
    assert_mean(change, 0, slack=1e-5)
