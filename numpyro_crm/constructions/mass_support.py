"""The support of a total mass, which has 0, and its map from the real line, which does not.

NumPyro starts inference from the prior's draws, or their median, after it maps them to the line. A
latent total is conditioned to be positive, so there the inverse map takes 0 to a typical total.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.staging import staged
from numpyro_crm.distributions.supports import from_logs
from numpyro_crm.numerics.extremes import held_with_log
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.logspace import log1mexp_of_log
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess


class _Support(constraints.Constraint):
    process: GeneralizedGammaProcess

    def log_typical(self, shape: Shape) -> Array:
        """log E[T | T > 0], or without a tilt its value at τ = 1."""
        return _log_typical(self.process, shape)

    def tree_flatten(self) -> Any:
        return (self.process,), (("process",), {})


class MassSupport(_Support, constraints.greater_than_eq):
    """Equal to NumPyro's `nonnegative`."""

    lower_bound = 0.0

    def __init__(self, process: GeneralizedGammaProcess) -> None:
        self.process = process

    def feasible_like(self, prototype: Array) -> Array:
        return from_logs(self.log_typical(jnp.shape(prototype)), Interval())


class LogMassSupport(_Support):
    """The real line, and −∞ for the log of 0."""

    def __init__(self, process: GeneralizedGammaProcess) -> None:
        self.process = process

    def __call__(self, x: Array) -> Array:
        return x < math.inf

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, LogMassSupport)

    def feasible_like(self, prototype: Array) -> Array:
        return self.log_typical(jnp.shape(prototype))


class ScoreSupport(LogMassSupport):
    """That of the variable behind a non-centred total, which is −∞ where the total is 0."""

    def log_typical(self, shape: Shape) -> Array:
        return jnp.zeros(shape)


class MassTransform(Transform):
    """The exponential, or the identity for a mass in logs."""

    sign = 1

    def __init__(self, support: _Support) -> None:
        self.support = support

    @property
    def codomain(self) -> constraints.Constraint:
        return self.support

    @property
    def _logs(self) -> bool:
        return isinstance(self.support, LogMassSupport)

    def __call__(self, y: Array) -> Array:
        return y if self._logs else jnp.exp(y)

    def _inverse(self, x: Array) -> Array:
        y = x if self._logs else held_with_log(x)[1]
        return jnp.where(y == -math.inf, self.support.log_typical(jnp.shape(y)), y)

    def log_abs_det_jacobian(self, y: Array, x: Array, intermediates: Any = None) -> Array:
        return jnp.zeros_like(y) if self._logs else y

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, MassTransform) and self._logs == other._logs

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


biject_to.register(MassSupport, MassTransform)
biject_to.register(LogMassSupport, MassTransform)
biject_to.register(ScoreSupport, MassTransform)


@staged
def _log_typical(process: GeneralizedGammaProcess, shape: Shape) -> Array:
    log_mean = process.log_unit_mass + process.landmark
    typical = log_mean - log1mexp_of_log(process.log_num_atoms())
    # A guide maps the whole of a plate through the support of one subsample.
    pairs = zip(typical.shape[::-1], shape[::-1], strict=False)
    fits = typical.ndim <= len(shape) and all(own in (1, size) for own, size in pairs)
    return jnp.broadcast_to(typical if fits else typical.mean(), shape)
