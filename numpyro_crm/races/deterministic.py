"""Any process under deterministic arrivals: the inverse Lévy series."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from numpyro_crm._runtime.arrays import Real, Shape, as_float
from numpyro_crm._runtime.staging import staged
from numpyro_crm.distributions.log_space import LogNative
from numpyro_crm.distributions.point_mass import PointMass
from numpyro_crm.distributions.size_law import ExactQuantile, SizeLaw, Standardizer
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.logspace import softplus
from numpyro_crm.numerics.uniforms import open_uniform
from numpyro_crm.processes.process import Process
from numpyro_crm.races.race import Race


class DeterministicRace(Race):
    """Ψ(t) is the tail of the process at 1/t."""

    @staged
    def log_count(self, log_t: Real) -> Array:
        return self._where_started(log_t, self.process.log_tail(self._log_size(log_t)))

    @staged
    def log_rate(self, log_t: Real) -> Array:
        log_density = self.process.log_density(self._log_size(log_t))
        return self._where_started(log_t, log_density - 2 * log_t)

    def invert_log_count(self, log_count: Real) -> Array:
        return -self.process.log_inverse_tail(log_count)

    def size_at(self, log_t: Real) -> LogNative:
        return PointMass(-self._broadcast(log_t))

    def size_before(self, log_t: Real) -> SizeLaw:
        return TailSize(self.process, -self._broadcast(log_t))

    def waiting_range(self, log_t: Array) -> Interval:
        return Interval(high=self._log_size(log_t))

    def log_waiting(self, log_t: Array, log_w: Array) -> Array:
        return self.process.log_density_of_log(log_w)

    def _log_size(self, log_t: Real) -> Array:
        return self.process.log_range.clip(-log_t)

    def _where_started(self, log_t: Real, value: Array) -> Array:
        """Nothing arrives before the largest possible atom would."""
        return jnp.where(self.process.log_range.contains(-as_float(log_t)), value, -jnp.inf)


class TailSize(SizeLaw):
    """The Lévy measure above a threshold, normalised."""

    pytree_data_fields = ("process", "log_threshold")

    def __init__(self, process: Process, log_threshold: Array) -> None:
        self.process, self.log_threshold = process, log_threshold
        super().__init__(log_threshold.shape)

    @property
    def log_range(self) -> Interval:
        return self.process.log_range.above(self.log_threshold)

    @property
    def landmarks(self) -> list[Real]:
        return [self.log_threshold, self.process.landmark]

    def log_kernel(self, log_w: Array) -> Array:
        return self.process.log_density_of_log(log_w)

    def log_normalizer(self) -> Array:
        return self.process.log_tail(self.log_threshold)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        log_share = jnp.log(open_uniform(key, self.shape(sample_shape)))
        return self.process.log_inverse_tail(self.log_normalizer() + log_share)

    def standardizer(self) -> Standardizer:
        return ExactQuantile(Partial(_log_quantile, self.process, self.log_normalizer()))


def _log_quantile(process: Process, log_count: Array, z: Array) -> Array:
    return process.log_inverse_tail(log_count - softplus(z))
