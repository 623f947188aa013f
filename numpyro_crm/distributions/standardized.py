"""The law of the variable that a size law's standardizer maps to its log weight."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, Shape, as_float
from numpyro_crm._runtime.staging import staged
from numpyro_crm.distributions.composable import Composable
from numpyro_crm.distributions.size_law import ExactQuantile, OnLine, SizeLaw, Standardizer
from numpyro_crm.numerics.logspace import softplus
from numpyro_crm.numerics.roots import solve_increasing, with_slope


class Standardized(Composable):
    """The exact law of Z, where `to_log_weight(Z)` has the law of log W."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real
    pytree_data_fields = ("law", "standardizer")

    def __init__(self, law: SizeLaw) -> None:
        self.law, self.standardizer = law, _standardizer_of(law)
        super().__init__(law.batch_shape)

    # A standardizer's leaves may have a last axis of their own, so the law alone gives the shape.
    def promoted(self) -> Self:
        return type(self)(self.law.promoted())

    def _parameter_shape(self) -> Shape:
        return self.law._parameter_shape()

    @staged
    def to_log_weight(self, z: Array) -> Array:
        return self.law.log_range.clip(self.standardizer(z))

    @staged
    def from_log_weight(self, log_w: Array) -> Array:
        log_range = self.law.log_range

        def curve(z: Array, parameters: tuple[Standardizer, Any]) -> tuple[Array, Array]:
            standardizer, log_range = parameters
            return with_slope(lambda z: log_range.to_real(standardizer(z)), z)

        start = jnp.zeros(jnp.broadcast_shapes(log_w.shape, self.batch_shape))
        parameters = (self.standardizer, log_range)
        return solve_increasing(curve, parameters, log_range.to_real(log_w), start)

    @staged
    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.from_log_weight(self.law.sample_log(key, sample_shape))

    @staged
    def log_prob(self, value: Real) -> Array:
        return self.log_weight_and_density(as_float(value))[1]

    def log_weight_and_density(self, z: Array) -> tuple[Array, Array]:
        """`to_log_weight` and `log_prob` together."""
        if (twin := self.law.nearer_twin()) is not self.law:
            return self.to_log_weight(z), Standardized(twin)._in_one_pass(z)[1]
        return self._in_one_pass(z)

    def _in_one_pass(self, z: Array) -> tuple[Array, Array]:
        standardizer, log_range = self.standardizer, self.law.log_range
        if isinstance(standardizer, ExactQuantile):
            log_w = log_range.clip(standardizer(z))
            return log_w, jnp.broadcast_to(-softplus(z) - softplus(-z), log_w.shape)
        if isinstance(standardizer, OnLine):
            y, slope = with_slope(standardizer.to_line, z)
            line = standardizer.log_range
            log_w, log_slope = line.from_real(y), jnp.log(slope) + line.log_jacobian(y)
        else:
            log_w, slope = with_slope(standardizer, z)
            log_w, log_slope = log_range.clip(log_w), jnp.log(slope)
        return log_w, self.law.log_prob_log(log_w) + log_slope


@staged
def _standardizer_of(law: SizeLaw) -> Standardizer:
    return law.standardizer()
