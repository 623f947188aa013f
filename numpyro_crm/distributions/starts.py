"""A start for `init_to_mean` where the mean is infinite."""

import inspect
import traceback

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution
from numpyro.infer import init_to_mean


def mean_or_start(law: Distribution, mean: Array) -> Array:
    """`mean`, except that `init_to_mean` gets a point of the support in place of an infinity.

    It hands the mean to the rest of the model unchecked, so some later site would be blamed. It
    never runs the model, so while it is on the stack no one else can be asking.
    """
    frames = traceback.walk_stack(inspect.currentframe())
    if not any(frame.f_code is init_to_mean.__code__ for frame, _ in frames):
        return mean
    return jnp.where(jnp.isfinite(mean), mean, law.support.feasible_like(mean))
