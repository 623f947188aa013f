"""The mixture's guide: independent normals on the real line, in units of a good first guess."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_crm.distributions.standardized import Standardized
from numpyro_crm.mixture.components.family import Site
from numpyro_crm.mixture.prior import STANDARD_WEIGHTS
from numpyro_crm.mixture.problem import Problem, sample_atoms
from numpyro_crm.mixture.variational.start import Start
from numpyro_crm.numerics.arrays import Shape
from numpyro_crm.numerics.roots import with_slope
from numpyro_crm.numerics.uniforms import normal_from_uniform, open_uniform, split

GetStart = Callable[[Array], Start]


class _Factor(dist.Normal):
    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        noise = normal_from_uniform(open_uniform(key, self.shape(sample_shape)))
        return self.loc + self.scale * noise


class Seeded(Messenger):
    """NumPyro's `seed`, by the hash of `numerics.uniforms`, which is much quicker to compile."""

    def __init__(self, fn: Callable[..., None], key: Array) -> None:
        self.key = key
        super().__init__(fn)

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            self.key, msg["kwargs"]["rng_key"] = split(self.key)


def _guess(start: Start, name: str) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*start[name]))


def _normal(name: str, get_start: GetStart, *, capped: bool = False) -> dist.Normal:
    """One site's factor. With steps measured in the first guess's spread, one step size suits all.

    The guess is a parameter so that it is made only once; it gets no gradient.
    """
    guess = numpyro.param(f"{name}_guess", lambda key: _guess(get_start(key), name))
    centre, spread = jax.lax.stop_gradient(guess)
    shift, log_stretch = numpyro.param(f"{name}_change", jnp.zeros_like(guess))
    stretch = 2 * jax.nn.sigmoid(log_stretch) if capped else jnp.exp(log_stretch)
    return _Factor(centre + spread * shift, spread * stretch, validate_args=False)


def initial_parameters(start: Start) -> dict[str, Array]:
    guesses = {name: _guess(start, name) for name in start}
    changes = {f"{name}_change": jnp.zeros_like(guess) for name, guess in guesses.items()}
    return {f"{name}_guess": guess for name, guess in guesses.items()} | changes


class _MeanField(Messenger):
    """Swaps each prior for its factor, mapped onto that prior's support."""

    def __init__(self, get_start: GetStart) -> None:
        self.get_start = get_start
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and not msg["is_observed"]:
            transform = dist.biject_to(msg["fn"].support)
            normal = _normal(msg["name"], self.get_start).to_event(transform.domain.event_dim)
            msg["fn"] = dist.TransformedDistribution(normal, transform, validate_args=False)


def _is_not_latent(msg: dict[str, Any]) -> bool:
    return msg["type"] == "deterministic" or (msg["type"] == "sample" and msg["is_observed"])


def guide(
    problem: Problem, get_start: GetStart, site: Site = numpyro.sample, *, centred: bool = False
) -> None:
    """The factors are on the log weights, which the data pin down, whichever form the model has."""
    # A factor in the user's prior belongs to the model alone. Here it would cancel itself.
    with handlers.block(hide_fn=_is_not_latent), _MeanField(get_start):
        iid = problem.prior.iid(problem.prior.sample_hyperparameters())
        sample_atoms(problem.family, iid.n, site)
    # An empty atom's log weight has a long left tail and a wall on the right. A normal as wide as
    # that tail would now and then draw a large weight, and put a false bump in the density.
    factor = _normal("log_weights", get_start, capped=True).to_event(1)
    relative = numpyro.sample("_relative_weights", factor, infer={"is_auxiliary": True})
    # The data say nothing of the total mass, so one coordinate moves all the weights together.
    y = relative.at[1:].add(relative[0])
    log_weights, log_density = iid.log_range.from_real(y), -iid.log_range.log_jacobian(y).sum()
    if centred:
        numpyro.sample("log_weights", dist.Delta(log_weights, log_density, event_dim=1))
        return
    standard = Standardized(iid.arrived_size)
    z = standard.from_log_weight(log_weights)
    log_density += jnp.log(with_slope(standard.standardizer, z)[1]).sum()
    numpyro.sample(STANDARD_WEIGHTS, dist.Delta(z, log_density, event_dim=1))
