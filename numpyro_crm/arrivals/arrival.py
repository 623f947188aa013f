"""The interface of an arrival kernel, with numerical defaults for all but its cdf."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import Real, as_float, leading, precision
from numpyro_crm._runtime.checks import check_instance, is_concrete
from numpyro_crm._runtime.pytree import Extensible, drop_inherited_closed_forms
from numpyro_crm.numerics.logspace import at_most, log1mexp
from numpyro_crm.numerics.panels import log_integral
from numpyro_crm.numerics.roots import with_slope
from numpyro_crm.processes.process import Process


class Arrival(Extensible):
    r"""The law $\Lambda_w$ of the time $T$ at which an atom of size $w$ arrives.

    For a kernel of your own, subclass this and write `log_cdf`. Larger atoms must tend to arrive
    sooner. Attributes that are numbers or arrays become the parameters, as in `Process`.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        drop_inherited_closed_forms(cls, Arrival, "log_cdf", "bound_to")

    def log_cdf(self, log_t: Array, log_w: Array) -> Array:
        r"""$\log \Lambda_w(t)$, the log probability of having arrived by time $t$."""
        raise NotImplementedError(f"{type(self).__name__} must define log_cdf(log_t, log_w).")

    def log_survival(self, log_t: Array, log_w: Array) -> Array:
        """log(1 − Λ_w(t))."""
        log_cdf = self.log_cdf(log_t, log_w)
        waiting = log_cdf < -precision().tiny
        return jnp.where(waiting, log1mexp(jnp.where(waiting, log_cdf, -1.0)), -jnp.inf)

    def log_density(self, log_t: Array, log_w: Array) -> Array:
        """log(t λ_w(t)), the log density of log T."""
        log_cdf, slope = with_slope(lambda log_t: self.log_cdf(log_t, log_w), as_float(log_t))
        # Squares of smaller slopes would underflow in the gradient.
        moving = slope > np.sqrt(precision().tiny)
        return jnp.where(moving, log_cdf + jnp.log(jnp.where(moving, slope, 1.0)), -jnp.inf)

    def bound_to(self, process: Process) -> Self:
        """This kernel, with whatever it takes from the process filled in."""
        return self

    def small_weight_exponent(self) -> Real:
        """The power of w at which Λ_w(t) vanishes as w → 0. Ψ is finite if it exceeds σ."""
        near, far = self.log_cdf(as_float(0.0), leading(np.array([-15.0, -30.0]), self._ndim))
        return jnp.where(jnp.isfinite(far), (near - far) / 15, jnp.inf)

    def log_moment(self, power: Real) -> Array:
        """log E[(wT)^power], for a kernel that depends on w and t through wt alone."""
        self._check_scale_family()
        shape = jnp.broadcast_shapes(self.batch_shape, jnp.shape(power))
        return log_integral(lambda x: power * x + self.log_density(x, as_float(0.0)), [0.0], shape)

    def mellin(self, z: Real) -> Array:
        r"""$\check k(z) = \int_0^\infty x^{-z-1} k(x)\,dx$, where $\Lambda_w(t) = 1 - k(wt)$.

        It is infinite where the integral diverges, as it does for all $z \ge 0$.
        """
        z = as_float(z)
        return jnp.where(z < 0, jnp.exp(self.log_moment(-z)) / -z, jnp.inf)

    def mellin_of_derivative(self, z: Real) -> Array:
        r"""$\check{k'}(z)$, the Mellin transform of $k'$. It is negative."""
        return -jnp.exp(self.log_moment(-as_float(z) - 1))

    @property
    def _ndim(self) -> int:
        return len(self.batch_shape)

    def _check_scale_family(self) -> None:
        if not is_concrete(self):
            return
        with jax.ensure_compile_time_eval():
            log_t = leading(np.array([0.5, 1.5, 3.0]), self._ndim)
            first, second = (
                self.log_cdf(log_t + shift, as_float(-1.0 - shift)) for shift in (0, 1)
            )
        if not np.allclose(at_most(first, 0.0), at_most(second, 0.0), rtol=1e-3, atol=1e-5):
            raise ValueError(
                f"{type(self).__name__} does not depend on w and t through wt alone, so it has no "
                "Mellin transform, error constant or asymptotic time."
            )


class ScaleArrival(Arrival):
    """A kernel under which wT has a fixed law, whose moments have a closed form."""

    def log_moment(self, power: Real) -> Array:
        finite = self._has_moment(as_float(power))
        return jnp.where(finite, self._log_moment(jnp.where(finite, power, 0.0)), jnp.inf)

    def _has_moment(self, power: Array) -> Array:
        raise NotImplementedError

    def _log_moment(self, power: Array) -> Array:
        raise NotImplementedError


def check_arrival(arrival: Any) -> None:
    check_instance("arrival", arrival, Arrival, "an arrival kernel, such as GammaArrival(2.0)")
