"""What the three constructions share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.checks import whole_number
from numpyro_crm._runtime.pytree import append_axis
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.constructions.underflow import mark_underflow
from numpyro_crm.distributions.log_space import LogNative
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.uniforms import split
from numpyro_crm.processes.process import Process
from numpyro_crm.races.choice import race

Draw = Callable[[str, LogNative, int], Array]
"""Draws log values, `n` for each element of the batch, from a law whose last axis is the atoms'.

The string names the stage. A sampler draws them at random; the reparameteriser makes a site.
"""


class Construction(LogNative):
    """A law of n weights, defined by the stages in which they are drawn."""

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields: tuple[str, ...] = ("race",)

    def __init__(
        self,
        process: Process,
        n: int,
        arrival: Arrival | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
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

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        return mark_underflow(self.support_of(logs=False), self.race, self.n)

    def generate(self, draw: Draw) -> tuple[Array, list[Array]]:
        """The log weights, and the log arrival times that they were drawn from."""
        raise NotImplementedError

    def sample_log_with_intermediates(
        self, key: Array, sample_shape: Shape = ()
    ) -> tuple[Array, list[Array]]:
        keys = iter(split(key))

        def draw(stage: str, law: LogNative, n: int) -> Array:
            return law.sample_log_as(next(keys), (*sample_shape, *self.batch_shape, n))

        return self.generate(draw)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.sample_log_with_intermediates(key, sample_shape)[0]

    def _log_intensity(self, log_w: Array) -> Array:
        """Σ log(w ρ(w))."""
        return append_axis(self.process).log_density_of_log(log_w).sum(-1)
