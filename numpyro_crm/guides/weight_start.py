"""The start of the factors for weights: the tilt that the likelihood's slopes suggest.

A conjugate likelihood has the slope a − bw in log w, so two points give a and b. A start far from
them would not do, since Adam remembers a huge gradient for thousands of steps.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers

from numpyro_crm._runtime.arrays import as_float
from numpyro_crm._runtime.dependence import is_latent
from numpyro_crm._runtime.given import Isolated, Message
from numpyro_crm._runtime.staging import staged
from numpyro_crm.distributions.point_mass import PointMass
from numpyro_crm.guides.weight_factor import KNEE, Parameters, Stage
from numpyro_crm.guides.weight_site import WeightSite, has_weights

_LEAST_POWER = 0.5
"""An atom that starts empty would stay so, though the other sites may yet move to fill it."""
_LOG_FIRMNESS = 4.0


def starts_of_weights(
    model: Callable[[], Any], trace: dict[str, Message], num_hyperparameters: int
) -> dict[str, Parameters]:
    latent = {name: site for name, site in trace.items() if is_latent(site)}
    values = {name: site["value"] for name, site in latent.items()}
    sites = {name: WeightSite(site) for name, site in latent.items() if has_weights(site)}
    typical = {name: _typical(weights) for name, weights in sites.items()}
    log_w = {name: stages["sizes"] for name, stages in typical.items() if "sizes" in stages}

    def log_likelihood(log_w: Parameters) -> Array:
        given = values | {name: sites[name].value(x) for name, x in log_w.items()}
        with Isolated():
            again = handlers.trace(handlers.substitute(model, given)).get_trace()
        observed = [x for x in again.values() if x["type"] == "sample" and x["is_observed"]]
        return as_float(sum(map(_log_prob, observed)))

    both = {name: jnp.stack([x, x - math.log(2)]) for name, x in log_w.items()}
    slopes = jax.jit(jax.vmap(jax.grad(log_likelihood)))(both) if both else {}
    return {
        name: _start(weights, typical[name], slopes.get(name), num_hyperparameters)
        for name, weights in sites.items()
    }


def _log_prob(site: Message) -> Array:
    scale = 1.0 if site["scale"] is None else site["scale"]
    return jnp.sum(scale * site["fn"].log_prob(site["value"]))


@staged
def _typical(weights: WeightSite) -> Parameters:
    """Log values of each stage: the prior's median, but at least an equal part of a large atom."""
    found = {}

    def draw(stage: str, size: Any) -> Array:
        if isinstance(size, PointMass):
            return size.log_value
        shape = weights.shapes[stage]
        median = jnp.broadcast_to(size.standardizer()(as_float(0.0)), shape)
        part = as_float(size.landmarks[0]) - math.log(1 + (shape[-1] if weights.has_atoms else 1))
        found[stage] = size.log_range.clip(jnp.maximum(median, part))
        return median

    weights.log_weights(draw)
    return found


@staged
def _start(
    weights: WeightSite, typical: Parameters, slopes: Array | None, num_hyperparameters: int
) -> Parameters:
    start: Parameters = {}
    for name, log_w in typical.items():
        is_scale_free: Array | bool = weights.is_shares
        if name == "sizes" and slopes is not None:
            power, log_rate, ignores_scale = _tilt_from(slopes, log_w, weights.has_atoms)
            is_scale_free |= ignores_scale
            log_power = jnp.log(power)
        else:
            # Arrival times start near their prior.
            power, log_rate, log_power = jnp.zeros_like(log_w), -log_w - 3, 2 * KNEE + 0 * log_w
        shared = log_rate.mean(-1, keepdims=True) if weights.has_atoms else log_rate
        zeros = jnp.zeros_like(shared)
        no_slope = jnp.zeros((*shared.shape, num_hyperparameters))
        stage = Stage(
            power=log_power,
            log_size=jnp.log1p(power) + shared - log_rate,
            log_rate=shared,
            rate_slope=no_slope,
            log_firmness=jnp.where(is_scale_free, zeros - 1, _LOG_FIRMNESS),
            log_offset=jnp.where(is_scale_free, zeros - 2, 0.0),
            remainder_rate=zeros,
            log_spread=zeros - 1,
            spread_slope=no_slope,
            skew=zeros,
        )
        start |= {f"{name}_{field}": value for field, value in stage._asdict().items()}
    return start


def _tilt_from(slopes: Array, log_w: Array, has_atoms: bool) -> tuple[Array, Array, Array]:
    """From the slopes at w and at w/2: the power, the log rate, and whether only shares matter."""
    at_w, at_half = jnp.where(jnp.isfinite(slopes).all(0), slopes, 0.0)
    expected = jnp.maximum(2 * (at_half - at_w), 0.0)
    # Shares have one slope at every scale. An empty atom's then shows the rate that all have.
    shortfall = jnp.maximum(-(at_w + expected), 0.0)
    ignores_scale = jnp.array(False)
    if has_atoms:
        w = jnp.exp(log_w - log_w.max(-1, keepdims=True))
        shortfall = w * (shortfall / w).max(-1, keepdims=True)
        ignores_scale = (shortfall - expected).sum(-1, keepdims=True) > 0
    expected += shortfall
    least = 1 / log_w.shape[-1] if has_atoms else 0.1
    power = jnp.maximum(at_w + expected, _LEAST_POWER)
    return power, jnp.log(jnp.maximum(expected, least)) - log_w, ignores_scale
