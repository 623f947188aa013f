"""Supports of log weights, of ordered weights and of log shares, with their maps from the line."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import (
    IndependentTransform,
    Transform,
    biject_to,
)

from numpyro_crm._runtime.arrays import precision
from numpyro_crm._runtime.staging import is_literal
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.logspace import at_least, at_most, log_expm1, softplus


class EventInterval(constraints.interval):
    """An `interval` with an event dimension of its own.

    NumPyro maps MCMC draws back with fresh maps only for an `interval` whose bounds are arrays, and
    not for one inside `independent`.
    """

    def with_event_dim(self, event_dim: int) -> "EventInterval":
        raise NotImplementedError


class WeightConstraint(EventInterval):
    """Weights, or their logs, whose logs lie in an interval and may have to decrease.

    NumPyro's ordered vectors increase, through a map that overflows float32 at (0, 1, 5).
    """

    def __init__(
        self, log_range: Interval, *, logs: bool, event_dim: int = 0, ordered: bool = False
    ) -> None:
        self.log_range, self.logs = log_range, logs
        self.event_dim, self.ordered = event_dim, ordered

    def _bound(self, log_bound: Any, infinite: float) -> Any:
        log_bound = infinite if log_bound is None else log_bound
        exp = math.exp if isinstance(log_bound, float) else jnp.exp
        return log_bound if self.logs else exp(log_bound)

    @property
    def lower_bound(self) -> Any:
        return self._bound(self.log_range.low, -math.inf)

    @property
    def upper_bound(self) -> Any:
        return self._bound(self.log_range.high, math.inf)

    def with_event_dim(self, event_dim: int) -> "WeightConstraint":
        return type(self)(self.log_range, logs=self.logs, event_dim=event_dim, ordered=self.ordered)

    def __call__(self, x: Array) -> Array:
        inside = self.log_range.contains(x if self.logs else jnp.log(x))
        if self.ordered:
            inside &= (jnp.diff(x) <= 0).all(-1, keepdims=True)
        return inside.all(tuple(range(-self.event_dim, 0)))

    def feasible_like(self, prototype: Array) -> Array:
        return biject_to(self)(jnp.zeros(jnp.shape(prototype)))

    def tree_flatten(self) -> Any:
        static = {"logs": self.logs, "event_dim": self.event_dim, "ordered": self.ordered}
        return (self.log_range,), (("log_range",), static)


class WeightTransform(Transform):
    """The i-th gap between ordered log weights is softplus(y)/i, the scale of a power law's."""

    def __init__(self, constraint: WeightConstraint) -> None:
        self.constraint = constraint

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.real_vector if self.constraint.ordered else constraints.real

    @property
    def codomain(self) -> constraints.Constraint:
        return self.constraint

    def _logs(self, y: Array) -> Array:
        if not self.constraint.ordered:
            return self.constraint.log_range.from_real(y)
        gaps = softplus(y[..., 1:]) / jnp.arange(1, y.shape[-1])
        first = self.constraint.log_range.from_real(y[..., :1])
        return jnp.concatenate([first, first - jnp.cumsum(gaps, -1)], -1)

    def __call__(self, y: Array) -> Array:
        logs = self._logs(y)
        return logs if self.constraint.logs else from_logs(logs, self.constraint.log_range)

    def _inverse(self, x: Array) -> Array:
        logs = x if self.constraint.logs else jnp.log(x)
        if not self.constraint.ordered:
            return self.constraint.log_range.to_real(logs)
        gaps = at_least(-jnp.diff(logs) * jnp.arange(1, x.shape[-1]), float(precision().tiny))
        first = self.constraint.log_range.to_real(logs[..., :1])
        return jnp.concatenate([first, log_expm1(gaps)], -1)

    def log_abs_det_jacobian(self, y: Array, x: Array, intermediates: Any = None) -> Array:
        exponential = jnp.zeros_like(y) if self.constraint.logs else self._logs(y)
        if not self.constraint.ordered:
            return self.constraint.log_range.log_jacobian(y) + exponential
        first = self.constraint.log_range.log_jacobian(y[..., :1])[..., 0]
        gaps = -softplus(-y[..., 1:]) - jnp.log(jnp.arange(1, y.shape[-1]))
        return first + gaps.sum(-1) + exponential.sum(-1)

    def tree_flatten(self) -> Any:
        return (self.constraint,), (("constraint",), {})


@biject_to.register(WeightConstraint)
def _weight_transform(constraint: WeightConstraint) -> Transform:
    inner = constraint.with_event_dim(int(constraint.ordered))
    outer_dims = constraint.event_dim - inner.event_dim
    transform = WeightTransform(inner)
    return IndependentTransform(transform, outer_dims) if outer_dims else transform


class LogSimplex(constraints.ParameterFreeConstraint):
    """The logs of positive shares that add up to 1."""

    event_dim = 1

    def __call__(self, x: Array) -> Array:
        return jnp.isfinite(x).all(-1) & (jnp.abs(jax.nn.logsumexp(x, -1)) < 1e-5)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.full(jnp.shape(prototype), -math.log(jnp.shape(prototype)[-1]))


def from_logs(log_w: Array, log_range: Interval) -> Array:
    """exp(log_w), held strictly inside its range and among the normal floating-point numbers."""
    limits = precision()
    eps, tiny = float(limits.eps), float(limits.tiny)
    # A likelihood's slope may be infinite at a held weight, and `maximum` would make that NaN.
    w = jnp.exp(at_most(log_w, jnp.log(limits.max) * (1 - eps)))
    if log_range.low is not None:
        w = at_least(w, jnp.exp(log_range.low) * (1 + 2 * eps * (1 + jnp.abs(log_range.low))))
    if log_range.high is not None:
        w = at_most(w, jnp.exp(log_range.high) * (1 - eps))
    return at_least(w, tiny)


def weight_support(log_range: Interval, *, logs: bool, event_dim: int) -> constraints.Constraint:
    """The support of weights or of their logs; NumPyro's own constraint where that will do."""
    if log_range.low is None and log_range.high is None:
        support = constraints.real if logs else constraints.positive
    elif log_range.low is None and is_literal(log_range.high, 0) and not logs:
        support = constraints.unit_interval
    else:
        return WeightConstraint(log_range, logs=logs, event_dim=event_dim)
    return constraints.independent(support, event_dim) if event_dim else support
