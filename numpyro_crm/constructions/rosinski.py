"""Rosinski's series for the generalized gamma process."""

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.checks import require, whole_number
from numpyro_crm._runtime.pytree import append_axis
from numpyro_crm._runtime.staging import staged
from numpyro_crm.distributions.supports import from_logs
from numpyro_crm.numerics.uniforms import open_uniform, split
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess, StableProcess
from numpyro_crm.races.choice import GAMMA_FAMILY


def rosinski_series(
    key: Array, process: GeneralizedGammaProcess, n: int, sample_shape: Shape = ()
) -> Array:
    r"""The first $n$ weights of Rosinski's series. It has no density here, and serves to compare.

    $$W_i = \min\left\{\left(\frac{\sigma\,\Gamma(1-\sigma)\,\xi_i}{\alpha}\right)^{-1/\sigma},\;
                       E_i U_i^{1/\sigma}\right\}$$

    The $\xi_i$ are a unit Poisson process, $E_i \sim \mathrm{Exp}(\tau)$, and $U_i$ is uniform.

    Args:
        key: A JAX random key.
        process: A generalized gamma process with $\sigma > 0$.
        n: The number of atoms.
        sample_shape: The shape of the independent draws.
    """
    if type(process) not in GAMMA_FAMILY:
        raise ValueError(f"process must be a generalized gamma process, got {process!r}.")
    require(lambda sigma: sigma > 0, "Rosinski's series needs sigma > 0", sigma=process.sigma)
    shape = (*sample_shape, *process.batch_shape, whole_number("n", n))
    return _draw(key, append_axis(process), shape)


@staged
def _draw(key: Array, process: GeneralizedGammaProcess, shape: Shape) -> Array:
    gaps, exponential, log_uniform = (jnp.log(open_uniform(k, shape)) for k in split(key, 3))
    stable = StableProcess(process.alpha, process.sigma)
    log_stable = stable.log_inverse_tail(jnp.log(jnp.cumsum(-gaps, -1)))
    log_cap = jnp.log(-exponential) - process.log_tau + log_uniform / process.sigma
    return from_logs(jnp.minimum(log_stable, log_cap), process.log_range)
