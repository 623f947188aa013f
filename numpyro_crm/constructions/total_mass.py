"""The sum of all the weights of a process."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, Shape, as_float, precision
from numpyro_crm._runtime.checks import is_concrete
from numpyro_crm._runtime.drivers import IN_NUMPY
from numpyro_crm._runtime.staging import is_literal, staged
from numpyro_crm._runtime.upstream import eagerly, with_batch_shape
from numpyro_crm.constructions.mapped import Draw, Mapped
from numpyro_crm.constructions.mass_support import LogMassSupport
from numpyro_crm.constructions.zero_total import note_zero_term
from numpyro_crm.distributions.size_law import SizeLaw, Standardizer
from numpyro_crm.distributions.standardizers import gamma_mass_standardizer, total_mass_standardizer
from numpyro_crm.distributions.starts import mean_or_start
from numpyro_crm.numerics.extremes import held_with_log
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.logspace import (
    at_least,
    capped_exp,
    log1mexp_of_log,
    log_add,
    log_gamma_density,
    log_or_minus_infinity,
)
from numpyro_crm.numerics.panels import POINTS_PER_SPLIT
from numpyro_crm.numerics.tabulation import tabulate, tabulated_tails
from numpyro_crm.numerics.tweedie import half_deviance, log_density_at_mean
from numpyro_crm.numerics.tweedie_draws import sample_log_total
from numpyro_crm.numerics.uniforms import normal_from_uniform, open_uniform
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess
from numpyro_crm.processes.process import Process, check_process
from numpyro_crm.races.choice import GAMMA_FAMILY


class TotalMass(Mapped, SizeLaw):
    r"""The law of $T$, the sum of all the weights of a generalized gamma process.

    $$E[e^{-sT}] = \exp\left(-\frac{\alpha}{\sigma}((s+\tau)^\sigma - \tau^\sigma)\right)$$

    It is Tweedie's law with mean $\alpha\tau^{\sigma-1}$ and power $(2-\sigma)/(1-\sigma)$: a gamma
    law at $\sigma = 0$, an inverse Gaussian at $\sigma = 1/2$, and a Poisson sum of gamma weights
    for $\sigma < 0$. Draws are exact to rounding, at a cost that does not grow with $\alpha$.

    For $\sigma < 0$ there may be no atom, and `log_prob(0)` is the log of that probability. No
    sampler or guide visits 0, so a latent site is refused unless the data rule 0 out, or the model
    adds its term with `zero_logits`.
    Where an initialisation strategy would start at 0, it starts at $E[T \mid T > 0]$.

    For the groups of a hierarchy, use `GroupWeights`.

    Once $\alpha\tau^\sigma/(2-\sigma)$ passes 8e6 in float32, or 5e15 in float64, draws are normal
    in $\log T$, which differs from the exact law by less than the rounding of $T$.

    Args:
        process: A `GeneralizedGammaProcess`, `GammaProcess` or `StableProcess`.
        centered: Whether a sampler moves the log of the total itself. That is faster where the data
            pin it down.
    """

    pytree_data_fields = ("process", "log_base")
    process: GeneralizedGammaProcess
    log_base: Real
    """The log of a factor of α: the mass of the base measure."""
    may_be_zero = True
    """Whether σ may be below 0."""

    def __init__(
        self, process: Process, *, centered: bool = False, validate_args: bool | None = None
    ) -> None:
        self._set_centered(centered)
        remedy = "take iid = IID(process, n), and add iid.remainder to the sum of its weights"
        self.process, self.log_base = in_gamma_family("TotalMass", process, remedy), 0.0
        super().__init__(process.batch_shape, validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, process: Shape) -> tuple[Shape, Shape]:
        return process, ()

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return self.site_support(logs=False)

    @property
    def zero_logits(self) -> Array:
        r"""The log odds that $T = 0$. They are $-\infty$ for $\sigma \ge 0$."""
        note_zero_term()
        return self.log_prob_zero - self.log_normalizer()

    @property
    def mean(self) -> Array:
        mean = jnp.where(self.process.tau > 0, jnp.exp(self._log_mean), jnp.inf)
        return mean_or_start(self, mean)

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.process.sigma) * jnp.exp(self.process.landmark)

    @property
    def landmarks(self) -> list[Real]:
        """Where the atoms' own scale is, and where the bulk of the sum starts."""
        process = self.process
        bulk = process.log_inverse_laplace_exponent(-as_float(self.log_base))
        bulk = jnp.where((process.sigma > 0) & (bulk > process.log_tau), -bulk, self._log_mean)
        return [jnp.log1p(-process.sigma) + process.landmark, self._log_mean, bulk]

    def log_kernel(self, log_w: Array) -> Array:
        sigma, tilted, log_m = self.process.sigma, self.process.tau > 0, self._log_m
        d, p = log_w - self._log_mean, sigma / (1 - sigma)
        log_lambda = log_m - p * d
        stable = capped_exp(log_lambda) / jnp.where(tilted, 1.0, p)
        deviance = jnp.where(tilted, half_deviance(log_m, sigma, d), stable)
        return log_density_at_mean(log_lambda, sigma, signed=self.may_be_zero) - deviance

    def log_normalizer(self) -> Array:
        """log P(T > 0), the integral of the kernel."""
        return log1mexp_of_log(self.process.log_num_atoms() + self.log_base)

    def log_prob_log(self, log_w: Array) -> Array:
        return self.log_kernel(log_w)

    def log_prob_of(self, log_w: Array, *, logs: bool) -> Array:
        zero = log_w == -np.inf
        positive = super().log_prob_of(jnp.where(zero, 0.0, log_w), logs=logs)
        return jnp.where(zero, self.log_prob_zero, positive)

    def support_of(self, *, logs: bool) -> constraints.Constraint:
        return LogMassSupport(self.process) if logs else constraints.nonnegative

    def generate(self, draw: Draw) -> tuple[Array, list[Array]]:
        return draw("sizes", self.in_reach()), []

    def stage_values(self, log_w: Array) -> dict[str, Array]:
        return {"sizes": LogMassSupport(self.process).unless_zero(log_w)}

    def held_inside(self, log_w: Array, *, logs: bool) -> Array:
        inside = super().held_inside(log_w, logs=logs)
        return inside if logs else jnp.where(log_w == -np.inf, 0.0, inside)

    def in_reach(self) -> "TotalMass":
        """The same law, with α raised where even the log of a draw would overflow or be noise.

        The total is 0 to the last digit both before and after.
        """
        limits, log_m = precision(), self.process.log_unit_mass
        is_stable = self.process.sigma > np.sqrt(limits.tiny)
        least = jnp.where(is_stable, -(limits.eps**-0.5), _least_log_shape())
        return self._with(self.process, at_least(self.log_base, least - log_m))

    def _with(self, process: GeneralizedGammaProcess, log_base: Real) -> "TotalMass":
        law = with_batch_shape(self, self.batch_shape)
        law.process, law.log_base = process, log_base
        return law

    def standardizer(self) -> Standardizer:
        sigma, log_m, log_scale = self.process.sigma, self._log_m, self.process.landmark
        # A tilt that only a draw in a billion would feel stands for none.
        gain = jnp.where(self.process.tau > 0, 0.0, log_m + 20)
        log_m, log_scale = log_m - gain, log_scale + gain / jnp.where(gain == 0, 1.0, sigma)
        # For σ < 0, a total that is not 0 is nearly gamma, and holds at least one weight.
        shape = at_least(-sigma, 0.0)
        log_m = log_add(log_m, log_or_minus_infinity(shape)) - jnp.log1p(shape)
        return total_mass_standardizer(log_m, at_least(sigma, 0.0), log_scale + jnp.log1p(shape))

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        law, shape = self.in_reach(), self.shape(sample_shape)
        alpha, sigma, tau, log_m = (
            self.process.alpha,
            self.process.sigma,
            self.process.tau,
            law._log_m,
        )
        # With m = ατ^σ, a normal log T is off by about (2 − σ)/m. A larger m would overflow.
        normal = (tau > 0) & (jnp.log(2 - sigma) - log_m < np.log(precision().eps))
        scale = jnp.exp((jnp.log1p(-sigma) - jnp.where(normal, log_m, 0.0)) / 2)
        limit = law._log_mean + scale * normal_from_uniform(open_uniform(key, shape))
        alpha, tau = (jnp.where(normal, 1.0, x) for x in (alpha, tau))
        process = GeneralizedGammaProcess(alpha, sigma, tau)
        others = self._with(process, jnp.where(normal, 0.0, law.log_base))
        return jnp.where(normal, limit, others._sample_log_exactly(key, shape))

    def _sample_log_exactly(self, key: Array, shape: Shape) -> Array:
        process = self.process
        log_alpha = jnp.log(process.alpha) + self.log_base
        draws = sample_log_total(key, log_alpha, process.sigma, process.tau, shape)
        zero = draws == -np.inf
        return jnp.where(zero, draws, self.with_pathwise_gradient(jnp.where(zero, 0.0, draws)))

    def cdf(self, value: Real) -> Array:
        held, log_w = held_with_log(value)
        inside = jnp.isfinite(log_w) | jnp.isnan(held)
        return _cdf_with_ends(self, held, log_w, self.cdf_log(jnp.where(inside, log_w, 0.0)))

    def cdf_log(self, log_w: Array) -> Array:
        if not is_concrete(self, log_w) or not log_w.size:
            return super().cdf_log(log_w)
        # The kernel is slow to compile, so NumPy drives one copy of it.
        with eagerly(), np.errstate(all="ignore"):
            marks, none, some = jax.tree.map(np.asarray, _landmarks_and_shares(self))
            log_f = IN_NUMPY.bind(_kernel, self, self.batch_shape, POINTS_PER_SPLIT)
            table = tabulate(log_f, marks, self.batch_shape, IN_NUMPY)
            below, above = tabulated_tails(log_f, table, np.asarray(log_w, float), IN_NUMPY)
            return as_float(none + some * below / (below + above))

    @staged
    def icdf_log(self, q: Array) -> Array:
        above_zero = (q - jnp.exp(self.log_prob_zero)) / jnp.exp(self.log_normalizer())
        return super().icdf_log(jnp.where(q == 1, q, at_least(above_zero, 0.0)))

    @staged
    def moments_of_log(self) -> tuple[Array, Array]:
        (mean, variance), may_be_zero = super().moments_of_log(), self.process.sigma < 0
        return jnp.where(may_be_zero, -np.inf, mean), jnp.where(may_be_zero, np.inf, variance)

    def _tails(self, log_w: Array) -> tuple[Array, Array, Array]:
        below, above, log_density = super()._tails(log_w)
        log_some = self.log_normalizer()
        below = jnp.exp(self.log_prob_zero) + below * jnp.exp(log_some)
        return below, above * jnp.exp(log_some), log_density + log_some

    @property
    def _log_m(self) -> Array:
        return self.process.log_unit_mass + self.log_base

    @property
    def _log_mean(self) -> Array:
        """Without a tilt, the value at τ = 1."""
        return self._log_m + self.process.landmark

    @property
    def log_prob_zero(self) -> Array:
        log_count = self.process.log_num_atoms() + self.log_base
        return jnp.where(log_count < np.inf, -capped_exp(log_count), -np.inf)


class GroupWeight(TotalMass):
    """A group's weight at an atom whose weight in the root is exp(log_root), for σ ≥ 0."""

    may_be_zero = False
    pytree_aux_fields = ("_has_gamma_standardizer",)

    def __init__(self, process: GeneralizedGammaProcess, log_root: Real) -> None:
        self.process, self.log_base = process, log_root
        self.centered = False
        # `scan` makes an array of σ, and must then score a variable by the map that it was used in.
        self._has_gamma_standardizer = self.is_gamma
        super(TotalMass, self).__init__(
            jnp.broadcast_shapes(process.batch_shape, jnp.shape(log_root))
        )

    @property
    def is_gamma(self) -> bool:
        return is_literal(self.process.sigma, 0)

    def log_kernel(self, log_w: Array) -> Array:
        if not self.is_gamma:
            return super().log_kernel(log_w)
        # Where the shape would underflow, the density is in proportion to it.
        log_m = at_least(self._log_m, _least_log_shape())
        return log_gamma_density(jnp.exp(log_m), log_w + self.process.log_tau) + (
            self._log_m - log_m
        )

    def standardizer(self) -> Standardizer:
        if not self._has_gamma_standardizer:
            return super().standardizer()
        return gamma_mass_standardizer(self._log_m, -self.process.log_tau)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        if not self.is_gamma:
            return super().sample_log(key, sample_shape)
        concentration = jnp.exp(self.in_reach()._log_m)
        return sample_log_gamma(key, concentration, self.shape(sample_shape)) - self.process.log_tau


def _least_log_shape() -> float:
    return 0.85 * float(np.log(precision().tiny))


def in_gamma_family(law: str, process: Process, remedy: str) -> GeneralizedGammaProcess:
    check_process(process)
    if not isinstance(process, GeneralizedGammaProcess) or type(process) not in GAMMA_FAMILY:
        raise ValueError(
            f"{law} is known only for the generalized gamma family, got "
            f"{type(process).__name__}. For any other process {remedy}."
        )
    return process


@staged
def _kernel(law: TotalMass, log_w: Array) -> Array:
    return law.log_kernel(log_w)


@staged
def _landmarks_and_shares(law: TotalMass) -> tuple[list[Real], Array, Array]:
    """The shares are the probabilities of a total of 0, and of a positive one."""
    return law.landmarks, jnp.exp(law.log_prob_zero), jnp.exp(law.log_normalizer())


@staged
def _cdf_with_ends(law: TotalMass, value: Array, log_w: Array, inside: Array) -> Array:
    outside = jnp.where(log_w == -np.inf, jnp.exp(law.log_prob_zero), value > 0)
    return jnp.where((value <= 0) | (value == np.inf), outside, inside)
