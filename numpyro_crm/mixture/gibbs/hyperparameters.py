"""Updates of α, σ, τ and the latent time u, with the weights and atoms integrated out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to

from numpyro_crm.mixture.prior import Values, WeightPrior
from numpyro_crm.numerics.uniforms import open_uniform

_ROUNDS = 5
_TARGET_ACCEPTANCE = 0.44
_Pair = tuple[Array, Array]


class Hyperparameters(NamedTuple):
    """A point on the real line for each learned hyperparameter and, last, for u.

    u is held as the log of its Laplace exponent. That is close to log K whatever α and σ are, so
    they move almost as freely as if u were integrated out.
    """

    position: Array
    log_step: Array


def initial_hyperparameters(key: Array, prior: WeightPrior, clusters: Array) -> Hyperparameters:
    typical = prior.typical_position()
    position = jnp.stack([*(typical[name] for name in sorted(typical)), jnp.log(clusters)])
    position = position + open_uniform(key, position.shape) - 0.5
    return Hyperparameters(position, jnp.zeros_like(position))


def unpack(prior: WeightPrior, position: Array) -> tuple[Values, Array]:
    """The learned hyperparameters, and log u."""
    values = prior.constrain(dict(zip(sorted(prior.learned), position, strict=False)))
    return values, prior.process(values).log_inverse_laplace_exponent(position[-1])


def _log_posterior(prior: WeightPrior, position: Array, sizes: Array) -> Array:
    values, log_u = unpack(prior, position)
    # The slope of the Laplace exponent in log u is the expected number of singletons.
    total = position[-1] - prior.process(values).log_poisson(1.0, log_u)
    for x, name in zip(position, sorted(prior.learned), strict=False):
        law, value = prior.learned[name], values[name]
        total += law.log_prob(value) + biject_to(law.support).log_abs_det_jacobian(x, value)
    total += prior.partition_law(values).log_joint(sizes, jnp.sign(sizes), log_u)
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def update_hyperparameters(
    key: Array, prior: WeightPrior, state: Hyperparameters, sizes: Array, adaptation_rate: Array
) -> Hyperparameters:
    """Random-walk Metropolis on one coordinate at a time. Steps adapt only during warm-up."""
    size = len(state.position)
    # The first move stays put, so that the density is compiled once and not twice.
    axes = jnp.concatenate([jnp.zeros((1, size)), jnp.tile(jnp.eye(size), (_ROUNDS, 1))])
    step_noise, accept_noise = open_uniform(key, (2, len(axes)))
    moves = axes * jnp.exp(state.log_step) * (4 * step_noise[:, None] - 2)

    def metropolis(current: _Pair, noise: _Pair) -> tuple[_Pair, Array]:
        (position, log_p), (move, log_uniform) = current, noise
        proposed = _log_posterior(prior, position + move, sizes)
        accept = log_uniform < proposed - log_p
        return (position + accept * move, jnp.where(accept, proposed, log_p)), accept

    start = state.position, jnp.full((), -jnp.inf)
    (position, _), accepted = jax.lax.scan(metropolis, start, (moves, jnp.log(accept_noise)))
    excess = accepted[1:].reshape(_ROUNDS, size).mean(0) - _TARGET_ACCEPTANCE
    return Hyperparameters(position, state.log_step + adaptation_rate * excess)
