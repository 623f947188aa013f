"""The warm-up of the Gibbs sampler, as a list of stages. Nothing adapts or restarts after it."""

from collections.abc import Callable, Sequence

import numpy as np

from numpyro_crm.mixture.gibbs.chain import Chain
from numpyro_crm.mixture.search.score import score

_UPDATES_FOR_A_SINGLE = 1.5

Advance = Callable[[np.ndarray], object]
"""Sweeps every chain once for each of these rates of adaptation."""
Stage = Callable[[Sequence[Chain], np.ndarray, Advance], object]


def adaptation_rate(warmup_left: np.ndarray, num_warmup: int) -> np.ndarray:
    """It falls to 0, so that the last step sizes are averages."""
    return 0.15 * np.clip(2 * warmup_left / np.maximum(num_warmup, 1), 0.0, 1.0)


def explore(chains: Sequence[Chain], rates: np.ndarray, advance: Advance) -> None:
    advance(rates[: len(rates) // 2])


def restart_laggards(chains: Sequence[Chain], rates: np.ndarray, advance: Advance) -> None:
    """A chain that the best clearly beats takes the place of one that it does not.

    Chains in modes of like score stay apart, so that R-hat can see them.
    """
    if len(chains) < 2 or len(rates) < 2 or not len(chains[0].features):
        return
    scores = [score(chain) for chain in chains]
    best = max(scores)
    leaders = [chain for chain, own in zip(chains, scores, strict=True) if not best.beats(own)]
    for index, chain in enumerate(x for x in chains if x not in leaders):
        chain.start(chain.rng, leaders[index % len(leaders)].position())


def weigh_moves(chains: Sequence[Chain], rates: np.ndarray, advance: Advance) -> None:
    """Where many rows are alone, K mixes only by collapsed updates, so there are more of those."""
    singles = np.mean([(chain.clusters.sizes == 1).sum() for chain in chains])
    for chain in chains:
        wanted = min(round(_UPDATES_FOR_A_SINGLE * singles), len(chain.features))
        chain.plan = chain.plan._replace(
            collapsed=max(chain.plan.collapsed, wanted // chain.plan.rounds)
        )


def tune(chains: Sequence[Chain], rates: np.ndarray, advance: Advance) -> None:
    advance(rates[len(rates) // 2 :])


STAGES: tuple[Stage, ...] = (explore, restart_laggards, weigh_moves, tune)


def warm_up(chains: Sequence[Chain], sweeps: int, advance: Advance) -> None:
    rates = adaptation_rate(sweeps - np.arange(sweeps), sweeps)
    for stage in STAGES if sweeps else ():
        stage(chains, rates, advance)
