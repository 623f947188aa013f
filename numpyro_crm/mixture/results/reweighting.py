"""Importance weights from a finite mixture's posterior to the infinite one's.

Given the partition, both models have the same likelihood and the same hyperpriors. So the weight of
a draw is the ratio of the two partition laws at its hyperparameters and its latent time u.
"""

import numpy as np

from numpyro_crm.mixture.gibbs.kernels import BoundLaw
from numpyro_crm.mixture.gibbs.law import Law, log_joint, move_to
from numpyro_crm.mixture.prior import Values, WeightPrior
from numpyro_crm.numerics.native import entry


def log_weights_to_infinite(
    prior: WeightPrior, values: Values, log_u: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    m, points = int(sizes[0].sum()), prior.points(values, len(sizes))
    slots, found = np.argsort(sizes == 0, kind="stable"), []
    for each in (prior.untruncated(), prior):
        bound, out = BoundLaw(each, m), np.array(log_u, float)
        _log_joints(bound.law, points, np.array(sizes, np.int64, order="C"), slots, out)
        bound.check()
        found.append(out)
    return found[0] - found[1]


@entry
def _log_joints(
    law: Law, points: np.ndarray, sizes: np.ndarray, slots: np.ndarray, values: np.ndarray
) -> None:
    """`values` holds log u, and is overwritten."""
    for draw in range(len(points)):
        move_to(law, points[draw, 0], points[draw, 1], points[draw, 2], values[draw])
        clusters = 0
        for size in sizes[draw]:
            clusters += size > 0
        values[draw] = log_joint(law, sizes[draw], slots[draw], clusters)
