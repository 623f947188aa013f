"""The priors of a learned base measure, which all conjugate families share.

A base measure has a `mean_precision`, a shape (`concentration` or `df`) and a scale (`rate` or
`scale_matrix`). The scale's prior is in proportion to the shape, so that their ratio, the typical
atom, is independent of how much atoms vary about it. All is in standard units.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.random import Generator
from numpyro.distributions.transforms import AffineTransform
from scipy.special import digamma, multigammaln

from numpyro_crm._runtime.arrays import Real, Shape
from numpyro_crm._runtime.checks import array_module
from numpyro_crm._runtime.native import native
from numpyro_crm._runtime.products import matmul
from numpyro_crm._runtime.pytree import Pytree
from numpyro_crm.mixture.families.family import Site
from numpyro_crm.numerics.triangular import cholesky, half_log_det

PRECISION, SHAPE, SCALE = range(3)
"""Where each begins in a base measure's vector."""

_PRECISION_SHAPE = 0.5
_LOG_SHAPE_SD = 1.0
# The scale hyperparameter, a typical component's share of the data's variance, is inverse gamma.
# Its median is 0.14.
_HYPER_SHAPE, _HYPER_RATE = 1.0, 0.1
GAMMA_SCALE_SHAPE = 2.0

Entry = tuple[Any, Any]
"""The site of a parameter that is learned, or `None`; and its value, or where samplers start."""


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


class BaseMeasure(Pytree):
    """Its hyperparameters. One that a family lacks stays at 1."""

    static_fields = ("sites", "shape_range")

    def __init__(
        self,
        precision: Entry = (None, 1.0),
        shape: Entry = (None, 1.0),
        scale: Entry = (None, 1.0),
        shape_range: tuple[float, float] = (0.5, 1.5),
    ) -> None:
        """`shape_range` has the least learned shape, and the prior median of its excess."""
        sites, values = zip(precision, shape, scale, strict=True)
        self.sites: tuple[Any, ...] = sites
        # Copies, since JAX would reuse its conversion of the user's array in the other precision.
        self.precision, self.shape, self.scale = (array_module(x).array(x, float) for x in values)
        self.shape_range = shape_range

    @property
    def entries(self) -> list[Entry]:
        return list(zip(self.sites, (self.precision, self.shape, self.scale), strict=True))

    @property
    def size(self) -> int:
        return SCALE + self.scale.size

    def rules(self, start: int = 0) -> BaseRules:
        # Without groups each column asks for a large precision, so the prior widens with them.
        rate = 0.5 / (*self.scale.shape, 1)[0] ** 2
        precision, shape, scale = map(bool, self.sites)
        return BaseRules(start, start + self.size, precision, shape, scale, *self.shape_range, rate)

    def fixed(self) -> "BaseMeasure":
        """At the values that samplers start from."""
        return BaseMeasure((None, self.precision), (None, self.shape), (None, self.scale))

    def scale_prior(self, shape: Real) -> dist.Distribution:
        return ScalePrior(shape, np.shape(self.scale))

    def log_densities(self, vectors: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """For each learned site: its name, its log density at each vector, and the log Jacobian of
        the measure that no change of units alters. It is in NumPy, so nothing compiles.
        """
        rules, (precision, shape) = self.rules(), vectors[:, :SCALE].T
        if rules.learns_precision:
            density = _log_gamma_density(precision, _PRECISION_SHAPE, rules.precision_rate)
            yield self.sites[PRECISION], density, np.log(precision)
        if rules.learns_shape:
            log_excess = np.log(shape - rules.least_shape)
            square = ((log_excess - math.log(rules.median)) / _LOG_SHAPE_SD) ** 2
            density = -(square + math.log(2 * math.pi * _LOG_SHAPE_SD**2)) / 2 - log_excess
            yield self.sites[SHAPE], density, log_excess
        if rules.learns_scale:
            size = self._matrix_size
            matrices = vectors[:, SCALE:].reshape(len(vectors), -1, size, size)
            log_det = np.linalg.slogdet(matrices)[1].sum(1)
            density = self._log_scale_prior(shape, matrices, log_det)
            yield self.sites[SCALE], density, (size + 1) / 2 * log_det

    def _log_scale_prior(self, shape: Any, matrices: np.ndarray, log_det: Any) -> np.ndarray:
        trace = np.einsum("sjii->s", matrices)
        return _log_scale_density(shape, log_det, trace, self.scale.size, self._matrix_size)

    @property
    def _matrix_size(self) -> int:
        return len(self.scale) if self.scale.ndim == 2 else 1

    def log_occam_factor(self, vector: np.ndarray, sizes: np.ndarray) -> float:
        """About the entropy of what was fitted to clusters of these sizes, in that same measure.

        The scale's is a Wishart law's, to whose degrees of freedom a cluster adds at most ν and at
        most its number of rows. The mean is the data's, and would otherwise come free to a single
        cluster.
        """
        rules, size, total = self.rules(), self._matrix_size, 0.0
        matrices = vector[SCALE:].reshape(-1, size, size)
        if rules.learns_scale:
            df = vector[SHAPE] * (1 if self.scale.ndim == 2 else 2)
            half = (size + (df * sizes / (df + sizes)).sum()) / 2
            mean_log = digamma(half - np.arange(size) / 2).sum()
            total += len(matrices) * (multigammaln(half, size) + half * (size - mean_log))
        if rules.learns_precision:
            rows = (vector[PRECISION] * sizes / (vector[PRECISION] + sizes)).sum()
            total += min(np.linalg.slogdet(matrices / (vector[SHAPE] * rows))[1].sum() / 2, 0.0)
        return total

    def sample(self, site: Site) -> Self:
        other, rules = copy.copy(self), self.rules()
        if rules.learns_precision:
            prior = dist.Gamma(_PRECISION_SHAPE, rules.precision_rate, validate_args=False)
            other.precision = site(self.sites[PRECISION], prior)
        if rules.learns_shape:
            excess = dist.LogNormal(math.log(rules.median), _LOG_SHAPE_SD, validate_args=False)
            shift = AffineTransform(rules.least_shape, 1.0, domain=dist.constraints.positive)
            prior = dist.TransformedDistribution(excess, shift, validate_args=False)
            other.shape = site(self.sites[SHAPE], prior)
        if rules.learns_scale:
            other.scale = site(self.sites[SCALE], self.scale_prior(other.shape))
        return other


class GammaBaseMeasure(BaseMeasure):
    """For atoms that are Gamma(shape, rate `scale`). The mean that it starts at is typical."""

    def scale_prior(self, shape: Real) -> dist.Distribution:
        rate = GAMMA_SCALE_SHAPE * (self.shape / self.scale) / shape
        return dist.Gamma(GAMMA_SCALE_SHAPE, rate, validate_args=False).to_event(np.ndim(rate))

    def _log_scale_prior(self, shape: Any, matrices: np.ndarray, log_det: Any) -> np.ndarray:
        rate = GAMMA_SCALE_SHAPE * (self.shape / self.scale) / shape[:, None]
        return _log_gamma_density(matrices[..., 0, 0], GAMMA_SCALE_SHAPE, rate).sum(1)


def _log_gamma_density(x: np.ndarray, shape: float, rate: Any) -> np.ndarray:
    return shape * np.log(rate * x) - np.log(x) - rate * x - math.lgamma(shape)


@native
def log_prior_of_logs(rules: BaseRules, precision: float, shape: float) -> float:
    """Of the log precision and the log excess shape, if they are learned, up to a constant."""
    total = 0.0
    if rules.learns_precision:
        total += _PRECISION_SHAPE * math.log(precision) - rules.precision_rate * precision
    if rules.learns_shape:
        total -= (math.log((shape - rules.least_shape) / rules.median) / _LOG_SHAPE_SD) ** 2 / 2
    return total


class ScalePrior(dist.Distribution):
    """The scale of normal components, which is `shape` times a typical covariance W.

    Given the scale hyperparameter w, a full W is Wishart(d, w I/d), and each entry of a diagonal
    one is the same with d = 1. A fixed w would count once for each entry, and overrule data of many
    columns.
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
        gamma_key, normal_key = jax.random.split(key)
        gamma = jax.random.gamma(gamma_key, _HYPER_SHAPE, sample_shape + (1,) * self.event_dim)
        z = jax.random.normal(normal_key, self.shape(sample_shape))
        squares = matmul(z, z.mT) / z.shape[-1] if self.event_dim == 2 else z**2
        return squares * self.base_shape * _HYPER_RATE / gamma

    def log_prob(self, value: Array) -> Array:
        entries, size = math.prod(self.event_shape), 1
        if self.event_dim == 2:
            size, log_det = self.event_shape[0], 2 * half_log_det(cholesky(value))
            trace = jnp.trace(value, axis1=-2, axis2=-1)
        else:
            axes = tuple(range(-self.event_dim, 0))
            log_det, trace = jnp.log(value).sum(axes), jnp.sum(value, axes)
        return _log_scale_density(self.base_shape, log_det, trace, entries, size)


def _log_scale_density(shape: Any, log_det: Any, trace: Any, entries: int, size: int) -> Any:
    xp = np if isinstance(trace, np.ndarray) else jnp
    unit, power = size / (2 * shape), _HYPER_SHAPE + entries / 2
    constant = math.lgamma(power) - math.lgamma(_HYPER_SHAPE) + _HYPER_SHAPE * math.log(_HYPER_RATE)
    constant -= entries / size**2 * multigammaln(size / 2, size)
    of_trace = entries / 2 * xp.log(unit) - power * xp.log(_HYPER_RATE + unit * trace)
    return constant + of_trace - log_det / 2


@native
def draw_inverse_scale(
    rng: Generator, entries: int, size: int, trace: float, shape: float
) -> float:
    """Draw w given the scale's trace. Returns size/(shape · w): given that, the scale's
    Wishart prior has the identity times this for its inverse scale matrix.
    """
    unit = size / shape
    return unit * rng.standard_gamma(_HYPER_SHAPE + entries / 2) / (_HYPER_RATE + unit * trace / 2)
