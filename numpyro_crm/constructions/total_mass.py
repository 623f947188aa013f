"""The sum of all the weights of a process."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, Shape, as_float, precision
from numpyro_crm._runtime.staging import staged
from numpyro_crm.constructions.mass_support import LogMassSupport, MassSupport
from numpyro_crm.distributions.size_law import SizeLaw
from numpyro_crm.distributions.starts import mean_or_start
from numpyro_crm.numerics.extremes import held_with_log
from numpyro_crm.numerics.logspace import at_least, capped_exp, log1mexp_of_log
from numpyro_crm.numerics.tweedie import half_deviance, log_density_at_mean
from numpyro_crm.numerics.tweedie_draws import sample_log_total
from numpyro_crm.numerics.uniforms import normal_from_uniform, open_uniform
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess
from numpyro_crm.processes.process import Process, check_process
from numpyro_crm.races.choice import GAMMA_FAMILY


class TotalMass(SizeLaw):
    r"""The law of $T$, the sum of all the weights of a generalized gamma process.

    $$E[e^{-sT}] = \exp\left(-\frac{\alpha}{\sigma}((s+\tau)^\sigma - \tau^\sigma)\right)$$

    It is Tweedie's law with mean $\alpha\tau^{\sigma-1}$ and power $(2-\sigma)/(1-\sigma)$: a gamma
    law at $\sigma = 0$, an inverse Gaussian at $\sigma = 1/2$, and a Poisson sum of gamma weights
    for $\sigma < 0$. Draws are exact to rounding, at a cost that does not grow with $\alpha$.

    For $\sigma < 0$ there may be no atom, and `log_prob(0)` is the log of that probability. NUTS
    and the autoguides never visit 0, so at a latent site they condition the model on $T > 0$.
    Where an initialisation strategy would start at 0, it starts at $E[T \mid T > 0]$.

    Args:
        process: A `GeneralizedGammaProcess`, `GammaProcess` or `StableProcess`.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("process",)
    process: GeneralizedGammaProcess

    def __init__(self, process: Process, *, validate_args: bool | None = None) -> None:
        check_process(process)
        if not isinstance(process, GeneralizedGammaProcess) or type(process) not in GAMMA_FAMILY:
            raise ValueError(
                "TotalMass is known only for the generalized gamma family, got "
                f"{type(process).__name__}. For any other process take iid = IID(process, n), and "
                "add iid.remainder to the sum of its weights."
            )
        self.process = process
        super().__init__(process.batch_shape, validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, process: Shape) -> tuple[Shape, Shape]:
        return process, ()

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return self.support_of(logs=False)

    @property
    def zero_logits(self) -> Array:
        r"""The log odds that $T = 0$. They are $-\infty$ for $\sigma \ge 0$."""
        return self._log_prob_zero - self.log_normalizer()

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
        bulk = process.log_inverse_laplace_exponent(as_float(0.0))
        bulk = jnp.where((process.sigma > 0) & (bulk > process.log_tau), -bulk, self._log_mean)
        return [jnp.log1p(-process.sigma) + process.landmark, self._log_mean, bulk]

    def log_kernel(self, log_w: Array) -> Array:
        sigma, tilted, log_m = self.process.sigma, self.process.tau > 0, self.process.log_unit_mass
        d, p = log_w - self._log_mean, sigma / (1 - sigma)
        log_lambda = log_m - p * d
        stable = capped_exp(log_lambda) / jnp.where(tilted, 1.0, p)
        deviance = jnp.where(tilted, half_deviance(log_m, sigma, d), stable)
        return log_density_at_mean(log_lambda, sigma) - deviance

    def log_normalizer(self) -> Array:
        """log P(T > 0), the integral of the kernel."""
        return log1mexp_of_log(self.process.log_num_atoms())

    def log_prob_log(self, log_w: Array) -> Array:
        return self.log_kernel(log_w)

    def log_prob_of(self, log_w: Array, *, logs: bool) -> Array:
        zero = log_w == -np.inf
        positive = super().log_prob_of(jnp.where(zero, 0.0, log_w), logs=logs)
        return jnp.where(zero, self._log_prob_zero, positive)

    def support_of(self, *, logs: bool) -> constraints.Constraint:
        return (LogMassSupport if logs else MassSupport)(self.process)

    def held_inside(self, log_w: Array, *, logs: bool) -> Array:
        inside = super().held_inside(log_w, logs=logs)
        return inside if logs else jnp.where(log_w == -np.inf, 0.0, inside)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        alpha, sigma, tau = self.process.alpha, self.process.sigma, self.process.tau
        log_m, shape = self.process.log_unit_mass, self.shape(sample_shape)
        # With m = ατ^σ, a normal log T is off by about (2 − σ)/m. A larger m would overflow.
        normal = (tau > 0) & (jnp.log(2 - sigma) - log_m < np.log(precision().eps))
        scale = jnp.exp((jnp.log1p(-sigma) - jnp.where(normal, log_m, 0.0)) / 2)
        limit = self._log_mean + scale * normal_from_uniform(open_uniform(key, shape))
        alpha, tau = (jnp.where(normal, 1.0, x) for x in (alpha, tau))
        others = TotalMass(GeneralizedGammaProcess(alpha, sigma, tau))
        return jnp.where(normal, limit, others._sample_log_exactly(key, shape))

    def _sample_log_exactly(self, key: Array, shape: Shape) -> Array:
        process = self.process
        draws = sample_log_total(key, process.alpha, process.sigma, process.tau, shape)
        zero = draws == -np.inf
        return jnp.where(zero, draws, self.with_pathwise_gradient(jnp.where(zero, 0.0, draws)))

    def cdf(self, value: Real) -> Array:
        zero = held_with_log(value)[1] == -np.inf
        return jnp.where(zero, jnp.exp(self._log_prob_zero), super().cdf(value))

    @staged
    def icdf_log(self, q: Array) -> Array:
        above_zero = (q - jnp.exp(self._log_prob_zero)) / jnp.exp(self.log_normalizer())
        return super().icdf_log(jnp.where(q == 1, q, at_least(above_zero, 0.0)))

    @staged
    def moments_of_log(self) -> tuple[Array, Array]:
        (mean, variance), may_be_zero = super().moments_of_log(), self.process.sigma < 0
        return jnp.where(may_be_zero, -np.inf, mean), jnp.where(may_be_zero, np.inf, variance)

    def _tails(self, log_w: Array) -> tuple[Array, Array, Array]:
        below, above, log_density = super()._tails(log_w)
        log_some = self.log_normalizer()
        below = jnp.exp(self._log_prob_zero) + below * jnp.exp(log_some)
        return below, above * jnp.exp(log_some), log_density + log_some

    @property
    def _log_mean(self) -> Array:
        """Without a tilt, the value at τ = 1."""
        return self.process.log_unit_mass + self.process.landmark

    @property
    def _log_prob_zero(self) -> Array:
        log_count = self.process.log_num_atoms()
        return jnp.where(log_count < np.inf, -capped_exp(log_count), -np.inf)
