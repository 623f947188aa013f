"""Importance weights from a finite mixture's posterior to the infinite one's.

Given the partition, both models have the same likelihood and the same hyperpriors. So the weight of
a draw is the ratio of the two EPPFs at its hyperparameters and its auxiliary variable U.
"""

import numpy as np

from numpyro_crm._runtime.native import entry
from numpyro_crm.mixture.gibbs.bound_eppf import BoundEPPF
from numpyro_crm.mixture.gibbs.eppf import EPPF, log_joint, move_to_point
from numpyro_crm.mixture.weights.prior import Values, WeightPrior


def log_weights_to_infinite(
    prior: WeightPrior, values: Values, log_u: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    m, points = int(sizes[0].sum()), prior.points(values, log_u)
    slots, found = np.argsort(sizes == 0, kind="stable"), []
    for each in (prior.untruncated(), prior):
        bound, out = BoundEPPF(each, m), np.empty(len(sizes))
        _log_joints(bound.eppf, points, np.array(sizes, np.int64, order="C"), slots, out)
        bound.check()
        found.append(out)
    return found[0] - found[1]


@entry
def _log_joints(
    eppf: EPPF, points: np.ndarray, sizes: np.ndarray, slots: np.ndarray, values: np.ndarray
) -> None:
    for draw in range(len(points)):
        move_to_point(eppf, points[draw])
        clusters = 0
        for size in sizes[draw]:
            clusters += size > 0
        values[draw] = log_joint(eppf, sizes[draw], slots[draw], clusters)
