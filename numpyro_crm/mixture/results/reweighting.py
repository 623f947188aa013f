"""Importance weights from a finite mixture's posterior to the infinite one's.

Given the partition, both models have the same likelihood and the same hyperpriors. So the weight of
a draw is the ratio of the two EPPFs at its hyperparameters and its auxiliary variable U.
"""

import numpy as np
from scipy.special import gammaln, logsumexp

from numpyro_crm._runtime.native import entry
from numpyro_crm.mixture.gibbs.bound_eppf import BoundEPPF
from numpyro_crm.mixture.gibbs.eppf import (
    EPPF,
    LOG_RATE,
    log_joint,
    log_tilted_moment,
    move_to_point,
)
from numpyro_crm.mixture.weights.prior import Values, WeightPrior


def log_weights_to_infinite(
    prior: WeightPrior,
    values: Values,
    log_u: np.ndarray,
    sizes: np.ndarray,
    log_remainder: np.ndarray | None,
) -> np.ndarray:
    """From the prior's n atoms, and with `log_remainder` from those and the remainder."""
    m, points = int(sizes[0].sum()), prior.points(values, log_u)
    infinite = _evaluate(prior.with_n(None), m, points, sizes)[0]
    if log_remainder is None:
        return infinite - _evaluate(prior, m, points, sizes)[0]
    # Each cluster of one lies on a free atom or on the remainder. This sums over how many do which.
    shared, log_odds, log_rate = _evaluate(prior, m, points, np.where(sizes > 1, sizes, 0))
    alone, free = (sizes == 1).sum(1), prior.num_atoms - (sizes > 1).sum(1)
    on_atoms = np.arange(alone.max() + 1)[:, None]
    left, unused = alone - on_atoms, free - on_atoms
    ways = gammaln(alone + 1) + gammaln(free + 1) - gammaln(on_atoms + 1)
    ways = ways - gammaln(np.maximum(left, 0) + 1) - gammaln(np.maximum(unused, 0) + 1)
    terms = ways + on_atoms * log_odds + left * np.maximum(log_remainder + log_rate, -1e30)
    total = logsumexp(np.where((left >= 0) & (unused >= 0), terms, -np.inf), 0)
    return infinite - shared - total + np.exp(log_u + log_remainder)


def _evaluate(prior: WeightPrior, m: int, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    bound, out = BoundEPPF(prior, m), np.empty((3, len(sizes)))
    slots = np.argsort(sizes == 0, kind="stable")
    _log_joints(bound.eppf, points, np.array(sizes, np.int64, order="C"), slots, out)
    bound.check()
    return out


@entry
def _log_joints(
    eppf: EPPF, points: np.ndarray, sizes: np.ndarray, slots: np.ndarray, out: np.ndarray
) -> None:
    """For each draw: the density, what it gains from one row on a free atom, and log(τ + u)."""
    for draw in range(len(points)):
        move_to_point(eppf, points[draw])
        clusters = 0
        for size in sizes[draw]:
            clusters += size > 0
        out[0, draw] = log_joint(eppf, sizes[draw], slots[draw], clusters)
        out[1, draw] = log_tilted_moment(eppf, 1) - log_tilted_moment(eppf, 0) if eppf.n else 0.0
        out[2, draw] = eppf.point[LOG_RATE]
