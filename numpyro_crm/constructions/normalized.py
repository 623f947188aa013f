"""Normalised weights."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import ExpandedDistribution, constraints

from numpyro_crm._runtime.arrays import Shape, precision
from numpyro_crm._runtime.checks import check_event_shape, check_instance, is_concrete
from numpyro_crm._runtime.staging import staged
from numpyro_crm._runtime.upstream import eagerly
from numpyro_crm.constructions.group_weights import GroupWeights
from numpyro_crm.constructions.iid import IID
from numpyro_crm.constructions.mapped import Mapped
from numpyro_crm.distributions.log_space import validate_array
from numpyro_crm.distributions.supports import LogSimplex
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.logspace import at_least, capped_exp
from numpyro_crm.numerics.panels import log_integral
from numpyro_crm.races.choice import GAMMA_FAMILY


class Normalized(Mapped):
    r"""The law of $W / \sum_i W_i$ on the simplex. Use it in place of a Dirichlet.

    $$p(\pi) = \int_0^\infty s^{n-1} \prod_i \varphi(s \pi_i)\,ds$$

    With `remainder=True` the sum has one more term, $r$ = `iid.remainder`, and a value has $n + 1$
    shares. The last is that of the atoms that are left out. Then $W_i = r \pi_i / \pi_{n+1}$, and

    $$p(\pi) = \frac{r^n}{\pi_{n+1}^{n+1}} \prod_{i=1}^n \varphi(W_i).$$

    Of `GroupWeights` at $\sigma = 0$ it is the Dirichlet law with parameters α times the root.

    Args:
        iid: An `IID` construction, or `GroupWeights`.
        remainder: Whether to keep the share of the atoms that an `IID` leaves out.
    """

    pytree_data_fields = ("base_dist",)
    base_dist: Any

    def __init__(
        self, iid: IID | GroupWeights, remainder: bool = False, *, validate_args: bool | None = None
    ) -> None:
        if isinstance(iid, ExpandedDistribution):
            raise ValueError("Expand the Normalized distribution, and not the IID inside it.")
        wanted = "an IID construction, such as IID(process, n), or GroupWeights"
        check_instance("iid", iid, IID | GroupWeights, wanted)
        check_instance("remainder", remainder, bool | np.bool_, "True or False")
        if remainder:
            if isinstance(iid, GroupWeights):
                raise ValueError(
                    "GroupWeights has no remainder of its own. Give the root's as its last entry, "
                    "as Normalized(iid, remainder=True) does, and leave remainder out here."
                )
            _check_finite_remainder(iid)
        self.base_dist = iid
        self.centered = iid.centered
        super().__init__(*self.infer_shapes(iid.shape(), remainder), validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, iid: Shape, remainder: bool = False) -> tuple[Shape, Shape]:
        return iid[:-1], (iid[-1] + bool(remainder),)

    @property
    def has_remainder(self) -> bool:
        return self.event_shape != self.base_dist.event_shape

    @property
    def _is_of_group(self) -> bool:
        return isinstance(self.base_dist, GroupWeights)

    def promoted(self) -> Self:
        return type(self)(self.base_dist.promoted()) if self._is_of_group else super().promoted()

    def _parameter_shape(self) -> Shape:
        return self.base_dist._parameter_shape()

    def support_of(self, *, logs: bool) -> constraints.Constraint:
        return LogSimplex() if logs else constraints.simplex

    @property
    def weights(self) -> Mapped:
        return self.base_dist

    @property
    def has_moving_map(self) -> bool:
        return self.has_remainder or self.base_dist.has_moving_map

    def from_weights(self, log_w: Array) -> Array:
        if self.has_remainder:
            last = jnp.broadcast_to(self.base_dist.log_remainder, log_w.shape[:-1])
            log_w = jnp.concatenate([log_w, last[..., None]], -1)
        return jax.nn.log_softmax(log_w)

    def to_weights(self, log_value: Array) -> Array:
        if self.has_remainder:
            return _log_weights_beside_remainder(self.base_dist, log_value)
        log_ratios = log_value - log_value.max(-1, keepdims=True)
        return log_ratios + self.base_dist.typical_log_largest(log_ratios)

    def held_inside(self, log_w: Array, *, logs: bool) -> Array:
        return log_w if logs else at_least(jax.nn.softmax(log_w), float(precision().tiny))

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.from_weights(self.base_dist.sample_log(key, sample_shape))

    @validate_array
    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        check_event_shape(value, self.event_shape)
        return _log_prob(self, value)

    def log_prob_log(self, log_w: Array, is_held: Array | bool = False) -> Array:
        """The density of the log ratios. A share `is_held` if it underflowed."""
        if self._is_of_group:
            return self.base_dist.log_prob_of_ratios(log_w)
        if self.has_remainder:
            return _log_prob_with_remainder(self.base_dist, log_w, is_held)
        return _log_prob_of_ratios(self.base_dist, log_w)

    @property
    def mean(self) -> Array:
        if self._is_of_group:
            return jnp.broadcast_to(jax.nn.softmax(self.base_dist.log_root), self.shape())
        if self.has_remainder:
            return _moment(self, 1.0)
        return jnp.full(self.shape(), 1 / self.base_dist.n)

    @property
    def variance(self) -> Array:
        if self._is_of_group:
            return self.mean * (1 - self.mean) * self.base_dist.tie_probability()
        return _moment(self, 2.0) - self.mean**2


def _check_finite_remainder(iid: IID) -> None:
    # A tilt or a bound makes the whole mean mass finite, and saves computing the remainder here.
    process = iid.process
    if not is_concrete(iid) or process.log_range.high is not None:
        return
    if type(process) in GAMMA_FAMILY and np.all(np.asarray(vars(process)["tau"]) > 0):
        return
    with eagerly():
        infinite = np.isposinf(iid.log_remainder).any()
    if infinite:
        raise ValueError(
            "The atoms that this IID leaves out have an infinite mean mass, since under "
            f"{type(iid.arrival).__name__} very large ones may arrive late. For remainder=True, "
            "take a kernel with a lighter tail, such as GammaArrival(2.0)."
        )


@staged
def _log_prob(law: Normalized, value: Array) -> Array:
    tiny = float(precision().tiny)
    log_shares = jnp.log(at_least(value, tiny))
    is_held = (value[..., :-1] <= tiny) | (value[..., -1:] <= tiny)
    return law.log_prob_log(log_shares, is_held) - log_shares.sum(-1)


def _log_weights_beside_remainder(iid: IID, log_shares: Array) -> Array:
    return log_shares[..., :-1] - log_shares[..., -1:] + iid.log_remainder[..., None]


def _log_prob_with_remainder(iid: IID, log_shares: Array, is_held: Array | bool) -> Array:
    size = iid.arrived_size
    log_w = _log_weights_beside_remainder(iid, log_shares)
    inside = size.log_range.clip(log_w)
    # A share that is held at the least float, or rounded, may name a weight just out of range.
    rounding = 8 * float(precision().eps) * (1 + jnp.abs(log_w) - log_shares[..., -1:])
    impossible = (jnp.logical_not(is_held) & (jnp.abs(inside - log_w) > rounding)).any(-1)
    return jnp.where(impossible, -np.inf, size.log_prob_log(inside).sum(-1))


def _log_prob_of_ratios(iid: IID, log_shares: Array) -> Array:
    size, shape = iid.arrived_size, jnp.broadcast_shapes(iid.batch_shape, log_shares.shape[:-1])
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
    constant = (size.log_normalizer() + jnp.zeros(iid.n)).sum(-1)
    return jnp.where(possible, log_mass - constant, -np.inf)


@staged
def _moment(law: Normalized, power: float) -> Array:
    """E[π^j] = ∫ u^(j−1) M_j(u) M₀(u)^(n−1) e^(−ur) du, for j ≤ 2; M_j(u) = E[W^j exp(−uW)]."""
    iid = law.base_dist
    size, n = iid.size, iid.n
    log_r = iid.log_remainder[..., None] if law.has_remainder else -np.inf
    # Along the last axis: an atom's share, and then the remainder's.
    is_atom = np.arange(1 + law.has_remainder) == 0

    def log_integrand(log_u: Array) -> Array:
        log_none = size.log_moment(0.0, log_u)
        own = jnp.where(is_atom, size.log_moment(power, log_u), power * log_r + log_none)
        return power * log_u + own + (n - 1) * log_none - capped_exp(log_u + log_r)

    moments = jnp.exp(log_integral(log_integrand, [0.0], (*iid.batch_shape, len(is_atom))))
    return moments[..., np.arange(law.event_shape[0]) // n]
