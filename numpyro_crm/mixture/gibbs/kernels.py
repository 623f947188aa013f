"""Builds the native `Law` of a prior. Kernels other than the gamma are evaluated by JAX."""

import ctypes
import math

import numpy as np
from jax import Array
from scipy.special import gammaln

from numpyro_crm.mixture.gibbs import law as native
from numpyro_crm.mixture.gibbs.law import Law
from numpyro_crm.mixture.prior import HYPERPARAMETERS, Values, WeightPrior
from numpyro_crm.numerics.arrays import Real
from numpyro_crm.numerics.staging import double_precision, precompiled, staged, widen

_SIZES_A_CALL = 32


class BoundLaw:
    """Owns a `Law`, and its callback if it needs one. Each thread needs its own.

    Native code cannot pass an exception on, so call `check` after running it.
    """

    def __init__(self, prior: WeightPrior, m: int) -> None:
        self.prior, self.error = widen(prior), None
        address = 0
        if prior.n is not None and prior.kappa is None:
            self.recent = dict.fromkeys(range(_SIZES_A_CALL))
            with double_precision():
                self.program = precompiled(_log_clusters, *self._arguments(np.ones(4)))
            self.callback = ctypes.CFUNCTYPE(None)(self._fill)
            address = ctypes.cast(self.callback, ctypes.c_void_p).value or 0
        point, memo = np.full(native.WANTED + 1, -1.0), np.full((native.MEMO_SIZE, 3), -1.0)
        asymptotic = prior.time == "asymptotic"
        self.law = Law(prior.n or 0, m, prior.kappa or 2.0, asymptotic, address, point, memo)

    def check(self) -> None:
        if self.error is not None:
            raise self.error

    def _arguments(self, point: np.ndarray) -> tuple[WeightPrior, Values, Real, np.ndarray]:
        values = {
            name: np.asarray(point[HYPERPARAMETERS.index(name)]) for name in self.prior.learned
        }
        return (
            self.prior,
            values,
            np.asarray(point[native.LOG_U]),
            np.array(list(self.recent), float),
        )

    def _fill(self) -> None:
        """Evaluate the size that is wanted, and with it those that were wanted lately."""
        point, memo = self.law.point, self.law.memo
        wanted = int(point[native.WANTED])
        for size in (wanted + 2, wanted + 1, wanted):
            self.recent.pop(size if size in self.recent else next(iter(self.recent)))
            self.recent[size] = None
        sizes = np.array(list(self.recent))
        try:
            with double_precision():
                values = np.asarray(self.program(*self._arguments(point)))
        except BaseException as error:
            self.error, values = error, math.nan  # type: ignore[assignment]
        values = (
            values + gammaln(sizes + 1) + sizes * (point[native.LOG_RATE] - point[native.LOG_U])
        )
        stamps = np.full(len(sizes), point[native.STAMP])
        memo[sizes % native.MEMO_SIZE] = np.column_stack([stamps, sizes, values])


@staged
def _log_clusters(prior: WeightPrior, values: Values, log_u: Real, sizes: Real) -> Array:
    return prior.partition_law(values).log_cluster(sizes, log_u)
