"""What the three constructions share."""

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.checks import whole_number
from numpyro_crm._runtime.pytree import append_axis
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.constructions.mapped import Mapped
from numpyro_crm.distributions.log_space import LogNative
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.uniforms import split
from numpyro_crm.processes.process import Process
from numpyro_crm.races.choice import race


class Construction(Mapped):
    """A law of n weights, defined by the stages in which they are drawn."""

    pytree_data_fields: tuple[str, ...] = ("race",)

    def __init__(
        self,
        process: Process,
        n: int,
        arrival: Arrival | None = None,
        *,
        centered: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self._set_centered(centered)
        self.race = race(process, arrival)
        event_shape = (whole_number("n", n),)
        super().__init__(self.race.batch_shape, event_shape, validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, process: Shape, n: int, arrival: Shape = ()) -> tuple[Shape, Shape]:
        """The batch and event shapes, from n and the batch shapes of the process and the kernel."""
        return jnp.broadcast_shapes(process, arrival or ()), (n,)

    @property
    def n(self) -> int:
        return self.event_shape[0]

    @property
    def process(self) -> Process:
        return self.race.process

    @property
    def arrival(self) -> Arrival:
        return self.race.arrival

    @property
    def log_range(self) -> Interval:
        return append_axis(self.process.log_range)

    def sample_log_with_intermediates(
        self, key: Array, sample_shape: Shape = ()
    ) -> tuple[Array, list[Array]]:
        keys = iter(split(key))

        def draw(stage: str, law: LogNative) -> Array:
            event_shape = self.stages.get(stage) or (self.n,)
            return law.sample_log_as(next(keys), (*sample_shape, *self.batch_shape, *event_shape))

        return self.generate(draw)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.sample_log_with_intermediates(key, sample_shape)[0]

    def _log_rank(self, log_w: Array) -> Array:
        """The log of the expected number of larger atoms, which is about Ψ at an atom's time."""
        return append_axis(self.process).log_tail(self.log_range.clip(log_w))

    def _log_intensity(self, log_w: Array) -> Array:
        """Σ log(w ρ(w))."""
        return append_axis(self.process).log_density_of_log(log_w).sum(-1)
