"""The size of an atom that has arrived by a time whose expected count is known."""

from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape
from numpyro_crm.distributions.size_law import SizeLaw, Standardizer
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.races.race import NumericalSize, Race


class ArrivedSize(NumericalSize):
    """`race.size_before(log_t)`, whose normaliser Ψ(t) need not be computed again."""

    pytree_data_fields = ("log_count",)

    def __init__(self, race: Race, log_t: Real, log_count: Array) -> None:
        self.log_count = log_count
        super().__init__(race, log_t, before=True)

    @property
    def _law(self) -> SizeLaw:
        return self.race.size_before(self.log_t)

    @property
    def log_range(self) -> Interval:
        return self._law.log_range

    def log_normalizer(self) -> Array:
        return self.log_count

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self._law.sample_log(key, sample_shape)

    def standardizer(self) -> Standardizer:
        return self._law.standardizer()
