"""Distributions that are computed in logs, and the view of them that stays there."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import ExpandedDistribution, Independent, constraints

from numpyro_crm._runtime.arrays import Real, Shape, as_float
from numpyro_crm._runtime.checks import check_event_shape
from numpyro_crm._runtime.staging import staged
from numpyro_crm._runtime.upstream import validate_sample, with_batch_shape
from numpyro_crm.distributions.composable import Composable
from numpyro_crm.distributions.starts import mean_or_start
from numpyro_crm.distributions.supports import from_logs, weight_support
from numpyro_crm.numerics.extremes import held_with_log
from numpyro_crm.numerics.intervals import Interval


def validate_array(log_prob: Callable[..., Array]) -> Callable[..., Array]:
    """NumPyro's `validate_sample`, for a value that may be a list or a pandas object."""
    validated = validate_sample(log_prob)

    @functools.wraps(log_prob)
    def wrapper(self: Any, value: Real, *args: Any, **kwargs: Any) -> Array:
        return validated(self, as_float(value), *args, **kwargs)

    return wrapper


class LogNative(Composable):
    """A law of positive weights W that is defined by the law of log W."""

    @classmethod
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        # NumPyro's order is that of a set, so each process of a cluster would have its own.
        return tuple(sorted(super().gather_pytree_data_fields()))

    @property
    def log_range(self) -> Interval:
        """Where each log weight lies. Its ends broadcast against a draw."""
        return Interval()

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Draw log W."""
        raise NotImplementedError

    def log_prob_log(self, log_w: Array) -> Array:
        """The log density of log W, inside its support."""
        raise NotImplementedError

    def sample_log_with_intermediates(
        self, key: Array, sample_shape: Shape = ()
    ) -> tuple[Array, list[Array]]:
        return self.sample_log(key, sample_shape), []

    def sample_log_as(self, key: Array, shape: Shape) -> Array:
        """Independent draws of a scalar log W, in any shape that the batch broadcasts to."""
        batch = (1,) * (len(shape) - len(self.batch_shape)) + self.batch_shape
        missing = [axis for axis, size in enumerate(batch) if size != shape[axis]]
        draws = self.sample_log(key, tuple(shape[axis] for axis in missing))
        kept = [size for axis, size in enumerate(batch) if axis not in missing]
        draws = draws.reshape((*draws.shape[: len(missing)], *kept))
        return jnp.moveaxis(draws, range(len(missing)), missing)

    def held_inside(self, log_w: Array, *, logs: bool) -> Array:
        """Draws of log W as values of this law, or of its `LogSpace`."""
        return self.log_range.clip(log_w) if logs else from_logs(log_w, self.log_range)

    def log_prob_of(self, log_w: Array, *, logs: bool) -> Array:
        """The log density of this law at exp(log_w), or of its `LogSpace` at log_w."""
        event_axes = tuple(range(-self.event_dim, 0))
        density = self.log_prob_log(self.log_range.clip(log_w))
        density = density if logs else density - log_w.sum(event_axes)
        return jnp.where(self.support_of(logs=True)(log_w), density, -jnp.inf)

    def support_of(self, *, logs: bool) -> constraints.Constraint:
        return weight_support(self.log_range, logs=logs, event_dim=self.event_dim)

    def site_support(self, *, logs: bool) -> constraints.Constraint:
        """`support_of`, or an equal constraint that has a map of its own from the real line."""
        return self.support_of(logs=logs)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return self.site_support(logs=False)

    @property
    def has_rsample(self) -> bool:
        return True

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.sample_with_intermediates(key, sample_shape)[0]

    def sample_with_intermediates(
        self, key: Array, sample_shape: Shape = ()
    ) -> tuple[Array, list[Array]]:
        return _sample(self, key, tuple(map(int, sample_shape)), logs=False)

    def log_prob(self, value: Real, intermediates: Any = None) -> Array:
        return self._validated_log_prob(*held_with_log(value))

    @validate_sample
    def _validated_log_prob(self, value: Array, log_w: Array) -> Array:
        return _log_prob(self, value, log_w, logs=False)


@staged
def _sample(law: LogNative, key: Array, shape: Shape, *, logs: bool) -> tuple[Array, list[Array]]:
    log_w, intermediates = law.sample_log_with_intermediates(key, shape)
    return law.held_inside(log_w, logs=logs), intermediates


@staged
def _log_prob(law: LogNative, value: Array, log_w: Array, *, logs: bool) -> Array:
    check_event_shape(value, law.event_shape)
    # The log of a negative value is NaN too, but that value has no density.
    unknown = jnp.isnan(value).any(tuple(range(-law.event_dim, 0)))
    return jnp.where(unknown, jnp.nan, law.log_prob_of(log_w, logs=logs))


class LogSpace(Composable):
    r"""The law of $\log W$, for a size law, a construction, a part of a measure or its shares.

    Draws never underflow, and the density is exact at them. Take it where the rest of a model needs
    logs.

    The logs of the shares $\pi$ of a `Normalized` have one degree of freedom fewer than entries.
    Their density is that of the log ratios to any one share: $p(\pi) \prod_i \pi_i$.

    Args:
        distribution: Any continuous law of weights or shares in this package.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("base_dist",)

    def __new__(cls, distribution: Any = None, **kwargs: Any) -> Any:
        # NumPyro's wrappers commute with the logarithm, so they move outside.
        if isinstance(distribution, ExpandedDistribution):
            return cls(distribution.base_dist, **kwargs).expand(distribution.batch_shape)
        if isinstance(distribution, Independent):
            inner = cls(distribution.base_dist, **kwargs)
            return inner.to_event(distribution.reinterpreted_batch_ndims)
        return super().__new__(cls)

    def __init__(self, distribution: LogNative, *, validate_args: bool | None = None) -> None:
        if not isinstance(distribution, LogNative):
            raise ValueError(
                "LogSpace takes a size law or a construction of numpyro_crm, "
                f"got {type(distribution).__name__}."
            )
        self.base_dist = distribution
        super().__init__(
            distribution.batch_shape, distribution.event_shape, validate_args=validate_args
        )

    @classmethod
    def infer_shapes(cls, distribution: Shape | tuple[Shape, Shape]) -> tuple[Shape, Shape]:
        """The batch and event shapes, from the pair of them or from a scalar law's shape."""
        shapes: Any = distribution
        if len(shapes) == 2 and isinstance(shapes[0], tuple):
            return shapes[0], shapes[1]
        return tuple(shapes), ()

    # A leaf of the law inside may have an event axis, as a group's root does.
    def promoted(self) -> Self:
        law = with_batch_shape(self, self.batch_shape)
        law.base_dist = self.base_dist.promoted()
        return law.refreshed()

    def _parameter_shape(self) -> Shape:
        return self.base_dist._parameter_shape()

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return self.base_dist.site_support(logs=True)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.sample_with_intermediates(key, sample_shape)[0]

    def sample_with_intermediates(
        self, key: Array, sample_shape: Shape = ()
    ) -> tuple[Array, list[Array]]:
        return _sample(self.base_dist, key, tuple(map(int, sample_shape)), logs=True)

    @validate_array
    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        return _log_prob(self.base_dist, value, value, logs=True)

    def _scalar_law(self) -> Any:
        law: Any = getattr(self.base_dist, "size", self.base_dist)
        if law.event_dim:
            raise NotImplementedError(f"{type(law).__name__} has no closed marginal law.")
        return law

    def cdf(self, value: Real) -> Array:
        return self._scalar_law().cdf_log(as_float(value))

    def icdf(self, q: Real) -> Array:
        return self._scalar_law().icdf_log(as_float(q))

    @property
    def mean(self) -> Array:
        mean = self._scalar_law().moments_of_log()[0]
        return mean_or_start(self, jnp.broadcast_to(mean, self.shape()))

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(self._scalar_law().moments_of_log()[1], self.shape())
