"""Builds the native `EPPF` of a prior. Kernels other than the gamma are evaluated by JAX."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from scipy.special import gammaln

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.native import record, records
from numpyro_crm._runtime.staging import double_precision, precompiled, staged, widen
from numpyro_crm.mixture.weights.eppf import EPPF, LOG_U, MEMO_SIZE, Memo, Point
from numpyro_crm.mixture.weights.pitman_yor import PitmanYorPrior
from numpyro_crm.mixture.weights.prior import WeightPrior

Oracle = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Maps the hyperparameters and log u, and some sizes, to `PartitionLaw.log_cluster`."""

_SIZES_A_CALL = 32


class BoundEPPF:
    """Owns an `EPPF`, and its callback if it needs one. Each thread needs its own.

    Native code cannot pass an exception on, so call `check` after running it.
    """

    def __init__(self, prior: WeightPrior, m: int) -> None:
        self.prior = prior
        self.oracle: Oracle | None = None
        self.error: BaseException | None = None
        self.recent = dict.fromkeys(range(_SIZES_A_CALL))
        address = 0
        if prior.needs_jax:
            self.callback = ctypes.CFUNCTYPE(None)(self._fill)
            address = ctypes.cast(self.callback, ctypes.c_void_p).value or 0
        self.eppf = EPPF(
            n=prior.kind.room(0),
            kappa=prior.kappa,
            asymptotic=prior.time == "asymptotic",
            is_pitman_yor=isinstance(prior, PitmanYorPrior),
            callback=address,
            point=record(Point),
            memo=records(Memo, MEMO_SIZE),
        )
        self.eppf.point.sample_size = m

    def check(self) -> None:
        if self.error is not None:
            raise self.error

    def _fill(self) -> None:
        """Evaluate the size that is wanted, and with it those that were wanted lately."""
        point = self.eppf.point
        for size in (point.wanted + 2, point.wanted + 1, point.wanted):
            self.recent.pop(size if size in self.recent else next(iter(self.recent)))
            self.recent[size] = None
        sizes = np.array(list(self.recent))
        try:
            self.check()
            self.oracle = self.oracle or _by_jax(self.prior)
            coordinates = np.array([point.mass, point.sigma, point.tilt, point.log_u])
            values = self.oracle(coordinates, sizes) + gammaln(sizes + 1)
            values += sizes * (point.log_rate - point.log_u)
        except BaseException as error:
            self.error = error
            values = np.full(len(sizes), math.nan)
        found = {"stamp": point.stamp, "cluster_size": sizes, "log_moment": values}
        for field, value in found.items():
            self.eppf.memo[field][sizes % MEMO_SIZE] = value


def _by_jax(prior: WeightPrior) -> Oracle:
    prior = widen(prior)
    with double_precision():
        program = precompiled(log_clusters, prior, np.ones(4), np.ones(_SIZES_A_CALL))

    def oracle(point: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        with double_precision():
            return np.asarray(program(prior, point.copy(), sizes.astype(float)))

    return oracle


@staged
def log_clusters(prior: WeightPrior, point: Any, sizes: Real) -> Array:
    return prior.partition_law(prior.learned_at(point)).log_cluster(sizes, point[LOG_U])
