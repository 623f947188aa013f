"""The mixture's guide: independent normals on the real line, in units of a good first guess."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm.distributions.standardized import Standardized
from numpyro_crm.mixture.families.family import Site, sample_atoms
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.svi.bijections import bijection
from numpyro_crm.mixture.svi.start import Start
from numpyro_crm.mixture.weights.prior import STANDARD_WEIGHTS
from numpyro_crm.numerics.roots import with_slope
from numpyro_crm.numerics.uniforms import normal_from_uniform, open_uniform

GetStart = Callable[[Array], Start]
Points = dict[str, Array]
"""For each site of a `Start`, a value on the real line."""

# An empty atom's log weight has a long left tail and a wall on the right. A normal as wide as
# that tail would now and then draw a large weight, and put a false bump in the density.
CAPPED = "log_weights"


class _Factor(dist.Normal):
    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        noise = normal_from_uniform(open_uniform(key, self.shape(sample_shape)))
        return self.loc + self.scale * noise


class _Point(dist.Distribution):
    """Stands for a factor whose draw is given, and whose density the caller accounts for."""

    support = dist.constraints.real
    pytree_data_fields = ("value",)

    def __init__(self, value: Array) -> None:
        self.value = value
        super().__init__(value.shape, validate_args=False)

    def sample(self, key: Array | None, sample_shape: Shape = ()) -> Array:
        return jnp.broadcast_to(self.value, self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        return jnp.zeros_like(value)


def loc_and_scale(guess: Array, change: Array, capped: Any) -> tuple[Array, Array]:
    """With steps measured in the first guess's scale, one step size suits all."""
    (centre, scale), (shift, log_stretch) = guess, change
    plain = jnp.exp(jnp.where(capped, 0.0, log_stretch))
    stretch = jnp.where(capped, 2 * jax.nn.sigmoid(log_stretch), plain)
    return centre + scale * shift, scale * stretch


def _normal(name: str, get_start: GetStart | Points) -> dist.Distribution:
    """One site's factor. The guess is a parameter so that it is made once; it gets no gradient."""
    if isinstance(get_start, dict):
        return _Point(get_start[name])
    guess = numpyro.param(
        f"{name}_guess", lambda key: jnp.stack(jnp.broadcast_arrays(*get_start(key)[name]))
    )
    change = numpyro.param(f"{name}_change", jnp.zeros_like(guess))
    moments = loc_and_scale(jax.lax.stop_gradient(guess), change, name == CAPPED)
    return _Factor(*moments, validate_args=False)


class _MeanField(Messenger):
    """Swaps each prior for its factor, mapped onto that prior's support."""

    def __init__(self, get_start: GetStart | Points) -> None:
        self.get_start = get_start
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and not msg["is_observed"]:
            transform = bijection(msg["fn"].support)
            normal = _normal(msg["name"], self.get_start).to_event(transform.domain.event_dim)
            msg["fn"] = dist.TransformedDistribution(normal, transform, validate_args=False)


def _is_not_latent(msg: dict[str, Any]) -> bool:
    return msg["type"] == "deterministic" or (msg["type"] == "sample" and msg["is_observed"])


def guide(
    problem: Problem,
    get_start: GetStart | Points,
    site: Site = numpyro.sample,
    *,
    centred: bool = False,
) -> None:
    """The factors are on the log weights, which the data pin down, whichever form the model has.

    Given `Points`, it takes them as the factors' draws, and leaves out the factors' densities.
    """
    # A factor in the user's prior belongs to the model alone. Here it would cancel itself.
    with handlers.block(hide_fn=_is_not_latent), _MeanField(get_start):
        iid = problem.prior.iid(problem.prior.sample_hyperparameters())
        sample_atoms(problem.family.sample_base(site), iid.n, site)
    factor = _normal("log_weights", get_start).to_event(1)
    relative = numpyro.sample("_relative_weights", factor, infer={"is_auxiliary": True})
    # The data say nothing of the total mass, so one coordinate moves all the weights together.
    y = jnp.where(np.arange(iid.n) == 0, relative, relative + relative[0])
    log_weights, log_density = iid.log_range.from_real(y), -iid.log_range.log_jacobian(y).sum()
    if centred:
        numpyro.sample("log_weights", dist.Delta(log_weights, log_density, event_dim=1))
        return
    standard = Standardized(iid.arrived_size)
    z = standard.from_log_weight(log_weights)
    log_density += jnp.log(with_slope(standard.standardizer, z)[1]).sum()
    numpyro.sample(STANDARD_WEIGHTS, dist.Delta(z, log_density, event_dim=1))
