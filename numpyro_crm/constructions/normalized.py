"""Normalised iid weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import ExpandedDistribution, constraints

from numpyro_crm.constructions.iid import IID
from numpyro_crm.constructions.underflow import mark_underflow
from numpyro_crm.distributions.composable import Composable
from numpyro_crm.distributions.log_space import validate_array
from numpyro_crm.numerics.arrays import Shape, precision
from numpyro_crm.numerics.checks import check_event_shape, check_instance
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.logspace import at_least
from numpyro_crm.numerics.panels import log_integral
from numpyro_crm.numerics.staging import staged


class Normalized(Composable):
    r"""The law of $W / \sum_i W_i$ on the simplex. It stands wherever a Dirichlet stands.

    $$p(\pi) = \int_0^\infty s^{n-1} \prod_i \varphi(s \pi_i)\,ds$$

    Args:
        iid: An `IID` construction.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("base_dist",)

    def __init__(self, iid: IID, *, validate_args: bool | None = None) -> None:
        if isinstance(iid, ExpandedDistribution):
            raise ValueError("Expand the Normalized distribution, and not the IID inside it.")
        check_instance("iid", iid, IID, "an IID construction, such as IID(process, n)")
        self.base_dist = iid
        super().__init__(iid.batch_shape, iid.event_shape, validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, iid: Shape) -> tuple[Shape, Shape]:
        return iid[:-1], iid[-1:]

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        iid = self.base_dist
        return mark_underflow(constraints.simplex, iid.race, iid.n, normalized=True)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return _sample(self.base_dist, key, tuple(map(int, sample_shape)))

    @validate_array
    def log_prob(self, value: Array) -> Array:
        return _log_prob(self.base_dist, value)

    @property
    def mean(self) -> Array:
        return jnp.full(self.shape(), 1 / self.base_dist.n)

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(_second_moment(self.base_dist), self.shape()) - self.mean**2


def to_simplex(log_w: Array) -> Array:
    """Normalise in logs, so that weights which all underflow keep their proportions."""
    return at_least(jax.nn.softmax(log_w), float(precision().tiny))


@staged
def _sample(iid: IID, key: Array, sample_shape: Shape) -> Array:
    return to_simplex(iid.sample_log(key, sample_shape))


@staged
def _log_prob(iid: IID, value: Array) -> Array:
    check_event_shape(value, iid.event_shape)
    size, log_shares = iid.arrived_size, jnp.log(at_least(value, float(precision().tiny)))
    shape = jnp.broadcast_shapes(iid.batch_shape, value.shape[:-1])
    # The integral is over the largest weight, whose density may be infinite at its upper end.
    relative = log_shares - log_shares.max(-1, keepdims=True)
    low, high = size.log_range.low, size.log_range.high
    low = None if low is None else (low - relative).max(-1)
    high = None if high is None else (high - relative).min(-1)
    possible: Any = True
    if low is not None and high is not None:
        possible = low < high
        low = jnp.where(possible, low, high - 1)

    def log_integrand(log_largest: Array) -> Array:
        return size.log_kernel(size.log_range.clip(log_largest[..., None] + relative)).sum(-1)

    typical = -iid.log_time - jnp.median(relative, -1)
    edge = size.log_range.edge
    if edge is not None:
        edge = jnp.atleast_1d(edge)[..., 0]
    log_mass = Interval(low, high, edge).log_integral(log_integrand, [typical], shape)
    # Quadrature that reports divergence has failed, and a sampler would stick there.
    log_mass = jnp.where(log_mass < jnp.inf, log_mass, jnp.nan)
    constant = (size.log_normalizer() + log_shares).sum(-1)
    return jnp.where(possible, log_mass - constant, -np.inf)


@staged
def _second_moment(iid: IID) -> Array:
    """E[π²] = ∫ u M₂(u) M₀(u)^(n−1) du, where M_j(u) = E[W^j exp(−uW)]."""
    size = iid.size

    def log_integrand(log_u: Array) -> Array:
        return 2 * log_u + size.log_moment(2.0, log_u) + (iid.n - 1) * size.log_moment(0.0, log_u)

    return jnp.exp(log_integral(log_integrand, [0.0], size.batch_shape))
