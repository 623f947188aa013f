"""A start for `init_to_mean` where the mean is infinite."""

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution
from numpyro.infer import init_to_mean

from numpyro_crm._runtime.callers import variables_of


def mean_or_start(law: Distribution, mean: Array) -> Array:
    """`mean`, except that `init_to_mean` gets a point of the support in place of an infinity.

    It hands the mean to the rest of the model unchecked, so some later site would be blamed. It
    never runs the model, so while it is on the stack no one else can be asking.
    """
    if variables_of(init_to_mean) is None:
        return mean
    return jnp.where(jnp.isfinite(mean), mean, law.support.feasible_like(mean))
