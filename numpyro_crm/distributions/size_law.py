"""The base of every scalar law: a kernel in log w, and numerical defaults for all the rest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logit
from jax.tree_util import Partial
from scipy.special import log_ndtr

from numpyro_crm._runtime.arrays import Real, Shape, as_float, common_shape, leading, precision
from numpyro_crm._runtime.checks import in_range
from numpyro_crm._runtime.pytree import Pytree
from numpyro_crm._runtime.staging import staged
from numpyro_crm.distributions.log_space import LogNative
from numpyro_crm.distributions.starts import mean_or_start
from numpyro_crm.numerics.extremes import held_with_log
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.logspace import capped_exp, log1mexp, variance_from_log_moments
from numpyro_crm.numerics.panels import adapt_panels, nodes_and_log_masses
from numpyro_crm.numerics.roots import implicit
from numpyro_crm.numerics.splines import increasing_spline
from numpyro_crm.numerics.tabulation import Table, tabulate, tabulated_quantile, tabulated_tails
from numpyro_crm.numerics.uniforms import open_uniform

Standardizer = Callable[[Array], Array]
"""A pytree that maps the real line onto the log weights, smoothly and increasingly."""


class OnLine(Pytree):
    """A standardizer that goes by way of the line of its interval.

    The line tells apart weights so near an upper end that their logs are equal.
    """

    def __init__(self, to_line: Standardizer, log_range: Interval) -> None:
        self.to_line = to_line
        self.log_range = log_range

    def __call__(self, z: Array) -> Array:
        return self.log_range.from_real(self.to_line(z))


class ExactQuantile(Pytree):
    """A standardizer that is the quantile at probability sigmoid(z), so that z is logistic."""

    def __init__(self, quantile: Standardizer) -> None:
        self.quantile = quantile

    def __call__(self, z: Array) -> Array:
        return self.quantile(z)


_SCORES = np.arange(-8, 9) / 2
_FURTHEST_QUANTILE = 1e10
"""Past it quadrature can give a plausible wrong number, which would trap a sampler."""


class SizeLaw(LogNative):
    """A scalar law. A subclass gives `log_kernel`, and whichever closed forms it has."""

    def log_kernel(self, log_w: Array) -> Array:
        """The log density of log W, up to a constant."""
        raise NotImplementedError

    @property
    def landmarks(self) -> list[Real]:
        """Log weights near which the kernel bends."""
        return [0.0]

    def log_normalizer(self) -> Array:
        return self.log_range.log_integral(self.log_kernel, self.landmarks, self.batch_shape)

    def log_prob_log(self, log_w: Array) -> Array:
        return self.log_kernel(log_w) - self.log_normalizer()

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.icdf_log(open_uniform(key, self.shape(sample_shape)))

    def tilted(self, power: Real, log_rate: Real = -np.inf) -> "SizeLaw":
        """The law whose density is proportional to w^power exp(−rate w) times this one's."""
        return Tilted(self, power, log_rate)

    def log_moment(self, power: Real, log_rate: Real = -np.inf) -> Array:
        """log E[W^power exp(−rate W)]; infinite where the moment is."""
        return Tilted(self, power, log_rate).log_normalizer() - self.log_normalizer()

    def log_poisson(self, count: Real, log_rate: Real) -> Array:
        """The log probability of `count` under Poisson(rate W)."""
        return self.log_moment(count, log_rate) + count * log_rate - gammaln(count + 1.0)

    @property
    def mean(self) -> Array:
        return mean_or_start(self, _moments(self)[0])

    @property
    def variance(self) -> Array:
        return _moments(self)[1]

    @staged
    def moments_of_log(self) -> tuple[Array, Array]:
        """The mean and the variance of log W."""

        def log_f(y: Array) -> Array:
            return _kernel_on_line(y, self)

        marks = self.log_range.marks(self.landmarks)
        panels, log_factor = adapt_panels(log_f, marks, self.batch_shape, capacity=64, depth=5)
        nodes, log_mass = nodes_and_log_masses(log_f, panels)
        mass = jnp.exp(log_mass - log_mass.max((0, 1)) + log_factor)
        mass, log_w = mass / mass.sum((0, 1)), self.log_range.from_real(nodes)
        mean = (mass * log_w).sum((0, 1))
        return mean, (mass * (log_w - mean) ** 2).sum((0, 1))

    def cdf(self, value: Real) -> Array:
        held, log_w = held_with_log(value)
        outside = (held <= 0) | (held == jnp.inf)
        return jnp.where(outside, held > 0, self.cdf_log(jnp.where(outside, 0.0, log_w)))

    def icdf(self, q: Real) -> Array:
        return self.held_inside(self.icdf_log(as_float(q)), logs=False)

    @staged
    def cdf_log(self, log_w: Array) -> Array:
        below, above, _ = self._tails(log_w)
        high = self.log_range.high
        return jnp.where(high is not None and log_w >= high, 1.0, below / (below + above))

    @staged
    def icdf_log(self, q: Array) -> Array:
        y = tabulated_quantile(_kernel_on_line, self, self._table(), logit(q))
        return self.log_range.from_real(jnp.where((q == 0) | (q == 1), logit(q), y))

    def standardizer(self) -> Standardizer:
        """A map under which log W comes from a variable of nearly fixed, light-tailed law.

        Any such map gives an exact reparameterisation; a closer one only mixes better. The default
        passes through the quantiles of the normal scores.
        """
        logits = leading(log_ndtr(_SCORES) - log_ndtr(-_SCORES), len(self.batch_shape))
        quantiles = tabulated_quantile(_kernel_on_line, self, self._table(), logits)
        quantiles = jnp.where(jnp.abs(quantiles) < _FURTHEST_QUANTILE, quantiles, jnp.nan)
        return OnLine(Partial(_through_quantiles, jnp.moveaxis(quantiles, 0, -1)), self.log_range)

    def nearer_twin(self) -> "SizeLaw":
        """A law whose standardised variable has the same law, and whose log weights are not huge.

        A narrow law at a log weight of −10⁸ has lost its shape to rounding. Its density would then
        be highest everywhere, and a sampler that strayed there would stay.
        """
        return self

    def with_pathwise_gradient(self, log_w: Array) -> Array:
        """Give draws from a rejection sampler the gradient of the quantile function."""
        return implicit(log_w, _logit_cdf, self)

    def _tails(self, log_w: Array) -> tuple[Array, Array, Array]:
        """The probabilities below and above log w, and the log density there."""
        table = self._table()
        log_f, y = partial(_kernel_on_line, law=self), self.log_range.to_real(log_w)
        below, above = tabulated_tails(log_f, table, y)
        return below, above, self.log_kernel(log_w) - table.log_total

    def _table(self) -> Table:
        marks = self.log_range.marks(self.landmarks)
        return tabulate(partial(_kernel_on_line, law=self), marks, self.batch_shape)


class Tilted(SizeLaw):
    """A law reweighted by w^power (1 − w)^failures exp(−rate w)."""

    pytree_data_fields = ("prior", "power", "log_rate", "failures")

    def __init__(
        self, prior: SizeLaw, power: Real, log_rate: Real = -np.inf, failures: Real | None = None
    ) -> None:
        self.prior, self.power, self.log_rate, self.failures = prior, power, log_rate, failures
        shape = common_shape(power, log_rate, 0.0 if failures is None else failures)
        super().__init__(jnp.broadcast_shapes(prior.batch_shape, shape))

    @property
    def log_range(self) -> Interval:
        prior = self.prior.log_range
        if self.failures is None or prior.edge is None:
            return prior
        return Interval(prior.low, prior.high, prior.edge + self.failures)

    @property
    def landmarks(self) -> list[Real]:
        return [*self.prior.landmarks, jnp.where(self.log_rate > -np.inf, -self.log_rate, 0.0)]

    def log_kernel(self, log_w: Array) -> Array:
        tilt = self.power * log_w - capped_exp(self.log_rate + log_w)
        if self.failures is not None:
            tilt += self.failures * log1mexp(log_w)
        return self.prior.log_kernel(log_w) + tilt


def resolve_log(name: str, value: Any, log_value: Any) -> Real:
    """The logarithm of a positive argument that was given either as it is or in logs."""
    if (value is None) == (log_value is None):
        raise ValueError(f"Give exactly one of {name} and log_{name}.")
    if log_value is not None:
        return in_range(f"log_{name}", log_value)
    value = in_range(name, value, 0.0)
    # NumPy takes the logarithm of 1e100 before float32 can overflow.
    return jnp.log(value) if isinstance(value, Array) else in_range(name, np.log(value))


def _kernel_on_line(y: Array, law: SizeLaw) -> Array:
    return law.log_kernel(law.log_range.from_real(y)) + law.log_range.log_jacobian(y)


def _logit_cdf(log_w: Array, law: SizeLaw) -> tuple[Array, Array]:
    *tails, log_density = law._tails(log_w)
    below, above = (jnp.log(tail + float(precision().tiny)) for tail in tails)
    return below - above, jnp.exp(log_density - below - above)


def _through_quantiles(quantiles: Array, z: Array) -> Array:
    position = (z - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
    return increasing_spline(quantiles, position)


@staged
def _moments(law: SizeLaw) -> tuple[Array, Array]:
    first, second = law.log_moment(leading(np.array([1.0, 2.0]), len(law.batch_shape)))
    variance = variance_from_log_moments(first, second)
    return jnp.broadcast_to(jnp.exp(first), law.shape()), jnp.broadcast_to(variance, law.shape())
