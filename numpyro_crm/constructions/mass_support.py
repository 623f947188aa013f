"""The support of the log of a total mass, which has −∞, and its map from the line, which has not.

NumPyro starts inference from the prior's draws, or their median, after it maps them to the line. A
latent total is conditioned to be positive, so there the inverse map takes −∞ to a typical total.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.callers import survey
from numpyro_crm._runtime.staging import staged
from numpyro_crm.constructions.zero_total import check_zero_total
from numpyro_crm.numerics.logspace import log1mexp_of_log
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess


class LogMassSupport(constraints.Constraint):
    """The real line, and −∞ for the log of 0."""

    def __init__(self, process: GeneralizedGammaProcess) -> None:
        self.process = process

    def __call__(self, x: Array) -> Array:
        return x < math.inf

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, LogMassSupport)

    def feasible_like(self, prototype: Array) -> Array:
        """log E[T | T > 0], or without a tilt its value at τ = 1."""
        return _log_typical(self.process, jnp.shape(prototype))

    def unless_zero(self, x: Array) -> Array:
        return jnp.where(x == -math.inf, self.feasible_like(x), x)

    def tree_flatten(self) -> Any:
        return (self.process,), (("process",), {})


class ScoreSupport(LogMassSupport):
    """That of the variable behind a non-centred total, which is −∞ where the total is 0."""

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros(jnp.shape(prototype))


class MassTransform(Transform):
    """The identity, but for the inverse of −∞."""

    sign = 1

    def __init__(self, support: LogMassSupport) -> None:
        self.support = support

    @property
    def codomain(self) -> constraints.Constraint:
        return self.support

    def __call__(self, y: Array) -> Array:
        return y

    def _inverse(self, x: Array) -> Array:
        return self.support.unless_zero(x)

    def log_abs_det_jacobian(self, y: Array, x: Array, intermediates: Any = None) -> Array:
        return jnp.zeros_like(y)

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, MassTransform)

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


biject_to.register(LogMassSupport, MassTransform)


@biject_to.register(ScoreSupport)
def _transform(support: ScoreSupport) -> Transform:
    if look := survey():
        check_zero_total(look.model, look.trace, look.site["name"])
    return MassTransform(support)


@staged
def _log_typical(process: GeneralizedGammaProcess, shape: Shape) -> Array:
    log_mean = process.log_unit_mass + process.landmark
    typical = log_mean - log1mexp_of_log(process.log_num_atoms())
    # A guide maps the whole of a plate through the support of one subsample.
    pairs = zip(typical.shape[::-1], shape[::-1], strict=False)
    fits = typical.ndim <= len(shape) and all(own in (1, size) for own, size in pairs)
    return jnp.broadcast_to(typical if fits else typical.mean(), shape)
