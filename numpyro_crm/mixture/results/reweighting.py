"""Importance weights from a finite mixture's posterior to the infinite one's.

Given the partition, both models have the same likelihood and the same hyperpriors. So the weight of
a draw is the ratio of the two EPPFs at its hyperparameters. With a remainder, the finite one is
also summed over the number of one-row clusters that belong to the remainder.
"""

import numpy as np
from scipy.special import gammaln, logsumexp

from numpyro_crm._runtime.native import entry
from numpyro_crm.mixture.weights.bound_eppf import BoundEPPF
from numpyro_crm.mixture.weights.eppf import (
    EPPF,
    LOG_U,
    log_joint,
    log_tilted_moment,
    move_to_point,
)
from numpyro_crm.mixture.weights.kinds import Infinite
from numpyro_crm.mixture.weights.prior import Values, WeightPrior

_MOST_STEPS, _NEGLIGIBLE_DROP = 64, 9.0


def log_weights_to_infinite(
    prior: WeightPrior,
    values: Values,
    log_u: np.ndarray,
    sizes: np.ndarray,
    log_remainder: np.ndarray | None,
) -> np.ndarray:
    """From the prior's n atoms, and with `log_remainder` from those and the remainder.

    Both EPPFs are summed over a lattice in log u that passes through the draw's own value. That
    gives an unbiased weight at any spacing, even with no other node, and a fine one removes the
    noise of U.
    """
    points, step = prior.points(values, log_u), _spacing(prior, values, sizes)

    def terms_at(rows: np.ndarray, node: int) -> np.ndarray:
        moved = points[rows]
        moved[:, LOG_U] += node * step[rows]
        rest = None if log_remainder is None else log_remainder[rows]
        infinite = _evaluate(prior.with_kind(Infinite()), moved, sizes[rows])[0]
        return np.stack([infinite, _log_finite(prior, moved, sizes[rows], rest)])

    sums = terms_at(np.arange(len(sizes)), 0)
    # Where JAX evaluates the EPPF, each node would take about as long as the fit.
    for direction in () if prior.needs_jax else (-1, 1):
        rows = np.arange(len(sizes))
        for node in range(1, _MOST_STEPS):
            with np.errstate(all="ignore"):
                terms = np.fmax(terms_at(rows, direction * node), -np.inf)
            sums[:, rows] = np.logaddexp(sums[:, rows], terms)
            if not len(rows := rows[(terms > sums[:, rows] - _NEGLIGIBLE_DROP).any(0)]):
                break
    return sums[0] - sums[1]


def _spacing(prior: WeightPrior, values: Values, sizes: np.ndarray) -> np.ndarray:
    """About the standard deviation of log u, at which the Laplace exponent is K ± √K."""
    process, clusters = prior.process(values), (sizes > 0).sum(1)
    slope = process.sigma * clusters + process.alpha * process.tau**process.sigma
    return np.sqrt(clusters / slope**2 + 1 / sizes.sum(1))


def _log_finite(
    prior: WeightPrior, points: np.ndarray, sizes: np.ndarray, log_remainder: np.ndarray | None
) -> np.ndarray:
    if log_remainder is None:
        return _evaluate(prior, points, sizes)[0]

    # Each cluster of one lies on a free atom or on the remainder. This sums over how many do which.
    shared, log_odds, log_rate = _evaluate(prior, points, sizes, least_size=2)
    alone, free = (sizes == 1).sum(1), prior.kind.held - (sizes > 1).sum(1)
    on_atoms = np.arange(alone.max() + 1)[:, None]
    left, unused = alone - on_atoms, free - on_atoms
    ways = gammaln(alone + 1) + gammaln(free + 1) - gammaln(on_atoms + 1)
    ways = ways - gammaln(np.maximum(left, 0) + 1) - gammaln(np.maximum(unused, 0) + 1)
    terms = ways + on_atoms * log_odds + left * np.maximum(log_remainder + log_rate, -1e30)
    total = logsumexp(np.where((left >= 0) & (unused >= 0), terms, -np.inf), 0)
    return shared + total - np.exp(points[:, LOG_U] + log_remainder)


def _evaluate(
    prior: WeightPrior, points: np.ndarray, sizes: np.ndarray, least_size: int = 1
) -> np.ndarray:
    bound, out = BoundEPPF(prior, int(sizes[0].sum())), np.empty((3, len(sizes)))
    sizes = np.where(sizes >= least_size, sizes, 0)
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
        out[2, draw] = eppf.point.log_rate
