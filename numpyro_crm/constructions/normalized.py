"""Normalised iid weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import ExpandedDistribution, constraints

from numpyro_crm._runtime.arrays import Shape, precision
from numpyro_crm._runtime.checks import check_event_shape, check_instance, is_concrete
from numpyro_crm._runtime.staging import staged
from numpyro_crm._runtime.upstream import eagerly
from numpyro_crm.constructions.iid import IID
from numpyro_crm.constructions.underflow import mark_underflow
from numpyro_crm.distributions.composable import Composable
from numpyro_crm.distributions.log_space import validate_array
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.logspace import at_least, capped_exp
from numpyro_crm.numerics.panels import log_integral
from numpyro_crm.races.choice import GAMMA_FAMILY


class Normalized(Composable):
    r"""The law of $W / \sum_i W_i$ on the simplex. It stands wherever a Dirichlet stands.

    $$p(\pi) = \int_0^\infty s^{n-1} \prod_i \varphi(s \pi_i)\,ds$$

    With `remainder=True` the sum has one more term, $r$ = `iid.remainder`, and a value has $n + 1$
    shares. The last is that of the atoms that are left out. Then $W_i = r \pi_i / \pi_{n+1}$, and

    $$p(\pi) = \frac{r^n}{\pi_{n+1}^{n+1}} \prod_{i=1}^n \varphi(W_i).$$

    Args:
        iid: An `IID` construction.
        remainder: Whether to keep the share of the atoms that `iid` leaves out.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("base_dist",)

    def __init__(
        self, iid: IID, remainder: bool = False, *, validate_args: bool | None = None
    ) -> None:
        if isinstance(iid, ExpandedDistribution):
            raise ValueError("Expand the Normalized distribution, and not the IID inside it.")
        check_instance("iid", iid, IID, "an IID construction, such as IID(process, n)")
        check_instance("remainder", remainder, bool | np.bool_, "True or False")
        if remainder:
            _check_finite_remainder(iid)
        self.base_dist = iid
        super().__init__(*self.infer_shapes(iid.shape(), remainder), validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, iid: Shape, remainder: bool = False) -> tuple[Shape, Shape]:
        return iid[:-1], (iid[-1] + bool(remainder),)

    @property
    def has_remainder(self) -> bool:
        return self.event_shape != self.base_dist.event_shape

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        iid = self.base_dist
        return mark_underflow(constraints.simplex, iid.race, iid.n, normalized=True)

    def shares(self, log_w: Array) -> Array:
        """The value that these n log weights make. Those that underflow keep their proportions."""
        if self.has_remainder:
            last = jnp.broadcast_to(self.base_dist.log_remainder, log_w.shape[:-1])
            log_w = jnp.concatenate([log_w, last[..., None]], -1)
        return at_least(jax.nn.softmax(log_w), float(precision().tiny))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return _sample(self, key, tuple(map(int, sample_shape)))

    @validate_array
    def log_prob(self, value: Array) -> Array:
        check_event_shape(value, self.event_shape)
        return (_log_prob_with_remainder if self.has_remainder else _log_prob)(
            self.base_dist, value
        )

    @property
    def mean(self) -> Array:
        if self.has_remainder:
            return _moment(self, 1.0)
        return jnp.full(self.shape(), 1 / self.base_dist.n)

    @property
    def variance(self) -> Array:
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
def _sample(law: Normalized, key: Array, sample_shape: Shape) -> Array:
    return law.shares(law.base_dist.sample_log(key, sample_shape))


@staged
def _log_prob_with_remainder(iid: IID, value: Array) -> Array:
    tiny, size = float(precision().tiny), iid.arrived_size
    log_shares = jnp.log(at_least(value, tiny))
    log_w = log_shares[..., :-1] - log_shares[..., -1:] + iid.log_remainder[..., None]
    inside = size.log_range.clip(log_w)
    # A share that is held at the least float, or rounded, may name a weight just out of range.
    held = (value[..., :-1] <= tiny) | (value[..., -1:] <= tiny)
    rounding = 8 * float(precision().eps) * (1 + jnp.abs(log_w) - log_shares[..., -1:])
    impossible = (~held & (jnp.abs(inside - log_w) > rounding)).any(-1)
    return jnp.where(impossible, -np.inf, size.log_prob_log(inside).sum(-1) - log_shares.sum(-1))


@staged
def _log_prob(iid: IID, value: Array) -> Array:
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
