"""Builds the native `EPPF` of a prior. Kernels other than the gamma are evaluated by JAX."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from scipy.special import gammaln

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.staging import double_precision, precompiled, staged, widen
from numpyro_crm.mixture.gibbs import eppf as native
from numpyro_crm.mixture.gibbs.eppf import EPPF
from numpyro_crm.mixture.weights.pitman_yor import PitmanYorPrior
from numpyro_crm.mixture.weights.prior import WeightPrior

Oracle = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Maps the hyperparameters and log u, and some sizes, to `PartitionLaw.log_cluster`."""

_SIZES_A_CALL = 32


class BoundEPPF:
    """Owns an `EPPF`, and its callback if it needs one. Each thread needs its own.

    Native code cannot pass an exception on, so call `check` after running it.
    """

    def __init__(self, prior: WeightPrior, m: int, oracle: Oracle | None = None) -> None:
        self.error: BaseException | None = None
        address = 0
        if prior.needs_jax:
            self.recent = dict.fromkeys(range(_SIZES_A_CALL))
            self.oracle = oracle or _by_jax(prior)
            self.callback = ctypes.CFUNCTYPE(None)(self._fill)
            address = ctypes.cast(self.callback, ctypes.c_void_p).value or 0
        point, memo = np.full(native.WANTED + 1, -1.0), np.full((native.MEMO_SIZE, 3), -1.0)
        kind = prior.time == "asymptotic", isinstance(prior, PitmanYorPrior)
        point[native.SAMPLE_SIZE] = m
        self.eppf = EPPF(prior.kind.room(0), prior.kappa, *kind, address, point, memo)

    def check(self) -> None:
        if self.error is not None:
            raise self.error

    def _fill(self) -> None:
        """Evaluate the size that is wanted, and with it those that were wanted lately."""
        point, memo = self.eppf.point, self.eppf.memo
        wanted = int(point[native.WANTED])
        for size in (wanted + 2, wanted + 1, wanted):
            self.recent.pop(size if size in self.recent else next(iter(self.recent)))
            self.recent[size] = None
        sizes = np.array(list(self.recent))
        try:
            self.check()
            values = self.oracle(point[: native.LOG_U + 1], sizes) + gammaln(sizes + 1)
            values += sizes * (point[native.LOG_RATE] - point[native.LOG_U])
        except BaseException as error:
            self.error, values = error, np.full(len(sizes), math.nan)
        stamps = np.full(len(sizes), point[native.STAMP])
        memo[sizes % native.MEMO_SIZE] = np.column_stack([stamps, sizes, values])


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
    return prior.partition_law(prior.learned_at(point)).log_cluster(sizes, point[native.LOG_U])
