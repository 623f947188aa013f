"""The map from a sampler's coordinates to a value, and the density of those coordinates.

The density is computed from the coordinates and never from the value. So a weight that underflows
loses nothing, and a stage that the value forgets, such as an arrival time, needs no integral.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from numpyro_crm._runtime.arrays import Shape, as_float
from numpyro_crm._runtime.staging import staged
from numpyro_crm.distributions.point_mass import PointMass
from numpyro_crm.distributions.standardized import Standardized
from numpyro_crm.numerics.extremes import held_with_log

if TYPE_CHECKING:
    from numpyro_crm.constructions.mapped import Mapped


class Point(NamedTuple):
    z: Array
    value: Array
    log_density: Array | None
    """If it came with the value."""


def coordinate_shape(law: Mapped) -> Shape:
    """The event shape of the coordinates: those of the stages, end to end."""
    weights = law.weights
    if weights.centered or not weights.event_shape:
        return weights.event_shape
    return (sum(map(math.prod, weights.stages.values())),)


@staged
def value_and_log_density(law: Mapped, z: Array, *, logs: bool) -> tuple[Array, Array]:
    """The value of the law, or of its `LogSpace`, at the coordinates z; and their log density."""
    weights = law.weights
    log_w, log_density = (_centred if weights.centered else _non_centred)(weights, as_float(z))
    return law.value_at(log_w, logs=logs), log_density


def point_at(law: Mapped, z: Array, *, logs: bool) -> Point:
    """A centred value needs no density, and a guide may map a whole plate by a subsample's law."""
    if law.weights.centered:
        return Point(z, _centred_value(law, z, logs=logs), None)
    return Point(z, *value_and_log_density(law, z, logs=logs))


@staged
def _centred_value(law: Mapped, z: Array, *, logs: bool) -> Array:
    return law.value_at(biject_to(law.weights.support_of(logs=True))(as_float(z)), logs=logs)


def _centred(law: Mapped, z: Array) -> tuple[Array, Array]:
    to_logs = biject_to(law.support_of(logs=True))
    log_w = to_logs(z)
    return log_w, law.log_prob_log(log_w) + to_logs.log_abs_det_jacobian(z, log_w)


def _non_centred(law: Mapped, z: Array) -> tuple[Array, Array]:
    ends = np.cumsum([math.prod(shape) for shape in law.stages.values()])
    if law.event_shape and z.shape[-1:] != (ends[-1],):
        raise ValueError(
            f"This {type(law).__name__} has {ends[-1]} unconstrained coordinates, but got the "
            f"shape {z.shape}. To start from weights, use init_to_value and not init_params."
        )
    pieces = jnp.split(z, ends[:-1], -1) if law.event_shape else [z]
    by_stage = dict(zip(law.stages, pieces, strict=True))
    terms = []

    def draw(stage: str, size: Any) -> Array:
        if isinstance(size, PointMass):
            return size.log_value
        log_w, log_density = Standardized(size).log_weight_and_density(by_stage[stage])
        terms.append(log_density.sum(tuple(range(-law.event_dim, 0))))
        return log_w

    log_w, _ = law.generate(draw)
    return log_w, as_float(sum(terms))


@staged
def coordinates_of(law: Mapped, value: Array, *, logs: bool) -> Array:
    """Coordinates at which the law, or its `LogSpace`, has this value."""
    weights = law.weights
    log_w = law.to_weights(as_float(value) if logs else held_with_log(value)[1])
    if weights.centered:
        return biject_to(weights.support_of(logs=True)).inv(log_w)
    values = weights.stage_values(log_w)
    pieces = []

    def draw(stage: str, size: Any) -> Array:
        if isinstance(size, PointMass):
            return size.log_value
        pieces.append(Standardized(size).from_log_weight(values[stage]))
        return values[stage]

    weights.generate(draw)
    return jnp.concatenate(pieces, -1) if weights.event_shape else pieces[0]
