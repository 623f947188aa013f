"""The log tail of Student's law, with derivatives in its degrees of freedom, which JAX lacks.

`log_betainc` gives it too, but at several times the cost for each value and to compile.
"""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from numpyro_crm._runtime.arrays import (
    Real,
    broadcast_floats,
    by_precision,
    leading,
    map_in_chunks,
    negligible_drop,
)
from numpyro_crm.numerics.logspace import at_least, log_beta, softplus
from numpyro_crm.numerics.quadrature import gauss_legendre


def log_student_tails(df: Real, size: Real) -> Array:
    """log P(|T| > size), for a positive size."""
    half = df / 2
    start = softplus(2 * jnp.log(size) - jnp.log(df))
    return jnp.log(map_in_chunks(_integral, half, start)) - half * start - log_beta(half, 0.5)


def _integral(a: Real, start: Real) -> Array:
    """∫ exp(−a (s − start)) (1 − exp(−s))^(−1/2) ds from `start` up.

    Without the root it is 1/a. The rest falls at least as fast as exp(−s), and is smooth in √s.
    """
    a, start = broadcast_floats(a, start)
    first, reach = jnp.sqrt(at_least(start, 1e-30)), negligible_drop() / (a + 1)
    length = stop_gradient(reach / (jnp.sqrt(start + reach) + first))
    nodes, weights = (leading(x, a.ndim) for x in gauss_legendre(int(by_precision(12, 32))))
    offset = length * nodes
    t = first + offset
    root = jnp.sqrt(-jnp.expm1(-t * t))
    rest = 2 * t * jnp.exp(-a * offset * (first + t) - t * t) / (root * (1 + root))
    return 1 / a + length * (weights * rest).sum(0)
