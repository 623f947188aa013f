"""The groups' weights in the NumPyro model: a Dirichlet process for each, on the root."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers

from numpyro_crm._runtime.arrays import Real, as_float, precision
from numpyro_crm._runtime.given import first_given
from numpyro_crm.constructions.group_weights import GroupWeights
from numpyro_crm.constructions.normalized import Normalized
from numpyro_crm.constructions.reparam import NonCenteredReparam
from numpyro_crm.distributions.log_space import LogSpace
from numpyro_crm.numerics.logspace import at_least
from numpyro_crm.processes.generalized_gamma import GammaProcess

GROUP_CONCENTRATION, GROUP_WEIGHTS = "group_concentration", "group_weights"
LOG_GROUP_WEIGHTS, STANDARD_GROUP_WEIGHTS = "log_group_weights", "log_group_weights_sizes"
"""The unnormalised weights, and the latent site that `NonCenteredReparam` puts behind them."""
GROUP_SITES = GROUP_WEIGHTS, LOG_GROUP_WEIGHTS, STANDARD_GROUP_WEIGHTS


def group_law(concentration: Real, log_root: Array) -> GroupWeights:
    """A share of the root is held where the log of a group's weight would overflow."""
    least = 0.7 * math.log(precision().tiny)
    return GroupWeights(GammaProcess(concentration), log_root=at_least(log_root, least))


def sample_group_weights(concentration: Real, log_root: Array, count: int) -> Array:
    """Declare the sites, and return the log shares with the axes (group, component).

    The site that the caller gives a value for is the random one, as for the root's weights.
    """
    law = group_law(concentration, log_root)
    laws = {STANDARD_GROUP_WEIGHTS: LogSpace(law), LOG_GROUP_WEIGHTS: LogSpace(law)}
    laws |= {GROUP_WEIGHTS: Normalized(law)}
    given = first_given({k: x.expand((count,)) for k, x in laws.items()}, plate="group")
    if given and np.shape(given.value) != (count, len(log_root)):
        raise ValueError(
            f"The values given for {given.name!r} have shape {np.shape(given.value)}, but there "
            f"are {count} groups and {len(log_root)} components. The rows must have the groups "
            "that were fitted, all of them and no others."
        )
    random = given.name if given and given.role == "value" else STANDARD_GROUP_WEIGHTS
    with numpyro.plate("group", count):
        if random == GROUP_WEIGHTS:
            return _logs(numpyro.sample(GROUP_WEIGHTS, laws[GROUP_WEIGHTS]))
        config = {} if random == LOG_GROUP_WEIGHTS else {LOG_GROUP_WEIGHTS: NonCenteredReparam()}
        with handlers.reparam(config=config):
            logs = jax.nn.log_softmax(numpyro.sample(LOG_GROUP_WEIGHTS, laws[LOG_GROUP_WEIGHTS]))
    if given and given.role == "intervention" and given.name == LOG_GROUP_WEIGHTS:
        logs = jax.nn.log_softmax(as_float(given.value))
    numpyro.deterministic(GROUP_WEIGHTS, jnp.exp(logs))
    if given and given.role == "intervention" and given.name == GROUP_WEIGHTS:
        return _logs(given.value)
    # A sum over labels must not meet logs of −10²⁰, whose gradients would be noise.
    return at_least(logs, math.log(precision().tiny))


def _logs(shares: Real) -> Array:
    return jnp.log(at_least(as_float(shares), float(precision().tiny)))


def draw_dirichlet(rng: np.random.Generator, concentrations: np.ndarray) -> np.ndarray:
    """Along the last axis. NumPy's own takes one vector, and fails if all its entries are tiny."""
    logs = np.log(rng.standard_gamma(concentrations + 1))
    logs -= rng.standard_exponential(logs.shape) / np.maximum(concentrations, 1e-300)
    shares = np.exp(logs - logs.max(-1, keepdims=True))
    return shares / shares.sum(-1, keepdims=True)
