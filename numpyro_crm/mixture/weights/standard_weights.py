"""The latent site behind drawn log weights, so that `Predictive` can replay them.

For gamma arrivals this is `distributions.standardizers.etgbfry_standardizer` in native code, which
saves a compilation in each process.
"""

import math

import jax
import numpy as np

from numpyro_crm._runtime.native import entry, native
from numpyro_crm._runtime.staging import double_precision, staged, widen
from numpyro_crm.mixture.weights.bound_eppf import BoundEPPF
from numpyro_crm.mixture.weights.eppf import EPPF, move_to_point
from numpyro_crm.mixture.weights.prior import Values, WeightPrior
from numpyro_crm.numerics.scalars import newton_step, softplus


def standard_weights(prior: WeightPrior, draws: Values) -> np.ndarray:
    """For draws with any leading axes."""
    shape = draws["log_weights"].shape
    log_weights = np.array(draws["log_weights"], float, order="C").reshape(-1, shape[-1])
    values = {name: np.ravel(draws[name]).astype(float) for name in prior.learned}
    if prior.needs_jax:
        with double_precision():
            found = _by_jax(widen(prior), values | {"log_weights": log_weights})
        return np.asarray(found).reshape(shape)
    _invert(BoundEPPF(prior, 1).eppf, prior.points(values, np.zeros(len(log_weights))), log_weights)
    return log_weights.reshape(shape)


@staged
def _by_jax(prior: WeightPrior, draws: Values) -> jax.Array:
    return jax.lax.map(prior.standard_weights, draws, batch_size=256)


@entry
def _invert(eppf: EPPF, points: np.ndarray, values: np.ndarray) -> None:
    for draw in range(len(points)):
        move_to_point(eppf, points[draw])
        sigma, tau = eppf.point.sigma, eppf.point.tau
        log_tau = math.log(tau) if tau > 0 else eppf.point.log_time - 20 / sigma
        span = softplus(softplus(eppf.point.log_time - math.log(eppf.kappa) - log_tau))
        power, rate = sigma + 0.01 / span, eppf.kappa - sigma
        for k in range(values.shape[1]):
            values[draw, k] = _root(
                power, rate, math.expm1(power * span), values[draw, k] + log_tau
            )


@native
def _root(power: float, rate: float, growth: float, target: float) -> float:
    """The z at which the standardizer has this value."""
    edge = 1 / (1 + rate * growth / (power * (1 + growth)))
    z, low, high = 0.0, -math.inf, math.inf
    for _ in range(200):
        inner = min(max(z, -25.0), 35.0)
        odds = math.exp(inner)
        tail = odds * power / growth
        above = math.log1p(tail) + max(z - inner, 0.0)
        below = math.log1p(edge / odds) + max(inner - z, 0.0)
        excess = math.log1p(above) - math.log1p(growth / (1 + odds)) / power - below / rate - target
        slope = 1 / rate if z < inner else 1 / (1 + above)
        if z == inner:
            slope = slope * tail / (1 + tail) + edge / (odds + edge) / rate
            slope += growth * odds / (power * (1 + odds) * (1 + odds + growth))
        if abs(excess / slope) < 1e-6:
            return z - excess / slope
        z, low, high = newton_step(z, excess, slope, 4 + 4 * abs(z), low, high)
    return math.nan
