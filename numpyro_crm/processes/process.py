"""The interface of a Lévy measure, with numerical defaults for all but its density."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, as_float, by_precision, leading
from numpyro_crm._runtime.checks import check_instance, in_range, is_concrete, require
from numpyro_crm._runtime.pytree import Extensible, drop_inherited_closed_forms
from numpyro_crm._runtime.staging import staged
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.numerics.inversion import invert_increasing
from numpyro_crm.numerics.logspace import (
    log1mexp,
    log1mexp_of_log,
    log_gamma_density,
    log_softplus,
)
from numpyro_crm.numerics.quadrature import LogIntegrand


class Process(Extensible):
    r"""The Lévy measure $\rho(dw)$ of a completely random measure.

    For a process of your own, subclass this, write `log_density`, and set `support` if it is not
    the positive line. Attributes that are numbers or arrays become the parameters: they broadcast
    against each other, and may be traced or sampled.

    Attributes:
        support: `constraints.positive`, or an interval that starts at 0.
    """

    support: constraints.Constraint = constraints.positive

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        drop_inherited_closed_forms(cls, Process, "log_density")

    def log_density(self, log_w: Array) -> Array:
        r"""$\log \rho(w)$, the density with respect to $dw$, at $w$ = `exp(log_w)`."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density(log_w).")

    def laplace_exponent(self, s: Real) -> Array:
        r"""$\int (1 - e^{-sw})\,\rho(dw)$, for $s \ge 0$.

        It is the expected number of atoms whose Poisson($sw$) count is above 0. The probability
        that no atom has such a count is `exp(-laplace_exponent(s))`.
        """
        return _laplace_exponent(self, in_range("s", s, 0.0, include_low=True))

    def expected_features(self, m: Real) -> Array:
        r"""$\int (1 - (1 - w)^m)\,\rho(dw)$, for a process whose weights lie in $(0, 1)$.

        It is the expected number of atoms that any of $m$ rows holds, if each holds an atom with
        probability $w$. The probability that they hold none is `exp(-expected_features(m))`.
        """
        self.check_probabilities("expected_features")
        m = in_range("m", m, 0.0, include_low=True)
        require(lambda m: m % 1 == 0, "m must be a whole number", m=m)
        return _expected_features(self, m)

    def check_probabilities(self, user: str) -> None:
        high = self.log_range.high
        if high is None or (is_concrete(high) and np.any(np.asarray(high) > 0)):
            raise ValueError(
                f"The weights of {user} are probabilities, but those of {type(self).__name__} "
                "can exceed 1. Use a StableBetaProcess."
            )

    def log_density_of_log(self, log_w: Array) -> Array:
        """log(w ρ(w)). Where σ is near 0 and log w is huge, this sum rounds all the rest away."""
        return self.log_density(log_w) + log_w

    @property
    def log_range(self) -> Interval:
        low = getattr(self.support, "lower_bound", None)
        if low is None or (is_concrete(low) and np.any(np.asarray(low) != 0)):
            raise ValueError(
                f"The support of {type(self).__name__} must be the positive line or an interval "
                f"that starts at 0, got {self.support}."
            )
        high = getattr(self.support, "upper_bound", None)
        if high is None:
            return Interval()
        log_high = math.log(high) if isinstance(high, int | float) else jnp.log(high)
        return Interval(high=log_high, edge=self._edge_exponent())

    def _edge_exponent(self) -> Real | None:
        """The b for which ρ(w) goes as (1 − w)^(b−1) at an upper end of 1, if it is known."""
        return None

    @property
    def landmark(self) -> Real:
        """A log weight near which the density leaves its power law."""
        return 0.0

    def power_law(self) -> tuple[Real, Real]:
        """σ and log ζ, where ρ(w) ~ ζ w^(−1−σ) as w → 0."""
        log_w = leading(np.array([-40.0, -80.0]), len(self.batch_shape))
        near, far = self.log_density_of_log(log_w)
        # Rounding must not turn σ = 0 into a process with finitely many atoms.
        sigma = jnp.where(jnp.abs(far - near) < 4e-5, 0.0, (far - near) / 40)
        return sigma, near - 40 * sigma

    def log_integral(self, log_f: LogIntegrand, landmark: Real) -> Array:
        """log ∫ f(w) ρ(dw). `log_f` maps log w to log f(w), and bends near `landmark`.

        The shape of `landmark` is that of the parameters which `log_f` holds.
        """
        return self.log_range.log_integral(
            lambda log_w: log_f(log_w) + self.log_density_of_log(log_w),
            [self.landmark, landmark],
            jnp.broadcast_shapes(self.batch_shape, jnp.shape(landmark)),
        )

    def log_laplace_exponent(self, log_s: Real) -> Array:
        """log ∫ (1 − e⁻ˢʷ) ρ(dw), from log s."""
        return self.log_integral(lambda log_w: log1mexp_of_log(log_s + log_w), -log_s)

    def log_expected_features(self, m: Array) -> Array:
        """The log of `expected_features`, for m ≥ 1."""
        return self.log_integral(lambda log_w: log_any_success(jnp.log(m), log_w), -jnp.log(m))

    def log_num_atoms(self) -> Array:
        """log ∫ ρ(dw), which is infinite unless σ < 0."""
        return self.log_integral(jnp.zeros_like, 0.0)

    def log_poisson(self, count: Real, log_rate: Real) -> Array:
        """The log of the expected number of atoms whose Poisson(rate w) draw is `count` ≥ 1."""

        def log_pmf(log_w: Array) -> Array:
            return log_gamma_density(count, log_rate + log_w) - jnp.log(count)

        return self.log_integral(log_pmf, jnp.log(count) - log_rate)

    def log_tail(self, log_w: Real) -> Array:
        r"""$\log \bar\rho(w)$, the log of the expected number of atoms above $w$."""
        above = self.log_range.above(self.log_range.clip(log_w))
        shape = jnp.broadcast_shapes(self.batch_shape, jnp.shape(log_w))
        return above.log_integral(self.log_density_of_log, [self.landmark], shape)

    @staged
    def log_inverse_tail(self, log_count: Real) -> Array:
        r"""$\log \bar\rho^{-1}(\xi)$, from $\log \xi$."""

        def guess(log_count: Array) -> Array:
            return -self.log_range.to_real(self._rough_log_inverse_tail(log_count))

        root = invert_increasing(_tail_curve, self, as_float(log_count), guess)
        return self.log_range.from_real(-root)

    def _rough_log_inverse_tail(self, log_count: Array) -> Array:
        shape = jnp.broadcast_shapes(log_count.shape, self.batch_shape)
        return self.log_range.from_real(jnp.zeros(shape))


def check_process(process: Any) -> None:
    check_instance("process", process, Process, "a process, such as GammaProcess(1.0)")


def log_any_success(log_trials: Real, log_p: Array) -> Array:
    """log(1 − (1 − p)^trials), for a p that may underflow."""
    return log1mexp_of_log(log_trials + log_softplus(log_p - log1mexp(log_p)))


@staged
def _laplace_exponent(process: Process, s: Real) -> Array:
    # The slope at 0 is that of a very short chord.
    chord = by_precision(1e-15, 1e-100)
    value = jnp.exp(process.log_laplace_exponent(jnp.log(jnp.where(s > 0, s, chord))))
    return jnp.where(s > 0, 1.0, s / chord) * value


@staged
def _expected_features(process: Process, m: Real) -> Array:
    return jnp.exp(process.log_expected_features(as_float(jnp.maximum(m, 1)))) * (m > 0)


def _tail_curve(minus_y: Array, process: Process) -> tuple[Array, Array]:
    log_w = process.log_range.from_real(-minus_y)
    log_tail = process.log_tail(log_w)
    log_slope = process.log_density_of_log(log_w) + process.log_range.log_jacobian(-minus_y)
    return log_tail, jnp.exp(log_slope - log_tail)
