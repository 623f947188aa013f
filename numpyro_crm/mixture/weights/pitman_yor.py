"""Pitman–Yor(θ, σ) weights: the normalised GGP with τ = 1 and α ~ Gamma(θ/σ, rate 1/σ).

That law of α shrinks to the point θ as σ goes to 0, a funnel in which no sampler could move θ. So
the site is a score z of order 1. With b = σ/θ and y = z √(b + b²), α/θ is eʸ if y < 0, and else
1 + y. Both tails of z are then exponential, for any b.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, ImproperUniform, constraints

from numpyro_crm._runtime.arrays import Real, Shape, as_float
from numpyro_crm._runtime.checks import array_module, as_parameter, require
from numpyro_crm._runtime.staging import is_literal, staged
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.mixture.weights.kinds import WeightKind
from numpyro_crm.mixture.weights.prior import Values, WeightPrior
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.logspace import log_gamma_density_at_mode, scaled_exp_excess
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess

SCORE = "mass_score"
NEGLIGIBLE = 1e-9
"""b and α/σ are kept above this, and b below its inverse. Past those ends the process is the
Dirichlet or the stable one to as many digits, and α would underflow."""


class PitmanYorPrior(WeightPrior):
    """In `learned` the score has a flat prior, since its law depends on the other two."""

    def __init__(
        self,
        kind: WeightKind,
        arrival: Arrival | None,
        time: str,
        concentration: Any,
        discount: Any,
    ) -> None:
        if not isinstance(concentration, Distribution):
            rule = "concentration must be positive (its limit at 0 is NGGPMixture(tau=0))"
            value = as_parameter("concentration", concentration)
            require(lambda x: x > 0, rule, concentration=value)
        super().__init__(kind, arrival, time, concentration=concentration, discount=discount)

    def _split(self, given: Values) -> None:
        super()._split(given)
        if is_literal(self.fixed.get("discount"), 0):
            self.fixed[SCORE] = 0.0
        else:
            self.learned[SCORE] = ImproperUniform(constraints.real, (), (), validate_args=False)

    @property
    def names(self) -> tuple[str, str, str]:
        return "concentration", "discount", SCORE

    def process(self, values: Values) -> GeneralizedGammaProcess:
        concentration, discount, score = ((values | self.fixed)[name] for name in self.names)
        if SCORE in self.fixed:
            return GeneralizedGammaProcess(concentration, discount)
        xp = array_module(concentration, discount, score)
        y = score * _scale(_dispersion(concentration, discount))
        ratio = xp.where(y < 0, xp.exp(xp.minimum(y, 0)), 1 + y)
        alpha = xp.maximum(concentration * ratio, NEGLIGIBLE * discount)
        return GeneralizedGammaProcess(alpha, discount)

    def law_of(self, name: str, earlier: Values) -> Distribution:
        if name != SCORE:
            return self.learned[name]
        known = earlier | self.fixed
        return MassScore(_dispersion(known["concentration"], known["discount"]))


def _dispersion(concentration: Real, discount: Real) -> Real:
    """b, the variance of α/θ."""
    xp = array_module(concentration, discount)
    return xp.maximum(discount / xp.maximum(concentration, NEGLIGIBLE * discount), NEGLIGIBLE)


def _scale(dispersion: Real) -> Real:
    return (dispersion * (1 + dispersion)) ** 0.5


class MassScore(Distribution):
    """The law of the score z. It tends to the standard normal as the dispersion b goes to 0."""

    arg_constraints = {"dispersion": constraints.positive}
    support = constraints.real
    reparametrized_params = ["dispersion"]

    def __init__(self, dispersion: Real) -> None:
        self.dispersion = dispersion
        super().__init__(np.shape(dispersion), validate_args=False)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return _sample(key, self.dispersion, self.shape(sample_shape))

    def log_prob(self, value: Real) -> Array:
        return _log_prob(self.dispersion, as_float(value))


@staged
def _sample(key: Array, dispersion: Real, shape: Shape) -> Array:
    log_ratio = sample_log_gamma(key, 1 / dispersion, shape) + jnp.log(dispersion)
    return jnp.where(log_ratio < 0, log_ratio, jnp.expm1(log_ratio)) / _scale(dispersion)


@staged
def _log_prob(dispersion: Real, score: Array) -> Array:
    scale, shape = _scale(dispersion), 1 / as_float(dispersion)
    y = score * scale
    above = jnp.log1p(jnp.where(y < 0, 0.0, y))
    excess = scaled_exp_excess(0.0, jnp.where(y < 0, y, above))
    return log_gamma_density_at_mode(shape) - shape * excess + jnp.log(scale) - above
