"""Draws of the random measure's weights, given the partition and the latent time u."""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_crm.mixture.prior import Values, WeightPrior
from numpyro_crm.numerics.gamma_draws import sample_log_gamma
from numpyro_crm.numerics.uniforms import open_uniform, split
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess


def sample_weights(
    key: Array, prior: WeightPrior, values: Values, sizes: Array, log_u: Array
) -> Values:
    """The sites `log_weights` and `weights` and, for the infinite model, `residual_weight`."""
    if prior.n is not None:
        log_weights = prior.iid(values).size.tilted(sizes, log_u).sample_log(key)
        return {"log_weights": log_weights, "weights": jax.nn.softmax(log_weights)}
    log_masses = _sample_infinite(key, prior.process(values), sizes, log_u)
    shares = jax.nn.softmax(log_masses)
    return {"log_weights": log_masses[:-1], "weights": shares[:-1], "residual_weight": shares[-1]}


def _sample_infinite(
    key: Array, process: GeneralizedGammaProcess, sizes: Array, log_u: Array
) -> Array:
    """The occupied atoms, the next to arrive after u in the empty slots, and last all the rest.

    The rest is a gamma variable with the right mean and variance, which is exact at σ = 0. It only
    enters reported densities, never the chain.
    """
    time_key, gamma_key = split(key)
    empty = sizes == 0
    waits = jnp.cumsum(-jnp.log(open_uniform(time_key, sizes.shape)) * empty)
    waits = jnp.append(waits * empty, waits[-1])
    log_counts = jnp.logaddexp(process.log_laplace_exponent(log_u), jnp.log(waits))
    log_rates = jnp.logaddexp(process.log_tau, process.log_inverse_laplace_exponent(log_counts))
    spread = 1 - process.sigma
    rest = process.alpha * jnp.exp(process.sigma * log_rates[-1]) / spread
    shapes = jnp.append(jnp.maximum(sizes, 1) - process.sigma, rest)
    log_masses = sample_log_gamma(gamma_key, shapes, shapes.shape) - log_rates
    return log_masses.at[-1].add(jnp.log(spread))
