"""A Poisson count with the total mass of a process integrated out."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, Shape, as_float, precision
from numpyro_crm._runtime.checks import (
    array_module,
    check_memory,
    in_range,
    is_concrete,
    unmasked,
    whole_number,
)
from numpyro_crm._runtime.pytree import append_axis
from numpyro_crm._runtime.staging import is_literal, staged
from numpyro_crm._runtime.upstream import validate_sample
from numpyro_crm.constructions.total_mass import TotalMass, in_gamma_family
from numpyro_crm.distributions.composable import Composable
from numpyro_crm.numerics.logspace import (
    at_most,
    capped_exp,
    log_beta,
    log_exprel,
    log_gamma_density_at_mode,
    scaled_exp_excess,
    softplus,
)
from numpyro_crm.numerics.poisson_draws import sample_poisson
from numpyro_crm.numerics.stirling import log_stirling_rows
from numpyro_crm.numerics.uniforms import split
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess
from numpyro_crm.processes.process import Process

MOST_COUNT = 20_000


class TotalCount(Composable):
    r"""A Poisson count whose mean is an exposure $s$ times the total mass of a process.

    $$E[z^N] = \exp\left(-\frac{\alpha}{\sigma}((s(1-z)+\tau)^\sigma - \tau^\sigma)\right)$$

    The total mass is integrated out. This is the Poisson–Tweedie law: negative binomial at
    $\sigma = 0$, Poisson–inverse Gaussian at $\sigma = 1/2$, and Pólya–Aeppli at $\sigma = -1$.

    `log_prob` is an exact sum, whose time grows with the square of the largest count. It takes
    counts up to 20,000, and any count if $\sigma$ is the number 0. A draw that would overflow, as
    one of a `StableProcess` may, is held near the largest integer.

    Args:
        process: A `GeneralizedGammaProcess`, `GammaProcess` or `StableProcess`.
        exposure: $s \ge 0$.
        max_count: An upper bound on counts that JAX traces, such as a minibatch, masked counts,
            or an argument of a jitted function. `log_prob` is NaN for a count above it. Concrete
            counts need no such bound.
    """

    arg_constraints = {"exposure": constraints.nonnegative}
    support = constraints.nonnegative_integer
    pytree_data_fields = ("process", "exposure")
    pytree_aux_fields = ("max_count",)

    def __init__(
        self,
        process: Process,
        exposure: Real = 1.0,
        *,
        max_count: int = 1000,
        validate_args: bool | None = None,
    ) -> None:
        remedy = "give a Poisson the sum of IID(process, n) and its remainder"
        self.process = in_gamma_family("TotalCount", process, remedy)
        self.exposure = in_range("exposure", exposure, 0.0, include_low=True)
        self.max_count = _within_limit("max_count", whole_number("max_count", max_count))
        shape = jnp.broadcast_shapes(process.batch_shape, np.shape(self.exposure))
        super().__init__(shape, validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, process: Shape, exposure: Shape = ()) -> tuple[Shape, Shape]:
        return jnp.broadcast_shapes(process, exposure), ()

    @property
    def mean(self) -> Array:
        return self._exposed(self.exposure * TotalMass(self.process).mean)

    @property
    def variance(self) -> Array:
        return self.mean + self._exposed(self.exposure**2 * TotalMass(self.process).variance)

    def _exposed(self, moment: Real) -> Array:
        return jnp.broadcast_to(jnp.where(self.exposure > 0, moment, 0.0), self.batch_shape)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return _sample(self.process, self.exposure, key, self.shape(tuple(map(int, sample_shape))))

    def log_prob(self, value: Real) -> Array:
        return self._log_prob(unmasked("value", value) if is_concrete(value) else value)

    @validate_sample
    def _log_prob(self, value: Any) -> Array:
        xp = array_module(value)
        counts = xp.where((value >= 0) & (value % 1 == 0), value, 0)
        if is_literal(self.process.sigma, 0):
            return _log_prob(self.process, self.exposure, as_float(value), None)
        if is_concrete(value):
            # Few sizes share their compiled code.
            size = _round_up(_within_limit("A count", int(counts.max(initial=1))))
            wanted = np.unique(counts[counts > 0]).astype(int)
            places = np.full(size, len(wanted))
            places[wanted - 1], rows = np.arange(len(wanted)), _round_up(len(wanted) + 1)
        else:
            size, places, rows = self.max_count, np.arange(self.max_count), self.max_count
        cells = math.prod(jnp.broadcast_shapes(self.batch_shape, np.shape(value)))
        work = size * max(cells, rows * np.size(self.process.sigma))
        check_memory("The terms of TotalCount.log_prob", work, "Give it the counts in parts.")
        return _log_prob(self.process, self.exposure, as_float(value), (rows, places))


def _within_limit(name: str, count: int) -> int:
    if count > MOST_COUNT:
        raise ValueError(
            f"{name} of {count:,} is past the limit of TotalCount, {MOST_COUNT:,}. A count so "
            "large pins its total mass down, so give that a TotalMass site and the count a Poisson."
        )
    return count


def _round_up(size: int) -> int:
    """To three binary digits."""
    step = max(2 ** (size.bit_length() - 3), 8)
    return -(-size // step) * step


@staged
def _sample(process: GeneralizedGammaProcess, exposure: Real, key: Array, shape: Shape) -> Array:
    mass_key, count_key = split(key)
    log_mean = TotalMass(process).sample_log_as(mass_key, shape) + jnp.log(exposure)
    most = 0.99 * 2.0 ** (precision().bits - 1)
    return sample_poisson(count_key, at_most(capped_exp(log_mean), most), shape, int)


@staged
def _log_prob(
    process: GeneralizedGammaProcess, exposure: Real, value: Array, table: tuple[int, Any] | None
) -> Array:
    is_exposed, is_count = exposure > 0, (value >= 0) & (value % 1 == 0)
    log_s, n = jnp.log(jnp.where(is_exposed, exposure, 1.0)), jnp.where(value >= 1, value, 1.0)
    if table is None:
        log_q = -softplus(process.log_tau - log_s)
        some = n * log_q - jnp.log(n) - log_beta(as_float(process.alpha), n)
        some -= process.laplace_exponent(jnp.exp(log_s))
    else:
        some = _by_number_of_atoms(process, log_s, n, *table)
    none = jnp.where(is_exposed, -jnp.exp(process.log_laplace_exponent(log_s)), 0.0)
    found = jnp.where(value == 0, none, jnp.where(is_exposed & is_count, some, -jnp.inf))
    return jnp.where(jnp.isnan(value), jnp.nan, found)


def _by_number_of_atoms(
    process: GeneralizedGammaProcess, log_s: Array, n: Array, rows: int, places: Array
) -> Array:
    """The count falls on a Poisson number k of atoms. With q = s/(s + τ), their own counts add up
    to n with probability D(n, k) q^(n − k) times that of k counts of 1.
    """
    sigma, tilted, size = as_float(process.sigma), process.tau > 0, len(places)
    table = log_stirling_rows(rows, sigma, places).reshape(rows, -1, size)
    row, is_in_table = places[jnp.minimum(n, size).astype(int) - 1], n <= size
    log_stirling = table[row, np.arange(sigma.size).reshape(sigma.shape)]

    span = softplus(log_s + process.landmark)
    log_one = log_exprel(-span) - log_exprel(-sigma * span)
    log_one = jnp.where(tilted, log_one, jnp.log(jnp.where(tilted, 1.0, sigma)))
    log_q = jnp.where(tilted, -softplus(-log_s - process.landmark), 0.0)
    log_mean, log_one, log_q, n = append_axis(
        (process.log_laplace_exponent(log_s), log_one, log_q, n)
    )
    k = as_float(np.arange(1, size + 1))
    log_poisson = log_gamma_density_at_mode(k) - jnp.log(k)
    log_poisson -= k * scaled_exp_excess(0.0, log_mean - jnp.log(k))
    terms = log_poisson + (log_stirling + k * log_one + (n - k) * log_q)
    total = jax.nn.logsumexp(jnp.where(k <= n, terms, -jnp.inf), -1)
    return jnp.where(is_in_table, total, jnp.nan)
