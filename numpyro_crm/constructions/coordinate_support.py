"""A support that carries a law's own map from the real line, at its current parameters.

NumPyro asks a site's support for that map at each evaluation of the potential energy. So a sampler
moves in non-centred coordinates, and the site keeps its name and its value.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import Transform, biject_to

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.callers import site_in_potential, survey
from numpyro_crm._runtime.checks import is_concrete
from numpyro_crm._runtime.given import Message
from numpyro_crm._runtime.upstream import active_handlers, masks_of, wrappers_of
from numpyro_crm.constructions.coordinates import (
    Point,
    coordinate_shape,
    coordinates_of,
    point_at,
    value_and_log_density,
)
from numpyro_crm.constructions.stale_maps import check_survey
from numpyro_crm.constructions.zero_total import check_zero_total
from numpyro_crm.distributions.log_space import LogSpace
from numpyro_crm.distributions.supports import EventInterval

if TYPE_CHECKING:
    from numpyro_crm.constructions.mapped import Mapped


class CoordinateSupport(EventInterval):
    """The support of a `Mapped` law or of its `LogSpace`. It holds and equals the plain one."""

    def __init__(self, law: Mapped, *, logs: bool, event_dim: int | None = None) -> None:
        self.law = law
        self.logs = logs
        self.event_dim = law.event_dim if event_dim is None else event_dim
        self.moves = law.has_moving_map

    @property
    def plain(self) -> constraints.Constraint:
        inner = self.law.support_of(logs=self.logs)
        outer_dims = self.event_dim - inner.event_dim
        return constraints.independent(inner, outer_dims) if outer_dims else inner

    @property
    def lower_bound(self) -> Any:
        bound = getattr(self.law.support_of(logs=self.logs), "lower_bound", None)
        bound = (-math.inf if self.logs else 0.0) if bound is None else bound
        # An array tells NumPyro to map each draw afresh.
        return np.asarray(bound) if self.moves and isinstance(bound, int | float) else bound

    @property
    def upper_bound(self) -> Any:
        return getattr(self.law.support_of(logs=self.logs), "upper_bound", math.inf)

    def with_event_dim(self, event_dim: int) -> CoordinateSupport:
        return CoordinateSupport(self.law, logs=self.logs, event_dim=event_dim)

    def __call__(self, x: Array) -> Array:
        return self.plain(x)

    def feasible_like(self, prototype: Array) -> Array:
        return self.plain.feasible_like(prototype)

    def eq(self, other: object, static: bool = False) -> Any:
        return self.plain.eq(getattr(other, "plain", other), static=static)

    def __repr__(self) -> str:
        return f"CoordinateSupport({self.plain!r})"

    def tree_flatten(self) -> Any:
        static = {"logs": self.logs, "event_dim": self.event_dim, "moves": self.moves}
        return (self.law,), (("law",), static)


class CoordinateTransform(Transform):
    """From the coordinates to the value.

    Its log Jacobian is the log density of the coordinates less the `log_prob` of the value. That is
    the usual one where the map is one to one. Where the value has underflowed or has forgotten a
    stage, it is what makes the two add up.
    """

    _last: Point | None = None

    def __init__(self, support: CoordinateSupport) -> None:
        self.support = support

    @property
    def domain(self) -> constraints.Constraint:
        event_dim = self.support.event_dim
        return (
            constraints.independent(constraints.real, event_dim) if event_dim else constraints.real
        )

    @property
    def codomain(self) -> constraints.Constraint:
        return self.support

    def __call__(self, z: Array) -> Array:
        law = self.support.law
        self._last = point_at(law, z, logs=self.support.logs)
        if is_concrete(self._last):
            law.last_start = self._last
        return self._last.value

    def _inverse(self, value: Array) -> Array:
        for point in (self._last, self.support.law.last_start):
            if point is not None and point.value is value:
                return point.z
        return coordinates_of(self.support.law, value, logs=self.support.logs)

    def _log_density(self, z: Array, value: Array) -> Array:
        last = self._last
        if last and last.z is z and last.value is value and last.log_density is not None:
            return last.log_density
        return value_and_log_density(self.support.law, z, logs=self.support.logs)[1]

    def log_abs_det_jacobian(self, z: Array, value: Array, intermediates: Any = None) -> Array:
        law, logs = self.support.law, self.support.logs
        log_density = self._log_density(z, value)
        outer_axes = tuple(range(law.event_dim - self.support.event_dim, 0))
        if (site := site_in_potential(self)) is not None:
            is_scored_here = _scores_only(site, law)
            if jnp.size(log_density) > math.prod(_batch_of(jnp.shape(z), law.event_dim)):
                _check_enumerated(site, is_scored_here and not law.has_moving_map)
            if is_scored_here:
                # The two copies of `log_prob` would cancel, and may each hold an integral. NumPyro
                # would sum a Jacobian over the axes of enumerated sites, so this is a factor.
                site["fn"] = site["fn"].mask(False)
                numpyro.factor(f"_{site['name']}_log_density", log_density.sum(outer_axes))
                return jnp.zeros(_batch_of(jnp.shape(z), self.support.event_dim))
        return (log_density - (LogSpace(law) if logs else law).log_prob(value)).sum(outer_axes)

    def forward_shape(self, shape: Shape) -> Shape:
        law = self.support.law
        return *_batch_of(shape, law.event_dim), *law.event_shape

    def inverse_shape(self, shape: Shape) -> Shape:
        law = self.support.law
        return *_batch_of(shape, law.event_dim), *coordinate_shape(law)

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, CoordinateTransform) and other.support.law is self.support.law

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


def _batch_of(shape: Shape, event_dim: int) -> Shape:
    return tuple(shape[: len(shape) - event_dim])


def _check_enumerated(site: Message, is_possible: bool) -> None:
    if not is_possible:
        raise ValueError(
            f"The law of site {site['name']!r} depends on an enumerated site, so its draws could "
            "not be computed from coordinates that depend on it too. Give it centered=True, and "
            "no mask or remainder of its own."
        )


def _scores_only(site: Message, law: Distribution) -> bool:
    """Whether the site's `log_prob` is that of this law, under the masks that the Jacobian gets."""
    inner, masks = wrappers_of(site["fn"])[-1], masks_of(site["fn"])
    if (inner.base_dist if isinstance(inner, LogSpace) else inner) is not law:
        return False
    # The handlers inside the one that gives the site its value have already seen the site.
    seen = itertools.takewhile(lambda x: not getattr(x, "substitute_fn", None), active_handlers())
    by_handlers = sum(isinstance(x, handlers.mask) and x.mask is not True for x in seen)
    return by_handlers == len(masks) or all(is_concrete(x) and np.all(x) for x in masks)


@biject_to.register(CoordinateSupport)
def _transform(support: CoordinateSupport) -> Transform:
    if look := survey():
        check_zero_total(look.model, look.trace, look.site["name"])
    if look and support.moves:
        check_survey(look, _value_at_origin)
        # Under `Gibbs` that check has shown the map to be fixed.
        support.moves = not look.is_gibbs
    return CoordinateTransform(support)


def _value_at_origin(site: Message) -> Array | None:
    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if not isinstance(support, CoordinateSupport):
        return None
    return CoordinateTransform(support)(jnp.zeros(coordinate_shape(support.law)))
