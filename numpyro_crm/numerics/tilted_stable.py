"""Exact draws of a total mass in native code. `tweedie_draws.py` has the law, and draws in JAX.

That one's cost is bounded for every α. Near σ = 1 this much shorter one's grows with α, which in a
sweep is about the number of clusters.
"""

import math

from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.numerics.scalars import draw_log_gamma, log_add

# Below this σ the law is gamma to as many digits as the other method would keep.
_LEAST_INDEX = 1e-8


@native
def draw_log_total(rng: Generator, mass: float, sigma: float) -> float:
    """log T, for the generalized gamma process with α = `mass`, σ ≥ 0 and τ = 1."""
    if sigma < _LEAST_INDEX:
        return draw_log_gamma(rng, mass)
    # At σ = 1, T is its mean. At an infinite or NaN mass neither loop would end.
    if not (sigma < 1 and mass < math.inf):
        return math.log(mass)
    # The gamma proposal is off centre, so the share that it keeps falls as exp(−power²/(2 mass)).
    power = sigma / (1 - sigma)
    if mass > power * max(2, power / 2):
        return _under_a_gamma(rng, mass, sigma)
    # T is a sum of pieces, each a stable draw that is kept with a probability over 1/e.
    pieces, total = math.ceil(mass / sigma), -math.inf
    left = pieces
    while left:
        log_time = math.log(rng.standard_exponential() * power)
        log_zeta = _log_zeta(math.pi * (1 - rng.random()), sigma)
        piece = (math.log(mass / pieces) + log_zeta - (1 - sigma) * log_time) / sigma
        if math.exp(piece) < rng.standard_exponential():
            total, left = log_add(total, piece), left - 1
    return total


@native
def _under_a_gamma(rng: Generator, mass: float, sigma: float) -> float:
    """Kanter's angle is proposed from a normal or a uniform law, and eˣ from a gamma law."""
    power, precision = sigma / (1 - sigma), (mass - sigma) * (1 - sigma)
    while True:
        angle, allowance = math.pi * (1 - rng.random()), 0.0
        if precision > 0.2:
            score = rng.standard_normal()
            angle, allowance = abs(score) / math.sqrt(precision), score**2 / 2
        if not 0 < angle < math.pi:
            continue
        log_zeta, x = _log_zeta(angle, sigma), draw_log_gamma(rng, mass - power) - math.log(mass)
        of_power = math.expm1(-power * x) / power + x
        deviance = math.expm1(x) - x + of_power
        loss = mass * (math.expm1(log_zeta) * (1 / sigma + deviance) + of_power) - log_zeta
        if loss - allowance < rng.standard_exponential():
            return math.log(mass) + log_zeta + x


@native
def _log_zeta(angle: float, sigma: float) -> float:
    rest = 1 - sigma
    own, other = math.sin(sigma * angle) / sigma, math.sin(rest * angle) / rest
    return sigma * math.log(own / other) + math.log(other / math.sin(angle))
