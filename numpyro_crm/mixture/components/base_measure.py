"""The priors of a learned base measure, which all conjugate families share.

A base measure has a `mean_precision`, a shape (`concentration` or `df`) and a scale (`rate` or
`scale_matrix`). The scale's prior is in proportion to the shape, so that their ratio, the typical
atom, is independent of how much atoms vary about it. All is in standard units.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpy.random import Generator
from numpyro.distributions.transforms import AffineTransform
from scipy.special import multigammaln

from numpyro_crm.mixture.components.triangular import cholesky, half_log_det
from numpyro_crm.numerics.arrays import Real, Shape
from numpyro_crm.numerics.native import native
from numpyro_crm.numerics.products import matmul

PRECISION, SHAPE, SCALE = range(3)
"""Where each begins in a base measure's vector."""

_PRECISION_SHAPE = 0.5
_SHAPE_SPREAD = 1.0
# The level, a typical component's share of the data's variance, is inverse gamma. Its median: 0.14.
_LEVEL_SHAPE, _LEVEL_RATE = 1.0, 0.1


class BaseRules(NamedTuple):
    """What is learned. The shape is `least_shape` plus a log-normal with the given median."""

    start: int
    stop: int
    """Its place in `Formulas.base`."""
    learns_precision: bool
    learns_shape: bool
    learns_scale: bool
    least_shape: float
    median: float
    precision_rate: float


def precision_rate(columns: int) -> float:
    """Without groups each column asks for a large precision, so the prior widens with them."""
    return 0.5 / columns**2


def precision_prior(rules: BaseRules) -> dist.Distribution:
    return dist.Gamma(_PRECISION_SHAPE, rules.precision_rate, validate_args=False)


def shape_prior(rules: BaseRules) -> dist.Distribution:
    excess = dist.LogNormal(math.log(rules.median), _SHAPE_SPREAD, validate_args=False)
    shift = AffineTransform(rules.least_shape, 1.0, domain=dist.constraints.positive)
    return dist.TransformedDistribution(excess, shift, validate_args=False)


@native
def log_prior_of_logs(rules: BaseRules, precision: float, shape: float) -> float:
    """Of the log precision and the log excess shape, if they are learned, up to a constant."""
    total = 0.0
    if rules.learns_precision:
        total += _PRECISION_SHAPE * math.log(precision) - rules.precision_rate * precision
    if rules.learns_shape:
        total -= (math.log((shape - rules.least_shape) / rules.median) / _SHAPE_SPREAD) ** 2 / 2
    return total


class ScalePrior(dist.Distribution):
    """The scale of normal components, which is `shape` times a typical covariance W.

    Given the level w, a full W is Wishart(d, w I/d), and each entry of a diagonal one is the same
    with d = 1. A fixed level would count once for each entry, and overrule data of many columns.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("base_shape",)

    def __init__(self, shape: Real, event_shape: Shape) -> None:
        self.base_shape = shape
        super().__init__((), event_shape)

    @dist.constraints.dependent_property(is_discrete=False)
    def support(self) -> dist.constraints.Constraint:
        if self.event_dim == 2:
            return dist.constraints.positive_definite
        return dist.constraints.independent(dist.constraints.positive, self.event_dim)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        level_key, normal_key = jax.random.split(key)
        gamma = jax.random.gamma(level_key, _LEVEL_SHAPE, sample_shape + (1,) * self.event_dim)
        z = jax.random.normal(normal_key, self.shape(sample_shape))
        squares = matmul(z, z.mT) / z.shape[-1] if self.event_dim == 2 else z**2
        return squares * self.base_shape * _LEVEL_RATE / gamma

    def log_prob(self, value: Array) -> Array:
        entries, size = math.prod(self.event_shape), 1
        if self.event_dim == 2:
            size, log_det = self.event_shape[0], 2 * half_log_det(cholesky(value))
            trace = jnp.trace(value, axis1=-2, axis2=-1)
        else:
            axes = tuple(range(-self.event_dim, 0))
            log_det, trace = jnp.log(value).sum(axes), jnp.sum(value, axes)
        unit, power = size / (2 * self.base_shape), _LEVEL_SHAPE + entries / 2
        constant = (
            math.lgamma(power) - math.lgamma(_LEVEL_SHAPE) + _LEVEL_SHAPE * math.log(_LEVEL_RATE)
        )
        constant -= entries / size**2 * multigammaln(size / 2, size)
        level = entries / 2 * jnp.log(unit) - power * jnp.log(_LEVEL_RATE + unit * trace)
        return constant + level - log_det / 2


@native
def draw_inverse_scale(
    rng: Generator, entries: int, size: int, trace: float, shape: float
) -> float:
    """Draw the level given the scale's trace. Returns size/(shape · level): given that, the scale's
    Wishart prior has the identity times this for its inverse scale matrix.
    """
    unit = size / shape
    return unit * rng.standard_gamma(_LEVEL_SHAPE + entries / 2) / (_LEVEL_RATE + unit * trace / 2)
