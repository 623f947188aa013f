"""The guide's factor for a site of weights: the prior at the drawn process, times a learned tilt.

An atom whose tilt is near 1 follows the hyperparameters, as it does in the prior. One with a large
power stays where the data put it.

Shares say nothing of the weights' scale, so the rates of one measure have a random factor U in
common, given which the weights are independent. The site's density includes that of U over a gamma
law of U given the weights. So the loss is still a bound, and a tight one for counts on shares.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from numpyro_crm._runtime.arrays import Real, as_float
from numpyro_crm._runtime.given import Message
from numpyro_crm._runtime.staging import staged
from numpyro_crm.distributions.point_mass import PointMass
from numpyro_crm.guides.noise import Noise
from numpyro_crm.guides.normal_factor import sum_to_batch
from numpyro_crm.guides.tilted import Draws, Tilt, draw_tilted
from numpyro_crm.guides.weight_site import WeightSite
from numpyro_crm.numerics.logspace import (
    at_least,
    at_most,
    log_add,
    log_exprel,
    log_gamma_density,
    softplus,
)

Parameters = dict[str, Array]

KNEE = -1.0
"""Below it the log of a power falls exponentially, since an empty atom needs one far below α/n."""
_DEFENCE = 0.01
"""The share of U's own law in its law given the weights, which bounds the cost of a wild U."""


class Stage(NamedTuple):
    """The parameters of one stage. The first two are each atom's, and the others each measure's."""

    power: Array
    """Its log, above the knee."""
    log_size: Array
    """Where the tilt alone would put the atom, in units of the shared rate."""
    log_rate: Array
    rate_slope: Array
    """How the log rate follows the hyperparameters, which are its last axis."""
    log_firmness: Array
    """The log of the precision with which the data know the scale of the weights."""
    log_offset: Array
    """With the next, what the law of U given the weights adds to its rate."""
    remainder_rate: Array
    log_spread: Array
    """This and the next two give the law of log U."""
    spread_slope: Array
    skew: Array

    def tilt(self, hyperparameters: Array) -> Tilt:
        power = jnp.exp(at_least(self.power, KNEE) - jnp.expm1(at_least(KNEE - self.power, 0.0)))
        return Tilt(power, jnp.log1p(power) - self.log_size + self.shared_rate(hyperparameters))

    def shared_rate(self, hyperparameters: Array) -> Array:
        return self.log_rate + (self.rate_slope * hyperparameters).sum(-1)


def draw_weights(
    site: Message, parameters: Parameters, hyperparameters: Array, noise: Noise
) -> tuple[Array, Array]:
    """A value, and its log density with the shape of the site's batch."""
    weights = WeightSite(site)
    stages = {
        stage: Stage(*(parameters[f"{stage}_{name}"] for name in Stage._fields))
        for stage in weights.shapes
    }
    value, log_ratio = _draw(weights, stages, hyperparameters, noise)
    # The model's `log_prob` of this same value cancels, so one that underflowed loses nothing.
    terms = log_ratio, weights.law.log_prob(value)
    return value, sum_to_batch(terms, value.ndim - site["fn"].event_dim)


@staged
def _draw(
    weights: WeightSite, stages: dict[str, Stage], hyperparameters: Array, noise: Noise
) -> tuple[Array, Array]:
    log_ratios: list[Array] = []

    def draw(name: str, size: Any) -> Array:
        if isinstance(size, PointMass):
            return size.log_value
        stage, own = stages[name], noise.part(len(log_ratios), 2)
        if weights.has_atoms and name == "sizes":
            draws = _draw_with_scale(size, stage, hyperparameters, own, weights.log_remainder)
        else:
            frozen = stop_gradient(stage)
            draws = _draw_given_scale(size, stage, frozen, hyperparameters, own.part(0, 2), 0.0)
        log_ratios.append(draws.log_ratio.sum(-1) if weights.has_atoms else draws.log_ratio)
        return draws.log_w

    value = weights.value(weights.log_weights(draw))
    return value, as_float(sum(log_ratios))


def _draw_given_scale(
    size: Any, stage: Stage, frozen: Stage, hyperparameters: Array, noise: Noise, log_u: Real
) -> Draws:
    """The density is differentiated through `frozen`.

    Its own slope in the parameters has mean 0, and without that a right tilt has no noise.
    """
    tilts = (x.tilt(hyperparameters) for x in (stage, frozen))
    moved, frozen_tilt = (Tilt(x.power, x.log_rate + log_u) for x in tilts)
    return draw_tilted(size, moved, frozen_tilt, noise.uniform(stage.power.shape))


def _draw_with_scale(
    size: Any, stage: Stage, hyperparameters: Array, noise: Noise, log_remainder: Real
) -> Draws:
    """The log ratio is that of a whole measure, with a last axis of length 1."""
    tilt = stage.tilt(hyperparameters)
    total_power = tilt.power.sum(-1, keepdims=True)
    shape = total_power + jnp.exp(stage.log_firmness)

    log_u, log_density = _draw_log_scale(stage, hyperparameters, noise.part(1, 2))
    frozen = _frozen_but_for_scale(stage, stop_gradient(total_power / shape))
    draws = _draw_given_scale(size, stage, frozen, hyperparameters, noise.part(0, 2), log_u)

    of_atoms = jax.nn.logsumexp(tilt.log_rate + draws.log_hazard, -1, keepdims=True)
    of_remainder = stage.shared_rate(hyperparameters) + stage.remainder_rate + log_remainder
    log_rate = log_add(log_add(of_atoms, stage.log_firmness + stage.log_offset), of_remainder)
    log_gain = log_gamma_density(shape, log_u + log_rate) - log_density
    log_gain = jnp.logaddexp(math.log1p(-_DEFENCE) + log_gain, math.log(_DEFENCE))
    return draws._replace(log_ratio=draws.log_ratio.sum(-1, keepdims=True) - log_gain)


def _frozen_but_for_scale(stage: Stage, freedom: Array) -> Stage:
    """As far as the scale is free, the slope in the shared rate cancels that of the law of U."""
    frozen = stop_gradient(stage)
    return frozen._replace(
        log_rate=frozen.log_rate + freedom * (stage.log_rate - frozen.log_rate),
        rate_slope=frozen.rate_slope + freedom[..., None] * (stage.rate_slope - frozen.rate_slope),
    )


def _draw_log_scale(stage: Stage, hyperparameters: Array, noise: Noise) -> tuple[Array, Array]:
    """log U, which is a shifted log-normal variable with median 0; and its log density."""
    normal = noise.normal(stage.skew.shape)
    log_spread = stage.log_spread + (stage.spread_slope * hyperparameters).sum(-1)
    log_spread = at_most(log_spread - softplus(stage.log_firmness) / 2, 8.0)
    bend = jnp.tanh(stage.skew) / 2 * normal
    log_density = -(normal**2 + math.log(2 * math.pi)) / 2 - log_spread - bend
    return normal * jnp.exp(log_spread + log_exprel(bend)), log_density
