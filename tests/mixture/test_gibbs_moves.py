"""Geweke's joint-distribution test: a move on draws of (parameters, data) must keep their law."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import numpyro_crm as crm
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.schema import Header, Schema
from numpyro_crm.mixture.gibbs.chain import Chain, HeldRows, Position
from numpyro_crm.mixture.gibbs.hyperpriors import tabulate_hyperpriors
from numpyro_crm.mixture.gibbs.instantiate import cluster_sizes
from numpyro_crm.mixture.gibbs.plan import Plan, Schedule
from numpyro_crm.mixture.preparation import prepare
from numpyro_crm.mixture.problem import Problem
from tests import exact
from tests.checks import assert_chain_mean, assert_mean
from tests.mixture.families import EXAMPLES

SLOW = pytest.mark.slow
MOVES = {
    "collapsed": Plan(collapsed=3),
    "birth_death": Plan(birth_deaths=16),
    "blocked": Plan(blocked=1),
    "split_merge": Plan(split_merges=2),
    "hyperparameters": Plan(hyperparameters=1),
}
M, SLOTS, DRAWS = 6, 8, 12_000
FAMILY = crm.NormalComponents(0, 0.3, 2, 1).family(Schema(Header.of([None])))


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
            (together.sum(2) == 1).sum(1),
            *by_pairs,
            together[:, 0, 1],
            position,
            position**2,
            position * clusters[:, None],
        ]
    )


def chain_of(plan, rng, problem, priors, position, labels, capacity):
    chain = Chain(problem, priors, HeldRows.of(problem, problem.data), capacity, plan)
    coordinates, base = np.insert(position, 2, 0.0), chain.formulas.base
    chain.start(rng, Position(labels, coordinates, np.ones(4), base, np.ones((1, 2))))
    return chain


@SLOW
@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("n", [SLOTS, None])
def test_each_move_keeps_the_joint_law(n, move):
    prior = crm.NGGPMixture(n=n, alpha=dist.Gamma(4.0, 2.5), sigma=dist.Uniform(0.0, 0.45)).prior
    priors, rng = tabulate_hyperpriors(prior), np.random.default_rng(1)
    before = forward_simulation(n)
    positions, labels = before[0].copy(), before[1].copy()
    for draw, x in enumerate(before[2]):
        problem = Problem(prior, FAMILY, Rows(x))
        chain = chain_of(MOVES[move], rng, problem, priors, positions[draw], labels[draw], SLOTS)
        chain.step(Schedule.of(12, keep=False))
        positions[draw], labels[draw] = chain.position().coordinates[[0, 1, 3]], chain.rows.labels
    change = statistics(positions, labels, before[2]) - statistics(*before)
    assert (np.abs(change).max(1) > 1e-3).mean() > 0.3
    assert_mean(change, 0, slack=1e-5)


@pytest.mark.parametrize("n", [3, None])
@pytest.mark.parametrize(
    "plan", [Plan(1, split_merges=8), Plan(1, blocked=1, birth_deaths=16)], ids=repr
)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[SLOW] * (name != "normal")) for name in EXAMPLES]
)
def test_the_moves_for_many_rows_reach_the_sum_over_partitions(name, plan, n):
    example = EXAMPLES[name]
    problem = prepare(crm.NGGPMixture(example[0], n=n, alpha=1, sigma=0.4), *example[1:3]).problem
    rng, priors = np.random.default_rng(0), tabulate_hyperpriors(problem.prior)
    chain = chain_of(plan, rng, problem, priors, np.zeros(3), np.zeros(7, int), n or 7)
    trace = chain.step(Schedule(np.zeros(60_000), np.arange(60_000) > 500))
    sizes = cluster_sizes(trace, n or 7)
    everything, probabilities, _ = exact.exact_posterior(example.log_marginal, 7, n)
    all_sizes = np.array([np.pad(list(map(len, p)), (0, 7 - len(p))) for p in everything])

    def summaries(sizes):
        return np.column_stack([(sizes > 0).sum(1), (sizes == 1).sum(1), (sizes**2).sum(1)])

    assert_chain_mean(summaries(sizes)[None], probabilities @ summaries(all_sizes))
