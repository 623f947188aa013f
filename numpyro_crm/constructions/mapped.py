"""The laws whose support carries the map from a sampler's coordinates."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.checks import check_instance
from numpyro_crm.constructions.coordinate_support import CoordinateSupport
from numpyro_crm.constructions.coordinates import Point
from numpyro_crm.distributions.log_space import LogNative
from numpyro_crm.numerics.extremes import with_headroom

Draw = Callable[[str, Any], Array]
"""Gives the log values of a named stage, from the scalar law that each of them has.

A sampler draws them at random, the map computes them from coordinates, and a guide from its factor.
"""


class Mapped(LogNative):
    """A law that is drawn in stages, each of independent values given the stages before it.

    Its coordinates are the standardised values of those stages, or if it is `centered` the log
    weights themselves.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_aux_fields: tuple[str, ...] = ("centered",)
    centered: bool
    last_start: Point | None = None
    """NumPyro inverts a value that it has just mapped, which would otherwise compile a solver."""

    def _set_centered(self, centered: bool) -> None:
        check_instance("centered", centered, bool | np.bool_, "True or False")
        self.centered = bool(centered)

    @property
    def stages(self) -> dict[str, Shape]:
        """The event shape of each stage that is random, in the order in which they are drawn."""
        return {"sizes": self.event_shape}

    def generate(self, draw: Draw) -> tuple[Array, list[Array]]:
        """The log weights, and the log arrival times that they were drawn from."""
        raise NotImplementedError

    def stage_values(self, log_w: Array) -> dict[str, Array]:
        """Log values of the stages that give these log weights. Where many do, typical ones."""
        return {"sizes": log_w}

    @property
    def weights(self) -> "Mapped":
        """The law of the weights behind a value. It is another law only for shares."""
        return self

    def from_weights(self, log_w: Array) -> Array:
        """The log value that these log weights make."""
        return log_w

    def to_weights(self, log_value: Array) -> Array:
        """Log weights that make this log value."""
        return log_value

    def value_at(self, log_w: Array, *, logs: bool) -> Array:
        """The value that these log weights give this law or its `LogSpace`, for a model to use."""
        value = self.held_inside(self.from_weights(log_w), logs=logs)
        return value if logs else with_headroom(value)

    @property
    def has_moving_map(self) -> bool:
        """Whether the map may depend on a parameter that is sampled."""
        ends = jax.tree.leaves((self.log_range.low, self.log_range.high))
        return not self.centered or any(isinstance(end, Array) for end in ends)

    def site_support(self, *, logs: bool) -> constraints.Constraint:
        return CoordinateSupport(self, logs=logs)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        return self.site_support(logs=False)
