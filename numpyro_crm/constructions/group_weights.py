"""A group's weights in a hierarchy of measures."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape, as_float, precision
from numpyro_crm._runtime.checks import array_module, in_range, require
from numpyro_crm._runtime.pytree import append_axis
from numpyro_crm._runtime.staging import staged
from numpyro_crm._runtime.upstream import with_batch_shape
from numpyro_crm.constructions.mapped import Draw, Mapped
from numpyro_crm.constructions.total_mass import GroupWeight, in_gamma_family
from numpyro_crm.numerics.logspace import capped_exp
from numpyro_crm.numerics.panels import log_integral
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess
from numpyro_crm.processes.process import Process


class GroupWeights(Mapped):
    r"""A group's weights at the atoms of a root measure, which is the base of the group's process.

    $$W_k \sim \mathrm{TotalMass}(\mathrm{GGP}(\alpha \beta_k, \sigma, \tau)),
      \qquad \text{independently for each } k$$

    `Normalized` gives the group's shares. At $\sigma = 0$ those are
    $\mathrm{Dirichlet}(\alpha\beta)$, as in the hierarchical Dirichlet process.

    Args:
        process: A `GeneralizedGammaProcess` with $\sigma \ge 0$, a `GammaProcess` or a
            `StableProcess`.
        root: The root's weights or shares $\beta$, along the last axis. If the root has a
            remainder, pass it as one more entry. An entry of 0 is taken to have underflowed, and is
            replaced by the smallest positive normal float.
        log_root: Their logs, in place of `root`. These never underflow.
        centered: Whether a sampler moves the log weights themselves. That suits only a root that is
            fixed, or whose every atom the group's data hold.
    """

    pytree_data_fields = ("size",)

    def __init__(
        self,
        process: Process,
        root: Real | None = None,
        *,
        log_root: Real | None = None,
        centered: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self._set_centered(centered)
        process = in_gamma_family("GroupWeights", process, "a group's weights have no known law")
        require(lambda sigma: sigma >= 0, "GroupWeights needs sigma >= 0", sigma=process.sigma)
        self.size = GroupWeight(append_axis(process), _logs(root, log_root))
        shape = self.size.batch_shape
        super().__init__(shape[:-1], shape[-1:], validate_args=validate_args)

    @classmethod
    def infer_shapes(
        cls, process: Shape, root: Shape | None = None, log_root: Shape | None = None
    ) -> tuple[Shape, Shape]:
        shape: Any = root or log_root
        return jnp.broadcast_shapes(process, shape[:-1]), tuple(shape[-1:])

    @property
    def process(self) -> GeneralizedGammaProcess:
        return jax.tree.map(lambda x: x[..., 0] if np.ndim(x) else x, self.size.process)

    @property
    def log_root(self) -> Array:
        return as_float(self.size.log_base)

    # The leaves have a last axis for the atoms.
    def promoted(self) -> Self:
        law = with_batch_shape(self, self.batch_shape)
        law.size = self.size.promoted()
        return law.refreshed()

    def _parameter_shape(self) -> Shape:
        return self.size._parameter_shape()[:-1]

    def generate(self, draw: Draw) -> tuple[Array, list[Array]]:
        return draw("sizes", self.size.in_reach()), []

    def typical_log_largest(self, log_ratios: Array) -> Array:
        """A log weight for the largest atom, given the log ratios to it; with a last axis."""
        return jnp.broadcast_to(self._total.landmarks[2], self._total.batch_shape)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.size.sample_log(key, sample_shape)

    def log_prob_log(self, log_w: Array) -> Array:
        return self.size.log_kernel(log_w).sum(-1)

    def log_prob_of_ratios(self, log_shares: Array) -> Array:
        """The density of the weights' log ratios, with their total integrated out."""
        total = self._total
        if total.is_gamma:
            # The shares are independent of the total, so any value of it will do.
            log_mean = as_float(total.landmarks[1])
            return self.log_prob_log(log_mean + log_shares) - total.log_kernel(log_mean)[..., 0]
        shape = jnp.broadcast_shapes(self.batch_shape, log_shares.shape[:-1])
        bulk = self.typical_log_largest(log_shares)[..., 0]
        found = log_integral(lambda y: self.log_prob_log(y[..., None] + log_shares), [bulk], shape)
        # Quadrature that reports divergence has failed, and a sampler would stick there.
        return jnp.where(found < jnp.inf, found, jnp.nan)

    @staged
    def tie_probability(self) -> Array:
        """That two rows of the group fall on one atom, were the root diffuse; with a last axis."""
        process, log_base = self._total.process, as_float(self._total.log_base)

        def log_integrand(log_u: Array) -> Array:
            log_pairs = math.log(2) + log_base + process.log_poisson(2.0, log_u)
            return log_pairs - capped_exp(log_base + process.log_laplace_exponent(log_u))

        marks = [-mark for mark in self._total.landmarks]
        return jnp.exp(log_integral(log_integrand, marks, self._total.batch_shape))

    @property
    def _total(self) -> GroupWeight:
        return GroupWeight(self.size.process, jax.nn.logsumexp(self.log_root, -1, keepdims=True))

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.size.mean, self.shape())

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(self.size.variance, self.shape())


def _logs(root: Any, log_root: Any) -> Real:
    if (root is None) == (log_root is None):
        raise ValueError("Give exactly one of root and log_root.")
    name, low = ("root", 0.0) if log_root is None else ("log_root", -math.inf)
    given = in_range(name, root if log_root is None else log_root, low, include_low=True)
    if not np.ndim(given) or not np.shape(given)[-1]:
        raise ValueError(f"{name} needs a last axis, for the atoms, got shape {np.shape(given)}.")
    # NumPy takes the logarithm of 1e-100 before float32 can round it to 0.
    xp = jnp if isinstance(given, Array) else array_module(given)
    tiny = float(precision().tiny)
    if log_root is not None:
        return xp.where(given == low, math.log(tiny), given)
    return xp.log(xp.where(given == low, tiny, given))
